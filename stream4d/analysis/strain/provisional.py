"""The strain map that builds up while a scan runs."""

from dataclasses import dataclass

import numpy as np

from stream4d.analysis.classes import bragg_features, classify
from stream4d.analysis.strain.grains import divide_grains
from stream4d.analysis.strain.lattice import LatticeMap, Origin, confirm_grains, map_lattices
from stream4d.analysis.strain.tensor import NoReference, StrainMap, map_strain
from stream4d.model.calibration import Calibration
from stream4d.model.data import PointListArray
from stream4d.model.settings.strain import StrainSettings


@dataclass(frozen=True, eq=False)
class ProvisionalStrain:
    """The strain so far (None until a grain shows), and what the next update can reuse."""

    strain: StrainMap | None
    lattices: LatticeMap
    seen: np.ndarray


def provisional_strain(
    peaks: PointListArray,
    origin: Origin,
    radius: float,
    calibration: Calibration | None = None,
    settings: StrainSettings | None = None,
    *,
    previous: ProvisionalStrain | None = None,
) -> ProvisionalStrain:
    """Strain from the peaks found so far, without the frames.

    Parameters
    ----------
    peaks
        In pixels, with no rows at the positions that are still to come.
    origin, radius
        Of the direct beam, in pixels.
    settings
        The median stands in for a reference file, and for a region that is still to come.
    previous
        The last result for this scan. Only the positions that are new since then are fitted.
    """
    settings, counts = settings or StrainSettings(), peaks.counts
    known, new = None, None
    if previous is not None and previous.seen.shape == counts.shape:
        # Recent positions that found no grain get another try: theirs may show only now.
        known, new = previous.lattices, ~previous.seen
    lattices = map_lattices(peaks, origin, radius, settings, where=new, previous=known)
    seen = counts > 0
    seen.flat[np.flatnonzero(seen & (lattices.labels < 0))[-256:]] = False
    confirmed = confirm_grains(lattices, counts)
    if not len(confirmed.grains):
        return ProvisionalStrain(None, lattices, seen)
    if len(confirmed.grains) > 1:  # A lone lattice is no polycrystal's, so it has one zero.
        features = bragg_features(peaks, origin=origin, beam_radius=radius)
        confirmed = divide_grains(confirmed, classify(features, most=None).labels).lattices
    try:
        strain = map_strain(confirmed, calibration, settings)
    except NoReference:
        strain = map_strain(
            confirmed, calibration, StrainSettings(direction_deg=settings.direction_deg)
        )
    return ProvisionalStrain(strain, lattices, seen)
