"""The position or region that a viewer has chosen."""

import numpy as np

from stream4d.live.provisional.region import RegionAverage
from stream4d_dashboard.app.subject import Subject
from stream4d_dashboard.figures.kinds import Window


class Selection(RegionAverage):
    """Keeps its pattern and disks in step with the scan on the screen, and words its captions."""

    def __init__(self, region: Window, subject: Subject) -> None:
        super().__init__(region, subject.scene.scan_shape, subject.scene.frame_shape)
        self._disks = _disk_source(subject)
        self._complete_for: Subject | None = None
        self._version = _version(subject)
        self.indexed: np.ndarray | None = None

    def gather(self, subject: Subject) -> None:
        if subject is self._complete_for:
            return
        if self._disks != (disks := _disk_source(subject)):
            self._disks = disks
            self.forget_disks()
        if self._version != (version := _version(subject)):
            self._version = version
            self.restart()
        if not self.update(subject.frames):
            self._complete_for = subject
        self.indexed = None
        if subject.indexed and self.peaks is not None:
            top, _, left, _ = self.region
            self.indexed = subject.indexed(top * subject.scene.scan_shape[1] + left)

    def place(self) -> str:
        top, bottom, left, right = self.region
        if self.size == 1:
            return f"row {top}, column {left}"
        return f"rows {top}–{bottom - 1}, columns {left}–{right - 1}"

    def coverage(self, count: int) -> str:
        """How much of the selection that many positions are."""
        if self.size == 1:
            return self.place()
        return (
            f"{count:,} of {self.size:,} positions" if count < self.size else f"{count:,} positions"
        )


def _disk_source(subject: Subject) -> object:
    return subject.finished, subject.setup and subject.setup.settings.disks


def _version(subject: Subject) -> object:
    """Changes with each pass, and each file: a new survey gives other frames and disks."""
    return subject.stamp, subject.passes
