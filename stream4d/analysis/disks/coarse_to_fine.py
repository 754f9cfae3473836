"""The default disk finder: a search of the binned frame, then a fit at full resolution."""

import numpy as np

from stream4d.analysis.disks.tables import make_grid, make_model
from stream4d.kernels.disks.search import MAX_DISKS, Scratch, find_disks, make_scratch
from stream4d.kernels.disks.vectors import PIXEL_TYPES, STRIP
from stream4d.model.batch import Points
from stream4d.model.data import PEAK_DTYPE
from stream4d.model.probe import Beam

_FRAMES_PER_CALL = 256


class CoarseToFineFinder:
    """See `make_finder`."""

    def __init__(
        self,
        beam: Beam,
        template: np.ndarray,
        radius: float,
        bad_pixels: np.ndarray,
        shadow: np.ndarray,
        *,
        threshold: float,
        spacing: float,
    ) -> None:
        # The kernels read whole vectors, so narrower frames are widened with bad pixels.
        self._widening = ((0, 0), (0, max(STRIP - bad_pixels.shape[1], 0)))
        bad_pixels = np.pad(bad_pixels | shadow, self._widening, constant_values=True)
        self._model = make_model(beam, template, radius, bad_pixels)
        self._grid = make_grid(self._model, np.pad(shadow, self._widening))
        area = float(self._model.table[: self._model.phases**2, 0].sum(axis=(1, 2)).mean())
        self._limits = (float(threshold), float(spacing), area / self._model.per_count)
        self._idle_scratch: list[Scratch] = []

    def find(self, frames: np.ndarray) -> Points:
        """The disks of (n, rows, columns) frames."""
        if self._widening[1][1]:
            frames = np.pad(frames, ((0, 0), *self._widening))
        dtype = frames.dtype if frames.dtype in PIXEL_TYPES else np.dtype(np.float32)
        frames = np.ascontiguousarray(frames, dtype)
        counts = np.zeros(len(frames), np.int64)
        out = np.empty((min(len(frames), _FRAMES_PER_CALL) * MAX_DISKS, 3), np.float32)
        parts, work = [out[:0]], self._borrow_scratch()
        for first in range(0, len(frames), _FRAMES_PER_CALL):
            block = slice(first, first + _FRAMES_PER_CALL)
            raw = frames[block].reshape(-1).view(np.uint8)
            raw.flags.writeable = False  # Or numba would compile again for read-only frames.
            tables = (self._grid, self._model)
            find_disks(
                raw, PIXEL_TYPES.index(dtype), *tables, *self._limits, work, out, counts[block]
            )
            parts.append(out[: counts[block].sum()].copy())
        self._idle_scratch.append(work)
        return Points(np.concatenate(parts).view(PEAK_DTYPE).ravel(), counts)

    def _borrow_scratch(self) -> Scratch:
        try:
            return self._idle_scratch.pop()
        except IndexError:
            return make_scratch(self._grid, self._model)
