"""The strain map that builds up while a scan runs."""

import math

import numpy as np

from stream4d.analysis.strain.provisional import ProvisionalStrain, provisional_strain
from stream4d.live.provisional.frames import FrameAccess
from stream4d.live.snapshots import map_step
from stream4d.model.calibration import Calibration
from stream4d.model.data import PEAK_DTYPE, PointListArray, RealSlice, Result
from stream4d.model.setup import Setup

_MOST_POSITIONS = 2**15
_PEAKS_AT_ONCE = 4096


class LiveStrain:
    """The provisional strain of one scan, on a grid of bounded size. For one thread at a time."""

    def __init__(self, setup: Setup, frames: FrameAccess) -> None:
        self._setup, self._frames = setup, frames
        self._step = step = map_step(setup.scan_shape, _MOST_POSITIONS)
        rows, cols = (np.arange(0, size, step) for size in setup.scan_shape)
        self._positions = rows[:, None] * setup.scan_shape[1] + cols
        self._taken = np.zeros(self._positions.size, bool)
        self._rows, self._owners = np.empty(0, PEAK_DTYPE), np.empty(0, np.intp)
        self._state: ProvisionalStrain | None = None

    def update(self, calibration: Calibration) -> dict[str, Result]:
        """The strain so far, by its result names. Empty until a grain shows."""
        beam, settings = self._setup.beam, self._setup.settings.strain
        if region := settings.reference:
            scaled = [math.ceil(bound / self._step) for bound in region]
            settings = settings.model_copy(update={"reference": tuple(scaled)})
        self._state = provisional_strain(
            self._gather(), beam.origin, beam.radius or 3.0, calibration, settings,
            previous=self._state,
        )  # fmt: skip
        if (strain := self._state.strain) is None:
            return {}
        return {
            f"strain_{part}": RealSlice(strain[part]) for part in ("exx", "eyy", "exy", "theta")
        }

    def _gather(self) -> PointListArray:
        every = slice(None, None, self._step)
        new = np.flatnonzero(self._frames.ready((every, every))[1].ravel() & ~self._taken)
        rows, owners = [self._rows], [self._owners]
        for first in range(0, len(new), _PEAKS_AT_ONCE):
            block = new[first : first + _PEAKS_AT_ONCE]
            found = self._frames.peaks(self._positions.ravel()[block])
            rows.append(found.data)
            owners.append(np.repeat(block, found.counts))
        self._taken[new] = True
        self._rows, self._owners = np.concatenate(rows), np.concatenate(owners)
        if (np.diff(self._owners) < 0).any():
            order = np.argsort(self._owners, kind="stable")
            self._rows, self._owners = self._rows.take(order), self._owners[order]
        counts = np.bincount(self._owners, minlength=self._taken.size)
        return PointListArray.from_counts(self._rows, counts, self._positions.shape)
