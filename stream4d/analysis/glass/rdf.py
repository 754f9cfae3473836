"""The radial distribution function of a glass, from its radial profile."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from stream4d.analysis.glass.halo import first_lit_ring
from stream4d.analysis.glass.rings import filled
from stream4d.analysis.glass.scattering import scattering_factors, shortest_bond
from stream4d.model.errors import InputError
from stream4d.model.formula import parse_formula

SHELL_DTYPE = np.dtype([(name, "<f8") for name in ("r", "inner", "outer", "coordination")])
_TABLE_LIMIT = 4.0
# In units of the largest q: where the data's mask starts to close, and where the first shell's has.
_FLAT, _EXTENSION = 0.6, 2.0
_BACKGROUND_COST = 0.1
# S(q) before the first halo, as is usual in glasses.
_VALLEY_LEVEL = 0.05
# How the bound S(q) ≥ 0 is kept: on a curve smoothed over steps of q, as heavy extra equations.
_NOISE_STEPS, _BOUND_ROUNDS, _BOUND_SLACK, _BOUND_WEIGHT = 1.5, 12, 0.01, 100.0
_SIGNIFICANT = 3.0  # Standard deviations of the profile's noise.
_R = np.arange(2001) * 0.01


@dataclass(frozen=True, eq=False)
class RadialDistribution:
    """Lengths are in Å, and q = 1/d in Å⁻¹.

    Attributes
    ----------
    intensity, background, atomic
        Along `q`: the profile, the fitted background, and the fitted N⟨f²⟩.
    structure_factor, mask
        S(q), and the window M(q) of its transform.
    reduced, g
        G(r) in Å⁻², and g(r). g is None when the density is neither given nor measurable.
    density
        Atoms per Å³: as given, else from the slope of G(r) below the first shell.
    shells
        Radius `r`, the minima `inner` and `outer` round it, and `coordination` between them.
    """

    q: np.ndarray
    intensity: np.ndarray
    background: np.ndarray
    atomic: np.ndarray
    structure_factor: np.ndarray
    mask: np.ndarray
    r: np.ndarray
    reduced: np.ndarray
    g: np.ndarray | None
    density: float | None
    shells: np.ndarray


def radial_distribution(
    q: np.ndarray,
    intensity: np.ndarray,
    *,
    composition: str | None = None,
    density: float | None = None,
    q_range: tuple[float, float] | None = None,
    noise: np.ndarray | None = None,
) -> RadialDistribution:
    """S(q), G(r), g(r) and the shells, from the mean intensity round each ring.

    The scale N and the background are those that leave no atoms closer than a bond, where G(r)
    has to be −4πρr.

    Parameters
    ----------
    q, intensity
        Rising radii in Å⁻¹, and the profile. It may have NaN, negative values or a blank centre.
    composition
        A formula. Without one, silicon's scattering factor stands in: the shells' radii hold,
        but their heights are rough.
    density
        Atoms per Å³. Default: estimated, if there is a composition.
    q_range
        The part of the profile to use. Default: from the valley after the direct beam to where
        the signal ends.
    noise
        The standard deviation of each value of the profile, so that a noisy end can be left out.
    """
    q, intensity = np.asarray(q, float), np.asarray(intensity, float)
    if q.ndim != 1 or q.shape != intensity.shape or np.any(np.diff(q) <= 0):
        raise InputError("an RDF needs rising values of q, and one intensity for each")
    fractions = parse_formula(composition or "Si")
    low, high = q_range or _useful_range(q, intensity, fractions, noise)
    used = (q >= low) & (q <= min(high, _TABLE_LIMIT)) & np.isfinite(intensity)
    if used.sum() < 10:
        raise InputError("the radial profile has fewer than 10 usable rings")
    low, high = q[used][[0, -1]]
    grid = np.linspace(0, high, max(2 * used.sum(), int(high / 0.004)))
    profile = _resampled(grid, q[used], intensity[used])
    squares, squared_mean = scattering_factors(fractions, grid)
    bond = shortest_bond(fractions) if composition else 1.5
    empty = max(0.9 * bond - 0.75 / high, 0.35 * bond)

    scale, background, fitted_density = _normalise(
        grid, profile, (squares, squared_mean), low, empty, density if composition else None
    )
    scattered = _continued(grid, (profile - background) / (scale * squared_mean), low)
    # What the fit leaves below zero is noise, or the led-down intensity under the beam.
    structure = np.maximum(1 + scattered - squares / squared_mean, 0)
    mask = _window(grid, _FLAT * high, high) * _window(grid, 0.0, _EXTENSION * high)
    reduced = _transform(grid, (structure - 1) * mask, _R)
    reduced += _first_shell_beyond(grid, structure, mask, reduced, empty)
    if density is None and composition and fitted_density > 0.005:
        density = fitted_density
    g = None if density is None else _pair_distribution(reduced, density, empty)
    return RadialDistribution(
        q=grid,
        intensity=np.where(grid >= low, profile, np.nan),
        background=np.where(grid >= low, background, np.nan),
        atomic=scale * squares,
        structure_factor=structure,
        mask=mask,
        r=_R.copy(),
        reduced=reduced,
        g=g,
        density=density,
        shells=_shells(reduced, g, density, empty),
    )


def coordination_number(
    r: np.ndarray, g: np.ndarray, density: float, *, inner: float, outer: float
) -> float:
    """The number of atoms between two radii in Å: ∫ 4πr² ρ g dr."""
    atoms = 4 * np.pi * r**2 * density * g
    within = np.append(0, np.cumsum(np.diff(r) * (atoms[1:] + atoms[:-1]) / 2))
    return float(np.interp(outer, r, within) - np.interp(inner, r, within))


def _resampled(grid: np.ndarray, q: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolated without the blur of straight lines, which would damp the outer shells."""
    from scipy.interpolate import Akima1DInterpolator

    return Akima1DInterpolator(q, values)(np.clip(grid, q[0], q[-1]))


