"""From lattices to strain: the reference, the tensor and its axes."""

from dataclasses import dataclass

import numpy as np

from stream4d.analysis.sampling import positions_by_label, spread
from stream4d.analysis.strain.lattice import LatticeMap, align
from stream4d.model.calibration import Calibration, rotation_matrix
from stream4d.model.settings.strain import StrainSettings

COMPONENTS = ("exx", "eyy", "exy", "theta")
MEDIAN_POSITIONS = 65536
MINOR_GRAIN = 1 / 6


class NoReference(ValueError):
    """The chosen reference fits no grain of the scan."""


@dataclass(frozen=True, eq=False)
class StrainMap:
    """Strain over a scan.

    Attributes
    ----------
    per_grain
        (5, rows, columns): exx, eyy, exy, theta (radians) and the error of a normal strain, each
        position against its own grain's reference. NaN where there is no lattice.
    labels
        The grain of each position, or −1.
    references
        (grains, 2, 2): each grain's unstrained basis, in the peaks' unit and axes.
    shown
        For each grain, whether the named maps include it.
    """

    per_grain: np.ndarray
    labels: np.ndarray
    references: np.ndarray
    shown: np.ndarray

    def __getitem__(self, name: str) -> np.ndarray:
        """The map `exx`, `eyy`, `exy`, `theta` or `error`, NaN in grains that are not shown."""
        values = self.per_grain[(*COMPONENTS, "error").index(name)]
        return np.where(self.shown[self.labels], values, np.nan)


