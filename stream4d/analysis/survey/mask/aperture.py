"""An aperture's shadow: all that lies beyond a round edge at which faint light stops dead."""

import numpy as np

from stream4d.analysis.polar import polar_coordinates, polar_transform
from stream4d.analysis.survey.mask.view import (
    SHADE,
    SIGMAS,
    Shadow,
    View,
    median_of,
)

SMALLEST_RADIUS = 0.25
"""Of the frame's shorter side. Nobody records a pattern that fills less."""
FAINT_RIM = 0.4
"""A pattern has faded to less than this share of its top by the aperture. A bright-field disk is
as bright at its rim as within."""
SHARP_EDGE = 1 / 30
"""Of the frame: the light ends within this distance of an aperture in focus."""
SHARP_LEAK, SOFT_LEAK = 0.2, 0.06
"""The share of the light that blur may carry past a sharp and past a softer edge. The flank of a
halo keeps twice as much."""
LEAST_RAYS = 8
"""Of `_RAYS`: a shorter arc does not fix a circle."""
_RAYS = 120
_STEP = 3  # pixels from the middle of a sharp edge, once smoothed, to either end of it
_TOLERANCE = 1.5  # pixels between an edge point and its circle
_TRIALS = 200
_ONE_SIGMA = 0.16  # of the light, at that distance outside a Gaussian edge


