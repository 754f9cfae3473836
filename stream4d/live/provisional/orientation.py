"""The orientation map that builds up while a scan runs."""

import numpy as np

from stream4d.analysis.orientation.disks import Disks, diffracted_disks, visible_pixels
from stream4d.analysis.orientation.fitting import SAMPLE, sample_of
from stream4d.analysis.orientation.library import Library
from stream4d.analysis.orientation.mapping import HKL_DTYPE, Indexer, fit_indexer, no_matches
from stream4d.live.provisional.frames import FrameAccess
from stream4d.live.snapshots import map_step
from stream4d.model.batch import Points
from stream4d.model.calibration import Calibration
from stream4d.model.data import Result
from stream4d.model.errors import InputError
from stream4d.model.setup import Setup
from stream4d.stages.orientation.inputs import disk_radius, library_for, size_tolerance
from stream4d.stages.orientation.maps import colour_keys, colour_maps, colours_of
from stream4d.stages.scan import Skip

_MOST_POSITIONS = 2**16
_AT_ONCE = 4096
# The first rows may hold one grain or none, so the fit is repeated as the scan grows this much.
_GROWTH = 4
# Pixels beyond the probe's radius within which the strongest disk is the direct beam.
_DESCAN = 6


class LiveOrientation:
    """The provisional orientations of one scan, on a grid of bounded size.

    One thread at a time may call `update`, and any may call `indexed`.

    Attributes
    ----------
    pending
        Whether the last update left positions for the next.
    """

    def __init__(self, setup: Setup, frames: FrameAccess) -> None:
        self._setup, self._frames = setup, frames
        self._step = step = map_step(setup.scan_shape, _MOST_POSITIONS)
        rows, cols = (np.arange(0, size, step) for size in setup.scan_shape)
        self._positions = rows[:, None] * setup.scan_shape[1] + cols
        count = self._positions.size
        self._matches = no_matches(count)
        self._colours = np.full((3, 3, count), np.nan, np.float32)
        self._shown, self._current = np.zeros(count, bool), np.zeros(count, bool)
        self._indexer: Indexer | None = None
        self._fitted: tuple[int, Calibration | None] = (0, None)
        self.pending = False

    def update(self, calibration: Calibration) -> dict[str, Result]:
        """The maps so far, by their result names. Empty until there is something to index."""
        try:
            library = library_for(self._setup)
        except (Skip, InputError):
            return {}  # the stage gives the reason
        if self._setup.beam.no_disks_reason:
            return {}
        every = slice(None, None, self._step)
        ready = np.flatnonzero(self._frames.ready((every, every))[1])
        count, known = self._fitted
        finished = len(ready) == self._shown.size > count
        if len(ready) and (known != calibration or len(ready) >= _GROWTH * count or finished):
            self._fit(library, ready, calibration)
        if self._indexer is None:
            return {}
        waiting = ready[~self._current[ready]]
        # Positions that have never been shown come before those that an older fit matched.
        block = np.sort(waiting[np.argsort(self._shown[waiting], kind="stable")[:_AT_ONCE]])
        self.pending = len(block) < len(waiting)
        if len(block):
            self._matches[block] = self._indexer.match(self._disks(self._positions.flat[block]))
            self._colours[..., block] = colours_of(library, self._matches[block])
            self._shown[block] = self._current[block] = True
        maps = colour_maps(self._matches, self._colours, self._shown.reshape(self._positions.shape))
        return maps | colour_keys(library, tuple(self._setup.settings.crystals))

    def restart(self) -> None:
        """Match every position again, as a preview's next pass has replaced its disks."""
        self._current[:] = False

    def indexed(self, position: int) -> np.ndarray:
        """The indexed disks of a flat position, as in the result `orientation_hkl`."""
        if (indexer := self._indexer) is None:
            return np.empty(0, HKL_DTYPE)
        disks = self._disks(np.array([position]))
        return indexer.index(disks, indexer.match(disks))[0]

    def _fit(self, library: Library, ready: np.ndarray, calibration: Calibration) -> None:
        some = np.sort(np.random.default_rng(0).permutation(ready)[: 16 * SAMPLE])
        setup, sample = self._setup, sample_of(self._disks(self._positions.flat[some]))
        if not len(sample):
            return
        visible = visible_pixels(setup.hidden, setup.beam.origin, disk_radius(setup))
        matrix, within = calibration.detector_to_scan(), size_tolerance(setup, calibration)
        self._indexer = fit_indexer(library, sample, visible, matrix, within)
        self._fitted = (len(ready), calibration)
        self._current[:] = False

    def _disks(self, positions: np.ndarray) -> Disks:
        peaks, radius = self._frames.peaks(positions), disk_radius(self._setup)
        return diffracted_disks(peaks, self._origins(peaks, radius), radius)

    def _origins(self, peaks: Points, radius: float) -> np.ndarray:
        """Descan is fitted only after the scan, so each pattern's own direct beam stands in."""
        beam, owners = self._setup.beam, np.repeat(np.arange(len(peaks.counts)), peaks.counts)
        origins = np.tile(np.array(beam.origin, float), (len(peaks.counts), 1))
        if beam.direct_visible:
            places = np.column_stack([peaks.data["qx"], peaks.data["qy"]])
            near = np.flatnonzero(np.hypot(*(places - beam.origin).T) < radius + _DESCAN)
            # A pattern's disks come strongest first.
            patterns, first = np.unique(owners[near], return_index=True)
            origins[patterns] = places[near[first]]
        return origins
