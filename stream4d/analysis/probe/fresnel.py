"""The true radius of a disk whose edge shows Fresnel fringes.

When the aperture is out of focus on the detector, its geometric edge has a quarter of the light,
not half (Born and Wolf, Principles of Optics, 8.7). The semiangle belongs to that edge.
"""

import numpy as np
from scipy import ndimage, optimize, special

from stream4d.analysis.polar import polar_transform

LEAST_RADIUS = 12.0
"""Pixels. A smaller disk has no room for fringes that are resolved."""
BETTER, MAX_MISFIT = 3.0, 0.01
"""Fringes must fit this many times better than a plain edge, and to this share of its height."""
_REACH, _STEPS, _RAYS = 0.3, 60, 90  # Of the radius, either side of the edge; samples in that.


def geometric_radius(
    image: np.ndarray, origin: tuple[float, float], radius: float, hidden: np.ndarray
) -> float:
    """In pixels: that of the half-bright outline, `radius`, unless the image shows fringes."""
    if radius < LEAST_RADIUS:
        return radius
    step = _REACH * radius / _STEPS
    rays = _aligned_rays(image, origin, radius, hidden, step)
    if len(rays) <= _RAYS / 2:
        return radius
    halves, profile = (
        np.array([half for half, _ in rays]),
        np.mean([ray for _, ray in rays], axis=0),
    )
    # A fringe is a crest with a trough behind it. A rim that scattering has brightened has none.
    inside = profile[:_STEPS]
    crest = int(np.flatnonzero(np.diff(inside, prepend=np.inf) > 0).max(initial=0))
    if not inside[crest] - inside[: crest + 1].min() > 2 * MAX_MISFIT:
        return radius
    depth = _STEPS - crest
    plain = _fit(profile, [0, depth / 3])
    fringed = _fit(profile, [depth / 3, depth / 3, depth])
    misfit = np.sqrt(np.mean(fringed.fun**2))
    if misfit > MAX_MISFIT or BETTER**2 * fringed.cost > plain.cost:
        return radius
    return float((np.sqrt(np.mean(halves**2)) - 0.5 + fringed.x[0]) * step)


def _aligned_rays(
    image: np.ndarray, origin: tuple[float, float], radius: float, hidden: np.ndarray, step: float
) -> list[tuple[int, np.ndarray]]:
    """For each ray that is seen: its first sample below half, and those about it. 1 is inside."""
    reach = (1 + 2 * _REACH) * radius
    polar = polar_transform(image, origin, mask=hidden, step=step, max_radius=reach, angles=_RAYS)
    middle, rays = round(radius / step), []
    for ray in polar.values.T:
        light, dark = np.median(ray[: middle - _STEPS // 2]), ray[middle + _STEPS]
        if light > dark:
            ray = (ray - dark) / (light - dark)
            half = int(np.argmax(ray < 0.5))
            about = ray[half - _STEPS : half + _STEPS]
            if abs(half - middle) < _STEPS / 2 and np.isfinite(about).all():
                rays.append((half, about))
    return rays


def _fit(profile: np.ndarray, start: list[float]) -> optimize.OptimizeResult:
    """The edge's place, its blur and, if there is a third value, the fringes' scale, in samples.

    A wider blur, a slope and a background stand for the light that is scattered.
    """
    places = np.arange(-3 * _STEPS, 3 * _STEPS) + 0.5
    seen = slice(2 * _STEPS, 4 * _STEPS)

    def misses(values: np.ndarray) -> np.ndarray:
        depth, blur = values[0] - places, abs(values[1]) + 0.1
        sharp = np.clip(depth + 0.5, 0, 1)
        if len(values) > 2:
            sine, cosine = special.fresnel(depth / values[2])
            sharp = ((sine + 0.5) ** 2 + (cosine + 0.5) ** 2) / 2
        core, tail = (ndimage.gaussian_filter1d(sharp, n * blur, truncate=6)[seen] for n in (1, 3))
        design = np.column_stack([core, tail, core * places[seen], np.ones(len(core))])
        return design @ np.linalg.lstsq(design, profile, rcond=None)[0] - profile

    return optimize.least_squares(misses, start, ftol=1e-4, max_nfev=30)