def find_aperture(view: View) -> Shadow:
    """Fit a circle to where the light ends, and test that it ends there in one step."""
    shape = view.light.shape
    points, abruptness = _last_edges(view)
    best = Shadow.absent(shape)
    # Where the frame cuts the aperture, the rays find the specimen's last ring instead.
    for _ in range(2):
        circle = _circle_through(points, abruptness**2, SMALLEST_RADIUS * min(shape))
        if circle is None or best.margin > 1:
            break
        depth = _depth(points, *circle, shape)
        if depth[shape[0] // 2, shape[1] // 2] > SMALLEST_RADIUS * min(shape):
            sharp_or_soft = (_beyond(view, depth, step) for step in (_STEP, 2 * _STEP))
            best = max(best, *sharp_or_soft, key=lambda found: found.margin)
        others = np.abs(np.hypot(*(points - circle[0]).T) - circle[1]) > _TOLERANCE
        points, abruptness = points[others], abruptness[others]
    return best


def _beyond(view: View, depth: np.ndarray, step: int) -> Shadow:
    """The shadow outside an edge, given each pixel's distance inside it and its half width."""
    light = view.light

    def band(middle: float) -> np.ndarray:
        return np.asarray(light[np.abs(depth - middle) <= 1])

    far, outside, rim, inner, innermost = (median_of(band(n * step)) for n in (-2, -1, 1, 3, 5))
    if not (np.min([rim, inner, innermost]) > 0 and np.isfinite(outside - far)):
        return Shadow.absent(light.shape)
    # Light that merely fades, or ends in a ring, is already on its way down or up at the rim.
    expected = min(rim**2 / inner, inner, innermost)
    # Smoothing leaves about one independent value in a dozen pixels.
    noise = max(view.dark_noise, median_of(np.abs(view.detail[np.abs(depth - 3 * step) <= 1])))
    noise /= np.sqrt(max(np.isfinite(band(-step)).sum() / 12, 1))
    # Disks past the edge show that it is only where the pattern thins out.
    stray = float(np.nanquantile(band(-2 * step), 0.9)) - 2 * view.dark_noise
    leak = SHARP_LEAK if step <= SHARP_EDGE * min(light.shape) else SOFT_LEAK
    margin = min(
        leak * expected / max(outside, outside - far, stray, noise),
        (expected - outside) / (2 * SIGMAS * noise),
        FAINT_RIM * float(np.nanquantile(light, 0.998)) / rim,
    )
    if not margin > 1:
        return Shadow.absent(light.shape, margin)
    # The penumbra is measured on its dark side, where the pattern's own slope does not count.
    places = range(-2 * step, step + 1)
    rising = np.fmax.accumulate([median_of(band(place)) for place in places])
    foot, half = np.interp([_ONE_SIGMA * rim, rim / 2], rising, places)
    return Shadow(depth < half + max(2 * (half - foot), 1), float(margin))


def _last_edges(view: View) -> tuple[np.ndarray, np.ndarray]:
    """Where the light last falls for good on rays from the frame's middle, and how abruptly."""
    middle = (np.array(view.light.shape) - 1) / 2
    polar = polar_transform(view.light, tuple(middle), angles=_RAYS)
    rays = polar.values
    beyond = np.fmax.accumulate(rays[::-1], axis=0)[::-1][2 * _STEP :]
    before = rays[: -2 * _STEP]
    falls = (beyond < SHADE * before) & (before - beyond > SIGMAS * view.dark_noise)
    runs = np.cumsum(falls & ~np.roll(falls, 1, axis=0), axis=0)
    falls &= runs == runs[-1]
    slope = rays[_STEP - 1 : -_STEP - 1] - rays[_STEP + 1 : 1 - _STEP]
    abruptness = np.where(falls, np.nan_to_num(slope / (np.abs(before) + view.dark_noise)), 0)
    radii, found = abruptness.argmax(axis=0) + _STEP, abruptness.max(axis=0) > 0
    directions = np.stack([np.cos(polar.angles), np.sin(polar.angles)], axis=1)
    return (middle + radii[:, None] * directions)[found], abruptness.max(axis=0)[found].clip(0, 1)


def _circle_through(
    points: np.ndarray, votes: np.ndarray, smallest: float
) -> tuple[np.ndarray, float] | None:
    """The centre and radius with the most votes (Fischler and Bolles' RANSAC)."""
    if len(points) < LEAST_RAYS:
        return None
    terms, squares = np.c_[2 * points, np.ones(len(points))], (points**2).sum(axis=1)
    triples = np.random.default_rng(0).choice(len(points), (_TRIALS, 3), p=votes / votes.sum())
    triples = triples[np.abs(np.linalg.det(terms[triples])) > 1]
    if not len(triples):
        return None
    fits = np.linalg.solve(terms[triples], squares[triples, None])[..., 0]
    for _ in range(3):
        radii = np.sqrt(fits[:, 2] + (fits[:, :2] ** 2).sum(axis=1))
        misfit = np.linalg.norm(points - fits[:, None, :2], axis=2) - radii[:, None]
        agree = (np.abs(misfit) < _TOLERANCE) & (radii[:, None] > smallest)
        best = agree[(agree @ votes).argmax()]
        if best.sum() < LEAST_RAYS:
            return None
        fits = np.linalg.lstsq(terms[best], squares[best], rcond=None)[0][None]
    return fits[0, :2], float(np.sqrt(fits[0, 2] + fits[0, :2] @ fits[0, :2]))


def _depth(
    points: np.ndarray, center: np.ndarray, radius: float, shape: tuple[int, ...]
) -> np.ndarray:
    """Each pixel's distance inside the edge, which lenses may have made slightly oval."""
    offsets = (points - center) @ [1, 1j]
    misfit = np.abs(offsets) - radius

    def harmonics(angle: np.ndarray) -> np.ndarray:
        waves = [wave(n * angle) for n in (1, 2) for wave in (np.cos, np.sin)]
        return np.stack([np.ones_like(angle), *waves], axis=-1)

    terms, factors = harmonics(np.angle(offsets)), np.zeros(5)
    for _ in range(4):
        near = np.abs(misfit - terms @ factors) < 2 * _TOLERANCE
        # The ridge keeps a short arc round.
        normal = terms[near].T @ terms[near] + np.eye(5)
        factors = np.linalg.solve(normal, terms[near].T @ misfit[near])
    distance, angle = polar_coordinates(shape, tuple(center))
    turn = np.linspace(-np.pi, np.pi, _RAYS)
    return np.asarray(radius + np.interp(angle, turn, harmonics(turn) @ factors) - distance)
