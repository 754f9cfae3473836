"""Strain of a glass, from the ellipse of its halo."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from stream4d.analysis.glass.halo import Halo
from stream4d.analysis.glass.rings import RingGrid, Rings
from stream4d.kernels import halo as kernels
from stream4d.kernels.rings import SECTORS
from stream4d.model.errors import InputError

_MOST_DEFORMATION = 0.15
_LARGEST_ERROR = 0.05


@dataclass(frozen=True, eq=False)
class HaloModel:
    """The mean pattern round a halo, from which each frame's fit starts.

    Attributes
    ----------
    radius, inner_sigma, outer_sigma
        Of the two-sided Gaussian, in pixels.
    band
        The rings that are fitted, half-open.
    table
        The model along the radius, as `kernels.halo` names its columns.
    """

    radius: float
    inner_sigma: float
    outer_sigma: float
    band: tuple[int, int]
    table: np.ndarray

    def fit(self, rings: Rings) -> np.ndarray:
        """The ellipse of each frame, as (frames, 4); NaN where there is no halo to fit.

        The halo lies on A x² + B xy + C y² = radius². The columns are A, B, C, and one standard
        deviation of the strain that they imply.
        """
        angles = (np.arange(SECTORS) + 0.5) * 2 * np.pi / SECTORS
        # Each is averaged over the sector's width.
        harmonics = np.column_stack(
            [wave(n * angles) * np.sinc(n / SECTORS) for n in (2, 1) for wave in (np.cos, np.sin)]
        )
        out = np.full((len(rings), 6), np.nan)
        largest_step = (self.inner_sigma + self.outer_sigma) / self.radius
        kernels.fit_ellipses(
            rings.cells, rings.clear, self.band, self.table, harmonics, largest_step, out
        )
        mean, cos2, sin2, variance, height, height_variance = out.T
        error = np.sqrt(1.5 * variance) / 2
        good = (height > 4 * np.sqrt(height_variance)) & (error < _LARGEST_ERROR)
        good &= np.abs(mean - 1) + np.hypot(cos2, sin2) < 2 * _MOST_DEFORMATION
        ellipses = np.column_stack([mean + cos2, 2 * sin2, mean - cos2, error])
        return np.where(good[:, None], ellipses, np.nan)


def halo_model(grid: RingGrid, profile: np.ndarray, halo: Halo) -> HaloModel:
    """Fit a two-sided Gaussian, a central Gaussian and an offset to a mean profile.

    No real halo has exactly that shape. What the fit leaves over is smoothed and kept as part of
    the halo, since a wrong shape would turn changes of thickness into false strain.
    """
    from scipy.optimize import least_squares

    reach = 1.3 * halo.width + 0.03 * halo.radius + grid.width
    first = int(max(halo.radius - reach, halo.inner, grid.beam_rings * grid.width) / grid.width)
    last = min(int(min(halo.radius + reach, halo.outer + grid.width) / grid.width) + 1, grid.count)
    first = min(first, last - 1)
    radii, unit = grid.radii[first:last], halo.height
    values, weights = profile[first:last] / unit, grid.weights(profile)[first:last]
    scale = np.sqrt(weights * radii / (weights * radii).mean())

    def parts(shape: np.ndarray, r: np.ndarray) -> np.ndarray:
        radius, inner, outer, central = shape
        peak = np.exp(-0.5 * ((r - radius) / np.where(r < radius, inner, outer)) ** 2)
        centre = np.exp(-0.5 * (r**2 - radii[0] ** 2) / central**2)
        return np.column_stack([peak, centre, np.ones_like(r)])

    def heights(shape: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(parts(shape, radii) * scale[:, None], values * scale, rcond=None)[0]

    sigma = halo.width / 2.355
    start = np.array([halo.radius, sigma, sigma, 0.6 * halo.radius])
    lower = [halo.radius - 1.5 * sigma, 0.4 * sigma, 0.4 * sigma, 0.35 * halo.radius]
    upper = [halo.radius + 1.5 * sigma, 2 * sigma, 2 * sigma, 1.2 * halo.radius]
    shape = least_squares(
        lambda p: (parts(p, radii) @ heights(p) - values) * scale, start, bounds=(lower, upper)
    ).x

    fine = np.arange((grid.count + 1) * kernels.TABLE_STEPS) * grid.width / kernels.TABLE_STEPS
    left_over = np.interp(fine, radii, values - parts(shape, radii) @ heights(shape))
    blur = max(0.2 * sigma / grid.width, 0.5) * kernels.TABLE_STEPS
    peak = parts(shape, fine)[:, 0]
    moving = heights(shape)[0] * peak + ndimage.gaussian_filter1d(left_over, blur)
    table = np.empty((len(fine), 4))
    table[:, kernels.HALO] = moving * unit
    table[:, kernels.SLOPE] = np.gradient(moving) * unit * kernels.TABLE_STEPS
    # With its square and an offset, this follows any smooth background across the band.
    table[:, kernels.BACKGROUND] = np.exp((1 - fine / halo.radius) / 0.7)
    table[:, kernels.WEIGHT] = np.interp(fine, radii, weights)
    return HaloModel(float(shape[0]), float(shape[1]), float(shape[2]), (first, last), table)


def ellipse_strain(
    ellipses: np.ndarray, *, reference: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Real-space strain from the (..., 4) ellipses of `HaloModel.fit`, in the axes of their grid.

    Parameters
    ----------
    reference
        A Boolean mask of the unstrained positions, whose median ellipse is taken. Default: all.

    Returns
    -------
    `exx`, `eyy`, `exy` (tensor shear), `dilation` = (exx + eyy) / 2, and `error`: fractions.
    """
    fitted = np.isfinite(ellipses[..., 0])
    chosen = fitted if reference is None else fitted & reference
    if not chosen.any():
        raise InputError("no position of the reference has a halo that could be fitted")
    # A ring of a glass deformed by F lies on qᵀ F Fᵀ q = q₀². The reference's own ellipse is
    # the detector's, and is divided out.
    undo = np.linalg.inv(_square_root(_matrices(np.median(ellipses[chosen], axis=0))))
    stretch = _square_root(undo @ _matrices(ellipses) @ undo)
    exx, eyy = stretch[..., 0, 0] - 1, stretch[..., 1, 1] - 1
    return {
        "exx": exx,
        "eyy": eyy,
        "exy": stretch[..., 0, 1],
        "dilation": (exx + eyy) / 2,
        "error": ellipses[..., 3],
    }


def _matrices(ellipses: np.ndarray) -> np.ndarray:
    return (ellipses[..., [0, 1, 1, 2]] * [1, 0.5, 0.5, 1]).reshape(*ellipses.shape[:-1], 2, 2)


def _square_root(matrices: np.ndarray) -> np.ndarray:
    """Of symmetric, positive 2×2 matrices."""
    xx, xy, yy = (matrices[..., i, j, None, None] for i, j in ((0, 0), (0, 1), (1, 1)))
    root = np.sqrt(xx * yy - xy**2)
    return (matrices + root * np.eye(2)) / np.sqrt(xx + yy + 2 * root)
