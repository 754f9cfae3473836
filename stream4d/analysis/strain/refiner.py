"""Fitting lattices to frames, once the model of the disks has been chosen."""

from dataclasses import dataclass, replace

import numpy as np

from stream4d.analysis.probe.shapes import bin_unmasked
from stream4d.kernels.strain import surface_fit as kernel
from stream4d.kernels.strain.lattice import FREEDOM, REACH
from stream4d.kernels.strain.tables import DiskTables, make_workspace

MAX_SITES = 600
"""More reflections than this cost time, and add nothing to the precision."""
FAR_START = 0.3
"""Pixels. A basis this far from its grain's may have been caught by fringes."""
_RETRIED_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class Refiner:
    """Fits lattices to frames. It can be pickled, and used by several threads at once.

    Attributes
    ----------
    degree
        Of the polynomial that describes the intensity inside each disk.
    hidden, sites
        As `kernels.strain.surface_fit.refine_frames` takes them.
    spans
        The first and the last-plus-one row of `sites` for each grain.
    binning, mask
        Large disks are fitted in frames binned by this much, without the pixels of `mask`. All
        else here is then in binned pixels.
    typical
        (grains, 2, 2): a second start for each grain's frames, if their disks are unevenly lit.
    """

    tables: DiskTables
    degree: int
    hidden: np.ndarray
    sites: np.ndarray
    spans: np.ndarray
    binning: int = 1
    mask: np.ndarray | None = None
    typical: np.ndarray | None = None

    def refine(
        self,
        frames: np.ndarray,
        labels: np.ndarray,
        fits: np.ndarray,
        disks: np.ndarray | None = None,
    ) -> np.ndarray:
        """New rows of `LatticeMap.fits` for frames (n, rows, columns), given their old ones.

        `disks`, from `disk_table(n)`, receives the position and precision of every disk.
        """
        if self.binning > 1 and self.mask is not None:
            frames = bin_unmasked(frames, self.mask, self.binning)[0]
            fits = replace(self, binning=1).refine(frames, labels, rescaled(fits, 1 / self.binning))
            return rescaled(fits, self.binning)
        fits = self._fit(frames, labels, fits, disks)
        if self.typical is not None:
            starts = fits.copy()
            starts[:, 2:6] = self.typical[labels].reshape(-1, 4)
            far = np.flatnonzero(np.abs(starts[:, 2:6] - fits[:, 2:6]).max(axis=1) > FAR_START)
            for first in range(0, len(far), _RETRIED_AT_ONCE):
                some = far[first : first + _RETRIED_AT_ONCE]
                fits[some] = self._better(frames[some], labels[some], fits[some], starts[some])
        return fits

    def _better(
        self, frames: np.ndarray, labels: np.ndarray, fits: np.ndarray, starts: np.ndarray
    ) -> np.ndarray:
        """The fits from `fits` or from `starts`, whichever leave less of the disks unexplained.

        Near an extinction each disk is a crescent, and all lie on the same side. Their peaks form
        a lattice that is some percent off, and a fit that starts there stays there.
        """
        old, new = self.disk_table(len(fits)), self.disk_table(len(fits))
        fits = self._fit(frames, labels, fits, old)
        others = self._fit(frames, labels, starts, new)
        both = (old[..., kernel.XX] > 0) & (new[..., kernel.XX] > 0)
        gain = np.sum(old[..., kernel.MISFIT] - new[..., kernel.MISFIT], axis=1, where=both)
        better = (others[:, FREEDOM] > 0) & (gain > 0)
        return np.where(better[:, None], others, fits)

    def _fit(
        self, frames: np.ndarray, labels: np.ndarray, fits: np.ndarray, disks: np.ndarray | None
    ) -> np.ndarray:
        fits = np.array(fits, np.float32, order="C")
        counts, floats = np.empty(0, np.uint16), np.empty(0, np.float32)
        if frames.dtype in (np.uint8, np.uint16):
            counts = np.require(frames, np.uint16, ["C", "W"]).ravel()
        else:
            floats = np.require(frames, np.float32, ["C", "W"]).ravel()
        if frames.shape != (len(fits), *self.hidden.shape):
            raise ValueError(
                f"{frames.shape} is not the shape of {len(fits)} of the planned frames"
            )
        kernel.refine_frames(
            (counts, floats),
            self.hidden,
            self.tables,
            make_workspace(self.tables, frames.shape[2], len(self.sites)),
            self.sites,
            self.spans[labels],
            fits,
            self.disk_table(1) if disks is None else disks,
        )
        return fits

    def disk_table(self, frames: int) -> np.ndarray:
        """Room for every site of that many frames."""
        return np.zeros((frames, np.diff(self.spans).max(), kernel.DISK_COLUMNS))


def rescaled(fits: np.ndarray, factor: float) -> np.ndarray:
    """Rows of `LatticeMap.fits` in pixels that are `factor` times smaller."""
    fits = np.array(fits, np.float32)
    fits[:, :2] = (fits[:, :2] + 0.5) * factor - 0.5
    fits[:, 2:6] *= factor
    fits[:, REACH:] *= factor
    return fits


def lattice_sites(
    grains: np.ndarray, frame_shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Each grain's lattice sites that could lie on the detector, and its span of that table."""
    indices = np.indices((61, 61)).reshape(2, -1).T - 30
    tables = []
    for basis in grains:
        distance = np.linalg.norm(indices @ basis, axis=1)
        near = indices[distance <= min(np.sort(distance)[MAX_SITES], max(frame_shape))]
        # In order of angle, so that every few sites are spread all round the pattern.
        tables.append(near[np.argsort(np.arctan2(*(near @ basis).T), kind="stable")])
    ends = np.cumsum([len(table) for table in tables], dtype=np.int64)
    sites = np.pad(np.concatenate(tables).astype(float), ((0, 0), (0, 2)))
    return sites, np.column_stack([np.append(0, ends[:-1]), ends])
