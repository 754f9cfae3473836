"""The scan that a viewer is looking at, be it live or in a file."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stream4d.live.preview.state import PreviewStatus
from stream4d.live.provisional.dpc import Orientation, ProvisionalDpc, provisional_dpc
from stream4d.live.provisional.frames import FrameAccess
from stream4d.live.provisional.phase import ProvisionalPhase
from stream4d.live.snapshots import Pattern
from stream4d.model.setup import Setup
from stream4d_dashboard.figures.kinds import Figure, Picture
from stream4d_dashboard.figures.looks import CENTRED
from stream4d_dashboard.scene import Scene


@dataclass(frozen=True, eq=False)
class Subject:
    """Replaced whenever any part of it changes.

    Attributes
    ----------
    path
        The scan's file, or the name that it will have.
    setup
        None for a file that holds frames only.
    stamp
        Tells one version of the file from another. None until the stages have run, and empty
        from then until there is a file.
    latest
        The pattern that came last, for the camera's own scan.
    indexed
        Gives a flat position's reflections, as `orientation_hkl` has them.
    phase
        Live parallax or direct ptychography, with the focus that it measured.
    """

    path: Path
    scene: Scene
    setup: Setup | None
    frames: FrameAccess
    stamp: tuple[int, ...] | None = None
    latest: Pattern | None = None
    preview: PreviewStatus | None = None
    indexed: Callable[[int], np.ndarray] | None = None
    phase: ProvisionalPhase | None = None

    @property
    def passes(self) -> int:
        return self.preview.passes if self.preview else 0

    @property
    def has_shape(self) -> bool:
        return self.preview is None or self.preview.has_shape

    def is_on_detector(self, figure: Figure | None) -> bool:
        """Whether it is a picture on the detector's own grid, which detectors can be drawn on."""
        if not isinstance(figure, Picture) or figure.space != "diffraction":
            return False
        return figure.extent == self.scene.frame_shape and figure.key not in CENTRED

    @property
    def finished(self) -> bool:
        return self.stamp is not None

    @property
    def finds_disks(self) -> bool:
        return self.setup is not None and not self.setup.beam.no_disks_reason

    def dpc(
        self, chosen: Orientation | None, measured: Orientation | None = None
    ) -> ProvisionalDpc | None:
        """Too slow to ask for between two screens."""
        scene, filters = self.scene, self.setup.settings.dpc if self.setup else None
        return provisional_dpc(
            scene.results, scene.scan_shape, scene.calibration, filters, chosen, measured=measured
        )


def dpc_note(dpc: ProvisionalDpc) -> str:
    """The remark in its images' captions."""
    if dpc.source == "chosen":
        return f"at {dpc.orientation.rotation_deg:g}°" + ", mirrored" * dpc.orientation.flip
    return "rotation unknown" if dpc.source == "unknown" else "provisional"