def _useful_range(
    q: np.ndarray, intensity: np.ndarray, fractions: dict[str, float], noise: np.ndarray | None
) -> tuple[float, float]:
    """From the valley before the first halo to an aperture's shadow, or to where noise wins."""
    lit = np.flatnonzero(np.nan_to_num(intensity) != 0)
    if len(lit) < 10:
        return 0.0, 0.0
    first, last = max(first_lit_ring(intensity), lit[0]), lit[-1]
    squares = scattering_factors(fractions, np.minimum(q, _TABLE_LIMIT))[0][first : last + 1]
    q, values = q[first : last + 1], filled(intensity)[first : last + 1]
    smooth = ndimage.gaussian_filter1d(values / squares, 1.0, mode="nearest")
    # No glass has its first halo beyond 0.55 Å⁻¹.
    near = smooth[: max(int(np.searchsorted(q, 0.55)), 1)]
    climb = (near - np.minimum.accumulate(near)) * (q[: len(near)] > 0.15)
    # The beam's tail fills the valley before the first halo, so a small climb counts if it is real.
    scatter = 1.5 * np.median(np.abs(values / squares - smooth)[: len(near)])
    least = np.clip(_SIGNIFICANT * scatter, 0.05 * climb.max(), 0.5 * climb.max())
    top = len(near) // 3
    if climb.max() > 0:
        top = int(np.argmax(climb >= least))
        top += int(np.argmax(np.diff(near[top:], append=-np.inf) <= 0))
    valley = int(near[: top + 1].argmin())
    # Data that begin on the flank of the first halo climb less to it than to the second.
    crest = int(near[: valley + 1].argmax())
    if q[crest] > 0.2 and 0.4 * near[top] < near[crest] < 2.5 * near[top]:
        top, valley = crest, 0
    start = min(valley + 1, top) if top else 0

    beyond = q > 2 * q[top]
    level = np.median(np.abs(smooth[top : 3 * top + 1]))
    before = ndimage.median_filter(smooth, 5)[np.maximum(np.arange(len(q)) - 6, 0)]
    ahead = np.maximum.accumulate(ndimage.median_filter(smooth, 9)[::-1])[::-1]
    shadow = beyond & (ahead < 0.3 * before) & (before > 0.6 * level)
    end = max(int(shadow.argmax()) - 5, start) if shadow.any() else len(q) - 1
    if noise is not None:
        scatter = filled(noise)[first : last + 1] / squares / level
        # The error that the rings up to each one give G(r), whose first peak is near 4 Å⁻².
        error = 8 * np.pi * np.sqrt(np.cumsum((q * scatter * np.gradient(q)) ** 2 * beyond) / 2)
        end = min(end, int(np.searchsorted(error, 0.5)))
    return float(q[start]), float(q[end])


