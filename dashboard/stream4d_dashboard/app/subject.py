"""The scan that a viewer is looking at, be it live or in a file."""

from dataclasses import dataclass
from pathlib import Path

from stream4d.live.provisional.dpc import Orientation, ProvisionalDpc, provisional_dpc
from stream4d.live.provisional.frames import FrameAccess
from stream4d.live.snapshots import Pattern
from stream4d.model.setup import Setup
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
    """

    path: Path
    scene: Scene
    setup: Setup | None
    frames: FrameAccess
    stamp: tuple[int, ...] | None = None
    latest: Pattern | None = None

    @property
    def finished(self) -> bool:
        return self.stamp is not None

    @property
    def finds_disks(self) -> bool:
        return self.setup is not None and not self.setup.beam.no_disks_reason

    def dpc(self, chosen: Orientation | None = None) -> ProvisionalDpc | None:
        """Too slow to ask for between two screens."""
        scene, filters = self.scene, self.setup.settings.dpc if self.setup else None
        return provisional_dpc(scene.results, scene.scan_shape, scene.calibration, filters, chosen)


def dpc_note(dpc: ProvisionalDpc) -> str:
    """The remark in its images' captions."""
    if dpc.source == "chosen":
        return f"at {dpc.orientation.rotation_deg:g}°" + ", mirrored" * dpc.orientation.flip
    return "rotation unknown" if dpc.source == "unknown" else "provisional"