def strain_between(bases: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Real-space exx, eyy, exy and theta (radians), stacked first, of reciprocal bases (…, 2, 2).

    Reciprocal vectors transform as g = F⁻ᵀ g₀. With F = R U the strain is U − I and theta is the
    angle of R, so a stretch of 5% reads 0.05 and a rotation is no strain.
    """
    (ax, ay), (bx, by) = np.moveaxis(np.asarray(bases, float), (-2, -1), (0, 1))
    (px, py), (qx, qy) = reference
    det = ax * by - ay * bx
    xx, xy = (by * px - ay * qx) / det, (by * py - ay * qy) / det
    yx, yy = (ax * qx - bx * px) / det, (ax * qy - bx * py) / det
    theta = np.arctan2(yx - xy, xx + yy)
    cos, sin = np.cos(theta), np.sin(theta)
    return np.stack([cos * xx + sin * yx - 1, cos * yy - sin * xy - 1, cos * xy + sin * yy, theta])


def median_basis(bases: np.ndarray) -> np.ndarray:
    """The basis against which the median of each strain component of `bases` (n, 2, 2) is zero."""
    bases = bases[spread(np.arange(len(bases)), MEDIAN_POSITIONS)]
    reference = bases.mean(axis=0)
    for _ in range(3):
        reference = _deformed(reference, *np.median(strain_between(bases, reference), axis=1))
    return reference


def _region_basis(bases: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The weighted mean of those bases that agree with their median: as robust, and less noisy."""
    reference = median_basis(bases)
    strains = strain_between(bases, reference)
    weights = (np.abs(strains) <= 3 * (errors + np.median(errors))) / (errors**2 + 1e-18)
    return _deformed(reference, *(weights * strains).sum(axis=1) / (weights.sum(axis=1) + 1e-9))


def _deformed(basis: np.ndarray, exx: float, eyy: float, exy: float, theta: float) -> np.ndarray:
    deformation = rotation_matrix(np.degrees(theta)) @ [[1 + exx, exy], [exy, 1 + eyy]]
    return np.asarray(basis @ np.linalg.inv(deformation))


def map_strain(
    lattices: LatticeMap,
    calibration: Calibration | None = None,
    settings: StrainSettings | None = None,
    *,
    vectors: np.ndarray | None = None,
) -> StrainMap:
    """Strain in scan axes, or along `settings.direction_deg`.

    Each grain is measured against its own median, except the one that the reference belongs to:
    the grain that fills most of `settings.reference`, or the one nearest to `vectors`.

    Parameters
    ----------
    vectors
        (2, 2): two reflections of the unstrained crystal, in the peaks' unit and axes. Default:
        `settings.reference_vectors`.

    Raises
    ------
    NoReference
        If there is no grain, the region holds no lattice, or the vectors are those of no grain.
    """
    calibration, settings = calibration or Calibration(), settings or StrainSettings()
    to_axes = (rotation_matrix(-settings.direction_deg) @ calibration.detector_to_scan()).T
    if not len(lattices.grains):
        raise NoReference("the scan holds no grain")
    if vectors is None:
        vectors = _given_vectors(settings, calibration)
    labels, errors = lattices.labels, lattices.errors()
    # Uneven light moves the disks as strain does, and so leaves no scatter. The whole map is made
    # again with each rival model, its reference too, to see how much hangs on the model.
    models = np.concatenate([[lattices.bases], lattices.rivals]).reshape(-1, labels.size, 2, 2)
    referenced, given, region = None, None, None
    if vectors is not None:
        referenced, given = _grain_of_vectors(lattices.grains, vectors, settings)
    elif settings.reference is not None:
        referenced, region = _grain_of_region(labels, settings.reference)

    maps, references = np.full((5, labels.size), np.nan), np.empty_like(lattices.grains)
    grains = positions_by_label(labels, len(references))
    for grain, members in enumerate(grains):
        own, error = models[:, members] @ to_axes, errors.flat[members]
        if grain == referenced and given is not None:
            zeros, variance = [given @ to_axes] * len(own), 0.0
        elif grain == referenced and region is not None:
            zeros = [_region_basis(each[region] @ to_axes, errors.flat[region]) for each in models]
            variance = 1 / np.sum(1 / (errors.flat[region] ** 2 + 1e-18))
        else:
            zeros, variance = list(map(median_basis, own)), None
        strain, *rivals = map(strain_between, own, zeros)
        if variance is None:  # A median averages only the positions that lie within noise of it.
            variance = np.mean(error**2) / max(np.sum(np.abs(strain[:2]) < error) / 2, 2)
        variance += sum(np.mean((rival - strain)[:2] ** 2, axis=0) for rival in rivals)
        maps[:4, members], maps[4, members] = strain, np.sqrt(error**2 + variance)
        references[grain] = zeros[0] @ np.linalg.inv(to_axes)
    shown = _shown(np.array([len(members) for members in grains]), referenced)
    return StrainMap(maps.reshape(5, *labels.shape), labels, references, shown)


def _shown(sizes: np.ndarray, referenced: int | None) -> np.ndarray:
    """The referenced grain, or else all but those that are minor beside a dominant one."""
    if referenced is not None:
        return np.arange(len(sizes)) == referenced
    return (2 * sizes.max() <= sizes.sum()) | (sizes >= MINOR_GRAIN * sizes.max())


def _given_vectors(settings: StrainSettings, calibration: Calibration) -> np.ndarray | None:
    if settings.reference_vectors is None:
        return None
    vectors = np.array(settings.reference_vectors)
    if settings.vector_units == "pixels":
        return vectors
    if calibration.q_pixel_size is None:
        raise NoReference("strain.reference_vectors are in 1/A: set calibration.q_pixel_size")
    return vectors @ np.linalg.inv(calibration.detector_to_scan()).T


def _grain_of_region(labels: np.ndarray, region: tuple[int, ...]) -> tuple[int, np.ndarray]:
    """The grain that fills most of a region, and its flat positions there."""
    inside = np.zeros(labels.shape, bool)
    inside[region[0] : region[1], region[2] : region[3]] = True
    inside &= labels >= 0
    if not inside.any():
        raise NoReference(
            f"strain.reference {list(region)} holds no crystal: choose another region"
        )
    grain = int(np.bincount(labels[inside]).argmax())
    return grain, np.flatnonzero(inside & (labels == grain))


def _grain_of_vectors(
    grains: np.ndarray, vectors: np.ndarray, settings: StrainSettings
) -> tuple[int, np.ndarray]:
    """The grain with reflections nearest to `vectors`, and its basis if those were the vectors."""
    vectors = np.array(sorted(vectors, key=np.linalg.norm))
    aligned, distance, _ = align(vectors, grains, settings)
    if not (distance <= 1).any():
        raise NoReference(
            "the reference vectors are those of no grain in this scan: check them, or raise "
            "strain.max_strain or strain.max_rotation_deg"
        )
    # Grains come largest first, and a clearly better match is needed to pass one over.
    grain = int(np.argmax(distance <= min(distance.min() + 0.1, 1)))
    return grain, grains[grain] @ np.linalg.solve(aligned[grain], vectors)
