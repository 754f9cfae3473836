"""Matches disks to crystals, under a known geometry."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stream4d.analysis.orientation.disks import Disks
from stream4d.analysis.orientation.library import Conditions, Library, likelihood_of
from stream4d.kernels.orientation.match import FIT_DTYPE, index_disks, match_patterns
from stream4d.kernels.orientation.tables import Likelihood, View


@dataclass(frozen=True, eq=False)
class Matcher:
    """It keeps no state, so threads may share it.

    Attributes
    ----------
    matrix
        From pixels about the origin to Å⁻¹ in scan axes.
    visible, reach
        The pixels on which a disk would be found, and how many pixels out disks are found.
    """

    library: Library
    conditions: Conditions
    matrix: np.ndarray
    visible: np.ndarray
    reach: float

    @property
    def pixel_size(self) -> float:
        return float(np.sqrt(abs(np.linalg.det(self.matrix))))

    @cached_property
    def likelihood(self) -> Likelihood:
        return likelihood_of(self.library, self.conditions, self.pixel_size)

    def match(self, disks: Disks, grains: int = 2) -> np.ndarray:
        """A (patterns, grains) table of `FIT_DTYPE`."""
        limit = min(self.reach * self.pixel_size, self.library.limit)
        disks = disks.where(disks.radii * self.pixel_size <= self.library.limit)
        view = View(self.visible, np.ascontiguousarray(np.linalg.inv(self.matrix)), limit)
        fits = np.zeros((len(disks), grains), FIT_DTYPE)
        fits["phase"] = -1
        table, rows = self.library.table, self._in_scan_axes(disks)
        match_patterns(table, self.likelihood, view, disks.origins, rows, disks.offsets, fits)
        return fits

    def index(
        self, disks: Disks, turns: np.ndarray, phases: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each disk's row in the library (−1 for none), and where that reflection falls in Å⁻¹."""
        turns, phases = np.ascontiguousarray(turns, float), np.ascontiguousarray(phases, np.int64)
        rows = self._in_scan_axes(disks)
        return index_disks(self.library.table, self.likelihood, turns, phases, rows, disks.offsets)

    def _in_scan_axes(self, disks: Disks) -> np.ndarray:
        return np.column_stack([disks.rows[:, :2] @ self.matrix.T, disks.rows[:, 2]])
