"""A scan's lattices, from its peaks and then its frames, for the origin and for strain."""

import numpy as np

from stream4d.analysis.strain import refine
from stream4d.analysis.strain.lattice import LatticeMap
from stream4d.analysis.strain.refiner import Refiner
from stream4d.model.batch import Batch
from stream4d.stages.scan import Scan


def plan_refiner(
    scan: Scan, lattices: LatticeMap, mask: np.ndarray, *, rough: bool = False
) -> Refiner | None:
    """The model of the disks. None if no model fits, or there are no frames or no probe."""
    beam, where = scan.setup.beam, refine.sample_positions(lattices)
    if scan.frames is None or beam.template is None or beam.radius is None:
        return None
    sample = list(scan.map_frames(lambda batch: (batch.frames, batch.positions), where))
    frames = [frame for part, _ in sample for frame in part]
    positions = np.concatenate([part for _, part in sample])
    saturation = beam.clip_level or beam.saturation
    return refine.plan_refinement(
        frames,
        positions,
        lattices,
        beam.template,
        beam.radius,
        mask,
        saturation=saturation,
        rough=rough,
    )


def refined_lattices(scan: Scan, lattices: LatticeMap, refiner: Refiner) -> LatticeMap:
    """The lattices, fitted again to the frames."""
    labels, fits = lattices.labels.ravel(), lattices.fits.reshape(lattices.labels.size, -1)

    def refine_batch(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        positions = batch.positions
        return positions, refiner.refine(batch.frames, labels[positions], fits[positions])

    done, fitted = np.zeros(len(labels), bool), fits.copy()
    for positions, rows in scan.map_frames(refine_batch, lattices.labels >= 0):
        done[positions], fitted[positions] = True, rows
    refined = refine.unrefined_copy(lattices)
    refine.merge_refined(refined, np.flatnonzero(done), fitted[done])
    refine.allow_for_peak_bias(refined, lattices)
    return refined
