"""Keeps the provisional results of the camera's scan coming, each on a thread of its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from stream4d.live.monitor import Monitor
from stream4d.live.provisional.dpc import ProvisionalDpc
from stream4d.live.provisional.orientation import LiveOrientation
from stream4d.live.provisional.patterns import pixel_histogram
from stream4d.live.provisional.phase import LivePhase, ProvisionalPhase
from stream4d.live.provisional.strain import LiveStrain
from stream4d.model.batch import Points
from stream4d.model.data import Result
from stream4d.model.setup import Setup
from stream4d_dashboard.app.background import Background
from stream4d_dashboard.app.subject import Subject, dpc_note

# The share of a core for each provisional result: as a rule, and when the pipeline is busy.
_SHARES = {False: 0.04, True: 0.005}
_CHIEF_SHARE = 0.25
"""For the result that the scan is taken for, while the pipeline is not busy."""


@dataclass(frozen=True)
class LiveFrames:
    monitor: Monitor
    serial: int

    def ready(self, region: tuple[slice, slice]) -> tuple[np.ndarray, np.ndarray]:
        return self.monitor.ready(self.serial, region)

    def frame_sum(self, positions: np.ndarray) -> tuple[np.ndarray, int]:
        return self.monitor.frame_sum(self.serial, positions)

    def peaks(self, positions: np.ndarray) -> Points:
        return self.monitor.peaks(self.serial, positions)

    def frame_crops(
        self, positions: np.ndarray, box: tuple[int, int, int, int], binning: int
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.monitor.frame_crops(self.serial, positions, box, binning)


class Provisional:
    def __init__(self, frames: LiveFrames, setup: Setup) -> None:
        self._frames, self._passes, self._phase_passes = frames, 0, 0
        self.dpc: Background[ProvisionalDpc | None] = Background()
        self.phase: Background[ProvisionalPhase | None] = Background()
        self._strain: Background[dict[str, Result]] = Background()
        self._orientation: Background[dict[str, Result]] = Background()
        self._histogram: Background[Mapping[str, Result]] = Background()
        self._begin(setup)

    def _begin(self, setup: Setup) -> None:
        self._setup = setup
        self._live_strain = LiveStrain(setup, self._frames)
        self._live_phase = LivePhase(setup, self._frames)
        self._live_orientation = LiveOrientation(setup, self._frames)

    def follow(self, setup: Setup) -> None:
        """Start again with a new setup, unless it differs only by its virtual detectors."""
        if _basis(setup) != _basis(self._setup):
            self._begin(setup)

    @property
    def version(self) -> object:
        jobs = self.dpc, self.phase, self._strain, self._orientation, self._histogram
        return [job.key for job in jobs]

    def results(self) -> tuple[dict[str, Result], dict[str, str]]:
        """The results so far, and the remarks in their captions."""
        results = {**(self._strain.value or {}), **(self._orientation.value or {})}
        results |= self.phase.value.results if self.phase.value else {}
        notes = dict.fromkeys(results, "provisional")
        if dpc := self.dpc.value:
            results |= dpc.as_results()
            notes["dpc_phase"] = dpc_note(dpc)
            if dpc.source == "unknown":
                notes |= dict.fromkeys(["orientation_ipf_x", "orientation_ipf_y"], dpc_note(dpc))
        return {**results, **(self._histogram.value or {})}, notes

    def indexed(self, position: int) -> np.ndarray:
        return self._live_orientation.indexed(position)

    def request(self, subject: Subject, version: int, *, busy: bool) -> None:
        """Start what is out of date and due. `version` changes with the scan's products."""
        share = _SHARES[busy]
        measured = self.phase.value.orientation if self.phase.value else None
        self.dpc.request((version, measured), partial(subject.dpc, None, measured), share=share)
        self._request_phase(subject, version, busy=busy)
        # These are by far the slowest, and a busy pipeline is late with its disks anyway.
        if subject.finds_disks and not busy:
            self._request_from_disks(subject, version)
        if self._setup.correction.counting:
            self._histogram.request(version, self._histogram_of_sample, share=share / 2)

    def _request_phase(self, subject: Subject, version: int, *, busy: bool) -> None:
        """The operator is waiting for the first figures, so those have a whole core."""
        live, scene = self._live_phase, subject.scene
        if subject.passes != self._phase_passes and not self.phase.busy and not live.pending:
            self._phase_passes = subject.passes
            live.restart()
        share = _SHARES[False] if busy else _CHIEF_SHARE if self.phase.value else 1.0
        work = partial(live.update, scene.calibration, scene.results)
        self.phase.request(_again((version, self._phase_passes), live.pending), work, share=share)

    def _request_from_disks(self, subject: Subject, version: int) -> None:
        calibration, crystals = subject.scene.calibration, self._live_orientation
        if (dpc := self.dpc.value) and calibration.rotation_deg is None:
            calibration = dpc.orientation.applied_to(calibration)
        passes = subject.passes
        if passes != self._passes and not self._orientation.busy and not crystals.pending:
            self._live_strain, self._passes = LiveStrain(self._setup, self._frames), passes
            crystals.restart()
        key = version, self._passes
        strain = partial(self._live_strain.update, calibration)
        self._strain.request(key, strain, share=_SHARES[False])
        if self._setup.settings.crystals or self._orientation.value:
            work = partial(crystals.update, calibration)
            self._orientation.request(_again(key, crystals.pending), work, share=_CHIEF_SHARE)

    def _histogram_of_sample(self) -> Mapping[str, Result]:
        raw = self._frames.monitor.raw_sample(self._frames.serial)
        return {} if raw is None else pixel_histogram(raw, self._setup)


def _again(key: object, pending: bool) -> object:
    """Work that has more to do gets a key that is never done."""
    return object() if pending else key


def _basis(setup: Setup) -> object:
    settings = setup.settings.model_copy(update={"detectors": {}})
    return settings, tuple(setup.beam.origin), setup.beam.radius
