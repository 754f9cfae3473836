"""Refining lattices against the frames, with a disk model that is fitted to the scan."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stream4d.analysis.disks.finder import WORKING_RADIUS
from stream4d.analysis.probe.shapes import bin_unmasked
from stream4d.analysis.probe.template import Probe, resized
from stream4d.analysis.sampling import spread_mask
from stream4d.analysis.strain.disk_model import Sample
from stream4d.analysis.strain.lattice import RIVAL_SHARE, LatticeMap
from stream4d.analysis.strain.refiner import Refiner, lattice_sites, rescaled
from stream4d.kernels.strain.lattice import FREEDOM, RIVAL

SAMPLE_FRAMES = 32
MAX_CHANGE = 0.1
"""A fit that changes the basis by more than this fraction has run away."""


def sample_positions(lattices: LatticeMap) -> np.ndarray:
    """A mask of the few positions whose frames `plan_refinement` needs."""
    return spread_mask(lattices.labels >= 0, SAMPLE_FRAMES)


def plan_refinement(
    frames: Sequence[np.ndarray] | np.ndarray,
    positions: np.ndarray,
    lattices: LatticeMap,
    probe: np.ndarray,
    radius: float,
    mask: np.ndarray | None = None,
    *,
    saturation: float | None = None,
    rough: bool = False,
) -> Refiner | None:
    """Choose the disk model that lines the disks of some frames up best on their lattices.

    Parameters
    ----------
    frames, positions
        A sample (n, rows, columns) of the indexed frames, and their flat scan positions.
    probe, radius
        The vacuum probe, centred on the middle of an odd square, and its radius in pixels.
    mask
        True on the pixels to leave out.
    saturation
        The value at which the camera clips. Such pixels are left out too.
    rough
        Try one model alone, which is good enough for an origin but not for strain.

    Returns
    -------
    None if no model fits, or the peaks that `lattices` came from line up clearly better.
    """
    mask = np.zeros(frames[0].shape, bool) if mask is None else mask
    labels = lattices.labels.flat[positions]
    start = lattices.fits.reshape(lattices.labels.size, -1)[positions]
    binning, binned_mask = max(int(radius / WORKING_RADIUS), 1), mask
    if binning > 1:
        frames, binned_mask = bin_unmasked(frames, mask, binning)
        start, saturation = rescaled(start, 1 / binning), saturation and saturation * binning**2
        probe, radius = resized(Probe(probe, radius, None), 1 / binning).template, radius / binning
    sites, spans = lattice_sites(lattices.grains / binning, binned_mask.shape)
    sample = Sample(np.array(frames, np.float32), labels, start, binned_mask, np.inf, sites, spans)
    # If too few disks are left without the clipped ones, their flat tops have to serve.
    unclipped = saturation and replace(sample, saturation=saturation).best_refiner(
        probe, radius, rough=rough
    )
    refiner = unclipped or sample.best_refiner(probe, radius, rough=rough)
    return refiner and replace(refiner, binning=binning, mask=mask if binning > 1 else None)


def merge_refined(lattices: LatticeMap, positions: np.ndarray, fits: np.ndarray) -> None:
    """Put the rows from `Refiner.refine` into a map whose `refined` is a mask, where they held."""
    before = lattices.fits.reshape(lattices.labels.size, -1)[positions, 2:6]
    change = np.linalg.norm(fits[:, 2:6] - before, axis=1) / np.linalg.norm(before, axis=1)
    held = (fits[:, FREEDOM] > 0) & (change < MAX_CHANGE)
    where = np.unravel_index(positions[held], lattices.labels.shape)
    lattices.fits[where] = fits[held]
    np.asarray(lattices.refined)[where] = True


def refine_lattices(
    datacube: np.ndarray,
    lattices: LatticeMap,
    probe: np.ndarray,
    radius: float,
    mask: np.ndarray | None = None,
    *,
    saturation: float | None = None,
) -> LatticeMap:
    """Refine a map against a 4-D array of corrected frames. See `plan_refinement`."""
    refined = unrefined_copy(lattices)
    sample = sample_positions(lattices)
    if not sample.any():
        return refined
    positions = np.flatnonzero(sample)
    refiner = plan_refinement(
        datacube[sample], positions, lattices, probe, radius, mask, saturation=saturation
    )
    for row, labels in enumerate(lattices.labels):
        if refiner is not None and (cols := np.flatnonzero(labels >= 0)).size:
            fits = refiner.refine(datacube[row, cols], labels[cols], lattices.fits[row, cols])
            merge_refined(refined, row * labels.size + cols, fits)
    allow_for_peak_bias(refined, lattices)
    return refined


def allow_for_peak_bias(refined: LatticeMap, unrefined: LatticeMap) -> None:
    """Where refinement failed, take the peaks to be as far off as they proved to be elsewhere."""
    done = np.asarray(refined.refined)
    left = (refined.labels >= 0) & ~done
    if done.any() and left.any():
        change = refined.fits[done, 2:6] - unrefined.fits[done, 2:6]
        refined.fits[left, RIVAL : RIVAL + 4] = np.sqrt(np.mean(change**2, axis=0)) / RIVAL_SHARE


def unrefined_copy(lattices: LatticeMap) -> LatticeMap:
    """A map for `merge_refined` to write into."""
    return replace(
        lattices, fits=lattices.fits.copy(), refined=np.zeros_like(lattices.labels, bool)
    )
