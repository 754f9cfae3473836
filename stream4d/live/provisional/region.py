"""The mean pattern and Bragg vector map of a region of the scan, gathered a little at a time."""

import numpy as np

from stream4d.analysis.disks import add_to_vector_map
from stream4d.live.provisional.frames import FrameAccess
from stream4d.live.snapshots import map_step

_MOST_POSITIONS = 2**18
_AT_ONCE = 4096


class RegionAverage:
    """Positions are taken in a shuffled order, so that an early mean stands for all of them.

    Attributes
    ----------
    region, size
        (row0, row1, col0, col1), half-open, and its number of positions.
    mean, frame_count
        The mean pattern (None until there is one), and how many positions are in it.
    vector_map, peak_count
        Likewise for the Bragg vector map.
    peaks
        The disks of a single position.
    """

    def __init__(
        self,
        region: tuple[int, int, int, int],
        scan_shape: tuple[int, int],
        frame_shape: tuple[int, int],
    ) -> None:
        self.region = top, bottom, left, right = region
        self.size = (bottom - top) * (right - left)
        step = map_step((bottom - top, right - left), _MOST_POSITIONS)
        self._slices = slice(top, bottom, step), slice(left, right, step)
        grid = np.arange(top, bottom, step)[:, None] * scan_shape[1] + np.arange(left, right, step)
        self._order = np.random.default_rng(0).permutation(grid.size)
        self._positions = grid.ravel()[self._order]
        self._summed = np.zeros(grid.size, bool)
        self._sum = np.zeros(frame_shape)
        self.mean: np.ndarray | None = None
        self.frame_count = 0
        self.forget_disks()

    def forget_disks(self) -> None:
        """Start the vector map again, as the disks have been found anew."""
        self._mapped = np.zeros(len(self._positions), bool)
        self.vector_map: np.ndarray | None = None
        self.peaks: np.ndarray | None = None
        self.peak_count = 0

    def restart(self) -> None:
        """Gather it all again, as the frames have changed. The last means stand until then."""
        self._summed[:] = self._mapped[:] = False

    def update(self, frames: FrameAccess) -> bool:
        """Take in some more of what has become available, and say whether there was any."""
        has_frame, has_peaks = (mask.ravel()[self._order] for mask in frames.ready(self._slices))
        frames_due = np.flatnonzero(has_frame & ~self._summed)[:_AT_ONCE]
        peaks_due = np.flatnonzero(has_peaks & ~self._mapped)[:_AT_ONCE]
        if len(frames_due):
            self._add_frames(frames, frames_due)
        if len(peaks_due):
            self._add_peaks(frames, peaks_due)
        return bool(len(frames_due) or len(peaks_due))

    def _add_frames(self, frames: FrameAccess, due: np.ndarray) -> None:
        total, count = frames.frame_sum(self._positions[due])
        if not self._summed.any():
            self._sum[:] = self.frame_count = 0
        self._summed[due[:count]] = True
        self._sum += total
        self.frame_count += count
        self.mean = self._sum / self.frame_count

    def _add_peaks(self, frames: FrameAccess, due: np.ndarray) -> None:
        found = frames.peaks(self._positions[due]).data
        if not self._mapped.any():
            self.forget_disks()
        total = np.zeros_like(self._sum) if self.vector_map is None else self.vector_map.copy()
        add_to_vector_map(total, found["qx"], found["qy"], found["intensity"])
        self._mapped[due] = True
        self.vector_map, self.peak_count = total, self.peak_count + len(due)
        self.peaks = found if self.size == 1 else None