def _window(q: np.ndarray, flat: float, end: float) -> np.ndarray:
    """1 up to `flat`, then a cosine down to 0 at `end`."""
    return np.cos(np.pi / 2 * np.clip((q - flat) / (end - flat), 0, 1)) ** 2


def _continued(q: np.ndarray, curves: np.ndarray, low: float) -> np.ndarray:
    """Intensities led smoothly to zero under the direct beam, as a dense solid's are."""
    edge = int(np.searchsorted(q, low))
    return np.where(q < low, curves[..., edge, None] * (q / q[edge]) ** 2 if edge else 0, curves)


def _transform(q: np.ndarray, curves: np.ndarray, r: np.ndarray) -> np.ndarray:
    """8π ∫ q curve sin(2πqr) dq. Taking it on a fine r is the same as padding with zeros."""
    return 8 * np.pi * q[1] * (curves * q) @ np.sin(2 * np.pi * np.outer(q, r))


def _first_shell_beyond(
    q: np.ndarray, structure: np.ndarray, mask: np.ndarray, reduced: np.ndarray, empty: float
) -> np.ndarray:
    """The part of G(r) that the first shell has where the mask closes, and a little further.

    Only that shell still oscillates there. Cut off, it would ring, and move by its own width
    squared over r; so its damped sine is fitted to the upper half of the data and continued.
    """
    tops = _tops(reduced, empty)
    if not tops.size:
        return np.zeros(len(_R))
    radii, sigmas = np.meshgrid(_R[tops[0]] + np.linspace(-0.1, 0.1, 41), np.linspace(0.06, 0.2, 8))

    def waves(at: np.ndarray, radius: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        return np.sinc(2 * radius * at) * np.exp(-2 * (np.pi * sigma * at) ** 2)

    upper = q[len(q) // 2 :]
    weights = upper**2 * np.hanning(len(upper) + 2)[1:-1]
    trials = waves(upper, radii.reshape(-1, 1), sigmas.reshape(-1, 1))
    overlap, norm = trials @ (weights * (structure[len(q) // 2 :] - 1)), trials**2 @ weights
    best = np.argmax(overlap / np.sqrt(norm))
    longer = np.arange(int(_EXTENSION * len(q))) * q[1]
    missing = _window(longer, 0.0, _EXTENSION * q[-1]) - np.pad(mask, (0, len(longer) - len(q)))
    shell = max(overlap[best], 0) / norm[best] * waves(longer, radii.flat[best], sigmas.flat[best])
    return _transform(longer, shell * missing, _R)


def _normalise(
    q: np.ndarray,
    profile: np.ndarray,
    factors: tuple[np.ndarray, np.ndarray],
    low: float,
    empty: float,
    density: float | None,
) -> tuple[float, np.ndarray, float]:
    """N, the background and the density that best give G(r) = −4πρr for r below `empty`.

    The background is an offset and, if that does not do, smooth positive terms for thermal and
    inelastic scattering. The problem is linear in 1/N, background/N and the density.
    """
    from scipy.optimize import nnls

    squares, squared_mean = factors
    unit = float(np.abs(profile[q >= low] / squares[q >= low]).mean())
    clipped = np.maximum(q, low)
    shapes = [np.ones_like(q), -np.ones_like(q)]
    for width in (0.05, 0.1, 0.2, 0.35, 0.6, 1.0):
        x = clipped / width
        shapes += [1 / (1 + x**2), 1 / (1 + x**2) ** 2, np.exp(-x), np.exp(-0.5 * x**2)]
    backgrounds = np.array(
        [s / np.abs(s / squared_mean).max() for s in shapes if np.abs(s).max() > 1e-6]
    )

    r = np.linspace(0.02, empty, 60)
    window = _window(q, 0.0, q[-1])
    terms = np.vstack([profile / unit, -backgrounds]) / squared_mean
    design = _transform(q, _continued(q, terms, low) * window, r)
    target = _transform(q, squares / squared_mean * window, r)
    if density is None:
        design = np.vstack([design, 4 * np.pi * r])
    else:
        target = target - 4 * np.pi * density * r
    # A background shaped like ⟨f²⟩ fits as well as ⟨f²⟩ does, so backgrounds carry a small cost.
    cost = np.zeros(len(design))
    cost[3 : len(terms)] = _BACKGROUND_COST * (backgrounds / squared_mean)[2:, q >= low].max(axis=1)
    # A dense solid scatters little before its first halo: what is seen there is mostly background.
    # That is less sure where the data begin on the halo's flank.
    edge, further = np.interp([low, low + 0.02], q, terms[0])
    level = further - edge < 0.1 * (terms[0].max() - edge)
    trust = 1.5 if level and (low < 0.24 or edge < 0.4 * terms[0].max()) else 0.2
    valley = np.zeros(len(design))
    valley[: len(terms)] = trust * terms[:, np.searchsorted(q, low)]
    wanted = np.append(target, [0, trust * _VALLEY_LEVEL])
    equations = np.vstack([design.T, cost, valley])
    # No background exceeds the intensity: wherever one does, S(q) is held at zero.
    smooth = ndimage.gaussian_filter1d(terms[:, q >= low], _NOISE_STEPS, mode="nearest")
    bounds = np.pad(smooth, ((0, len(design) - len(terms)), (0, 0))).T
    for _ in range(_BOUND_ROUNDS):
        solution = nnls(equations, wanted, maxiter=2000)[0]
        worst = int(np.argmin(bounds @ solution))
        if bounds[worst] @ solution > -_BOUND_SLACK:
            break
        equations, wanted = (
            np.vstack([equations, _BOUND_WEIGHT * bounds[worst]]),
            np.append(wanted, 0),
        )
    if not solution[0] > 0:
        raise InputError("the radial profile does not follow the atoms' scattering factor")
    scale = unit / solution[0]
    return scale, scale * solution[1 : len(terms)] @ backgrounds, density or float(solution[-1])


def _pair_distribution(reduced: np.ndarray, density: float, empty: float) -> np.ndarray:
    """g(r), damped to zero where no atoms can be and dividing by r would blow ripples up."""
    g = 1 + reduced / (4 * np.pi * density * np.maximum(_R, _R[1]))
    return g * np.sin(np.pi / 2 * np.clip(2 * _R / empty - 1, 0, 1)) ** 2


def _tops(reduced: np.ndarray, empty: float) -> np.ndarray:
    """Indices of the first few peaks of G(r) that are more than ripples."""
    tops = np.flatnonzero(np.diff(np.sign(np.diff(reduced))) < 0) + 1
    tops = tops[(_R[tops] > empty) & (_R[tops] < 8)]
    heights = reduced[tops] * _R[tops]
    tall = heights > 0.06 * heights.max(initial=0)
    # Ripples before the first shell are not far below the outer shells in height.
    return tops[tall & np.maximum.accumulate(reduced[tops] > 0.15 * reduced[tops].max(initial=0))]


def _shells(
    reduced: np.ndarray, g: np.ndarray | None, density: float | None, empty: float
) -> np.ndarray:
    tops = _tops(reduced, empty)
    curve = reduced if g is None else g
    valleys = np.concatenate([[0], np.flatnonzero(np.diff(np.sign(np.diff(curve))) > 0) + 1, [-1]])
    valleys[-1] = len(_R) - 1
    shells = np.zeros(len(tops), SHELL_DTYPE)
    for index, top in enumerate(tops):
        inner, outer = _R[valleys[np.searchsorted(valleys, top) + np.array([-1, 0])]]
        atoms = np.nan
        if g is not None and density is not None:
            atoms = coordination_number(_R, g, density, inner=inner, outer=outer)
        shells[index] = _R[top], inner, outer, atoms
    return shells
