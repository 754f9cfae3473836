"""A chosen position or region, and its pattern and disks, gathered a little at a time."""

import numpy as np

from stream4d.analysis.disks import add_to_vector_map
from stream4d.live.snapshots import map_step
from stream4d_dashboard.app.subject import Subject
from stream4d_dashboard.figures.kinds import Window

_MOST_POSITIONS = 2**18
_AT_ONCE = 4096


class Selection:
    """Positions are taken in a shuffled order, so that an early mean stands for all of them.

    Attributes
    ----------
    mean, frame_count
        The mean pattern (None until there is one), and how many positions are in it.
    vector_map, peak_count
        Likewise for the Bragg vector map.
    peaks
        The disks of a single position.
    """

    def __init__(self, region: Window, subject: Subject) -> None:
        self.region, scene = region, subject.scene
        top, bottom, left, right = region
        self.size = (bottom - top) * (right - left)
        step = map_step((bottom - top, right - left), _MOST_POSITIONS)
        self._slices = slice(top, bottom, step), slice(left, right, step)
        grid = np.arange(top, bottom, step)[:, None] * scene.scan_shape[1]
        self._order = np.random.default_rng(0).permutation(
            grid.size * len(range(left, right, step))
        )
        self._positions = (grid + np.arange(left, right, step)).ravel()[self._order]
        self._frame_shape, self._disks = scene.frame_shape, _disk_source(subject)
        self._summed = np.zeros(len(self._positions), bool)
        self._sum = np.zeros(scene.frame_shape)
        self.mean: np.ndarray | None = None
        self.frame_count = 0
        self._forget_disks()
        self._settled_for: Subject | None = None

    def _forget_disks(self) -> None:
        self._mapped = np.zeros(len(self._positions), bool)
        self.vector_map: np.ndarray | None = None
        self.peaks: np.ndarray | None = None
        self.peak_count = 0

    def gather(self, subject: Subject) -> None:
        """Take in some more of what has become available."""
        if subject is self._settled_for:
            return
        if self._disks != (disks := _disk_source(subject)):
            self._disks = disks
            self._forget_disks()
        frames, peaks = (mask.ravel()[self._order] for mask in subject.frames.ready(self._slices))
        frames_due = np.flatnonzero(frames & ~self._summed)[:_AT_ONCE]
        peaks_due = np.flatnonzero(peaks & ~self._mapped)[:_AT_ONCE]
        if len(frames_due):
            self._add_frames(subject, frames_due)
        if len(peaks_due):
            self._add_peaks(subject, peaks_due)
        if not len(frames_due) and not len(peaks_due):
            self._settled_for = subject

    def _add_frames(self, subject: Subject, due: np.ndarray) -> None:
        total, count = subject.frames.frame_sum(self._positions[due])
        self._summed[due[:count]] = True
        self._sum += total
        self.frame_count += count
        self.mean = self._sum / self.frame_count

    def _add_peaks(self, subject: Subject, due: np.ndarray) -> None:
        found = subject.frames.peaks(self._positions[due]).data
        total = np.zeros(self._frame_shape) if self.vector_map is None else self.vector_map.copy()
        add_to_vector_map(total, found["qx"], found["qy"], found["intensity"])
        self._mapped[due] = True
        self.vector_map, self.peak_count = total, self.peak_count + len(due)
        self.peaks = found if self.size == 1 else None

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
