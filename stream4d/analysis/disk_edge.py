"""The outline of the bright-field disk, and its centre in each frame, from its edge alone.

Diffraction contrast changes the light inside the disk, and the centre of mass follows it. Here the
edge is cut into sectors, each with its own height, lighting slope and background, so that only the
edge's displacement is common to them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from stream4d.analysis.probe.shapes import nearest_good
from stream4d.kernels.disk_edge import PHASES, follow_edges

MIN_RADIUS = 4.0
"""Pixels. A smaller disk has no inside that its edge could be told from."""
SECTOR_PIXELS, SECTOR_RANGE = 4.0, (8, 32)
"""A sector's length along the edge: short, so that its lighting is even, yet enough for a fit."""
SHARPEST_EDGE = 0.35
"""Pixels: a little over the blur that a pixel's own width gives."""
SOFTEST_EDGE = 0.3
"""Of the radius. A softer edge is the flank of a spot."""
NOISE_FLOOR = 0.15
"""The variance outside the disk, as a share of that inside, by which pixels are weighted."""
MAX_MISFIT = 0.15
"""Of the edge's height, noise aside. Fresnel fringes stay below it; a patterned probe does not."""
MAX_ERROR = 0.5
"""Pixels. Noise alone seldom gives a smaller error, so above it there may be no disk."""
MIN_OVAL, MIN_OVAL_SIGNIFICANCE = 1.01, 5.0
"""An aperture may itself be 1% out of round. A larger ratio must also beat its error."""
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class DiskEdge:
    """An ellipse with a blurred edge, and how far each sector of the real edge lies outside it.

    Attributes
    ----------
    form
        The symmetric 2×2 matrix for which xᵀ `form` x = 1 on the ellipse, with x in pixels.
    bumps
        Pixels, for sectors of equal angle from −180°.
    width
        Pixels: the standard deviation of the blur.
    ratio_error
        One standard deviation, from the scatter of the sectors about the ellipse.
    uneven
        From 0 to 1: how much of each sector's lighting slope is allowed for. Fitting the slope
        adds half again to the noise, which is worth it only under diffraction contrast.
    """

    form: np.ndarray
    bumps: np.ndarray
    width: float
    ratio_error: float = np.inf
    uneven: float = 1.0

    @property
    def radius(self) -> float:
        """Of the circle with the same area."""
        return float(np.linalg.det(self.form) ** -0.25)

    @property
    def ratio(self) -> float:
        least, most = np.linalg.eigvalsh(self.form)
        return float(np.sqrt(most / least))

    @property
    def angle_deg(self) -> float:
        """The direction of the long axis, from 0 to 180."""
        x, y = np.linalg.eigh(self.form)[1][:, 0]
        return float(np.degrees(np.arctan2(y, x)) % 180)

    @property
    def is_oval(self) -> bool:
        return self.ratio > max(MIN_OVAL, 1 + MIN_OVAL_SIGNIFICANCE * self.ratio_error)

    def locate(self, frames: np.ndarray, guesses: np.ndarray, hidden: np.ndarray) -> np.ndarray:
        """(n, 3): x, y and the error of either, in pixels. NaN where no edge is found.

        Parameters
        ----------
        frames
            (n, rows, columns).
        guesses
            (n, 2). They may be off by about a third of the radius.
        hidden
            True on pixels that do not see the pattern. Sectors that touch one are left out.
        """
        found = np.column_stack([guesses, np.zeros(len(frames))])
        flat = np.ascontiguousarray(frames).reshape(len(frames), hidden.size)
        normals = self._geometry(_directions(self.bumps.size))[1]
        follow_edges(flat, hidden, *self._band, normals, self._filters, found)
        found[~(found[:, 2] < MAX_ERROR)] = np.nan
        return found

    def _geometry(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Towards (..., 2) points: the ellipse's radius, its normal, and the cosine between."""
        unit = (x + 1e-9) / np.linalg.norm(x + 1e-9, axis=-1, keepdims=True)
        outwards = unit @ self.form
        inverse_square, length = (outwards * unit).sum(axis=-1), np.linalg.norm(outwards, axis=-1)
        return inverse_square**-0.5, outwards / length[..., None], inverse_square / length

    def _depth(self, x: np.ndarray, y: np.ndarray, sectors: np.ndarray) -> np.ndarray:
        """Pixels inside the edge: along the radius, times its cosine to the normal."""
        (xx, xy), (_, yy) = self.form.tolist()
        x = x + 1e-9
        out_x, out_y, length = xx * x + xy * y, xy * x + yy * y, np.sqrt(x * x + y * y)
        level = out_x * x + out_y * y
        along = 1 / np.sqrt(level) - 1 + self.bumps[sectors] / length
        return np.asarray(along * level / np.sqrt(out_x * out_x + out_y * out_y))

    @cached_property
    def _band(self) -> tuple[np.ndarray, np.ndarray]:
        """The pixels about the edge, sorted by sector, and where each sector starts."""
        outside = 2.5 * self.width + 1
        inside = min(3 * self.width + max(3.0, 0.15 * self.radius), 0.8 * self.radius)
        reach = int(self.radius * np.sqrt(self.ratio) + self.bumps.max() + outside) + 2
        nearest = max(self.radius / np.sqrt(self.ratio) + self.bumps.min() - 2 * inside, 0)
        line = np.arange(-reach, reach + 1) - (PHASES - 1) / (2 * PHASES)
        squared = line[:, None] ** 2 + line**2
        pixels = np.argwhere((squared >= nearest**2) & (squared <= reach**2))
        x, y = line[pixels.T]
        turns = np.arctan2(y, x) / (2 * np.pi) + 0.5
        sectors = (turns * self.bumps.size).astype(int) % self.bumps.size
        depth = self._depth(x, y, sectors)
        (near,) = np.nonzero((depth > -outside) & (depth < inside))
        near = near[np.argsort(sectors[near], kind="stable")]
        return pixels[near] - reach, np.searchsorted(sectors[near], np.arange(self.bumps.size + 1))

    @cached_property
    def _terms(self) -> np.ndarray:
        """(phases², 5, pixels): height, displacement, background, lighting slope and blur."""
        pixels, ends = self._band
        places = np.indices((PHASES, PHASES)).reshape(2, -1, 1) / PHASES
        sectors = np.repeat(np.arange(self.bumps.size), np.diff(ends))
        x, y = pixels.T[:, None] - places
        z = self._depth(x, y, sectors) / self.width
        step, slope = special.ndtr(z), np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * self.width)
        return np.stack([step, slope, np.ones_like(z), z * step, -z * slope], axis=1)

    @cached_property
    def _filters(self) -> np.ndarray:
        shares = {4: self.uneven, 3: 1 - self.uneven}
        filters = sum(share * self._least_squares(n) for n, share in shares.items() if share)
        return np.ascontiguousarray(filters, np.float32).reshape(PHASES, PHASES, 2, -1)

    def _least_squares(self, count: int) -> np.ndarray:
        """The weights that give the first two terms of each sector, when `count` are fitted."""
        filters = []
        for terms in np.split(self._terms[:, :count], self._band[1][1:-1], axis=2):
            weighted = terms / (terms[:, :1] + NOISE_FLOOR)
            inverse = np.linalg.inv(weighted @ terms.mT + 1e-9 * np.eye(count))
            filters.append(inverse[:, :2] @ weighted)
        return np.concatenate(filters, axis=2)


def fit_disk_edge(
    frames: np.ndarray, origins: np.ndarray, radius: float, hidden: np.ndarray
) -> DiskEdge | None:
    """The edge that a sample of frames has in common. None unless it is that of a plain disk.

    Parameters
    ----------
    frames
        (n, rows, columns).
    origins, radius
        Roughly, in pixels: (n, 2) centres, and the disk's size.
    hidden
        True on pixels that do not see the pattern.
    """
    edge = _half_height_outline(frames, origins, radius, hidden)
    centers, misfit = origins, np.inf
    for _ in range(_ROUNDS):
        if edge is None or not _is_resolved(edge):
            return None
        found = edge.locate(frames, centers, hidden)
        # Aligning on a noisy centre would sharpen the edge.
        centers = np.where(found[:, 2:] < edge.width / 3, found[:, :2], centers)
        edge, misfit = _refined(edge, *_pooled(edge, frames, centers, hidden))
    if edge is None or not (_is_resolved(edge) and misfit < MAX_MISFIT):
        return None
    return replace(edge, uneven=_unevenness(edge, frames, centers, hidden))


def _unevenness(
    edge: DiskEdge, frames: np.ndarray, centers: np.ndarray, hidden: np.ndarray
) -> float:
    """Wiener's weight: of what the slopes change in the centres, the share that is not noise."""
    sloped = edge.locate(frames, centers, hidden)
    even = replace(edge, uneven=0.0).locate(frames, centers, hidden)
    both = np.isfinite(sloped[:, 2] + even[:, 2])
    if both.sum() < 2:
        return 1.0
    change = np.var((sloped - even)[both, :2], axis=0).mean()
    noise = np.mean(sloped[both, 2] ** 2 - even[both, 2] ** 2)
    return float(np.clip(1 - noise / (change + 1e-12), 0, 1))


def _is_resolved(edge: DiskEdge) -> bool:
    short = edge.radius / np.sqrt(edge.ratio)
    return bool(short >= max(MIN_RADIUS, edge.width / SOFTEST_EDGE, 2 * np.abs(edge.bumps).max()))


def _directions(sectors: int) -> np.ndarray:
    angles = 2 * np.pi * ((np.arange(sectors) + 0.5) / sectors - 0.5)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _half_height_outline(
    frames: np.ndarray, origins: np.ndarray, radius: float, hidden: np.ndarray
) -> DiskEdge | None:
    """The ellipse with the second moments of the bright patch at the origin."""
    center = np.rint(np.median(origins, axis=0)).astype(int)
    moves, groups = np.unique(center - np.rint(origins).astype(int), axis=0, return_inverse=True)
    holes, donors = nearest_good(hidden)
    total = np.zeros(hidden.shape)
    for number, move in enumerate(moves):
        part = frames[groups.ravel() == number].sum(axis=0, dtype=np.float64)
        part.flat[holes] = part.flat[donors]
        total += ndimage.shift(part, move, order=0, mode="nearest")
    total = ndimage.gaussian_filter(total, 1.0)
    core = np.hypot(*(np.indices(total.shape) - center[:, None, None])) < 0.7 * radius
    if not core.any():
        return None
    labels = ndimage.label(total > (np.median(total[core]) + np.quantile(total, 0.1)) / 2)[0]
    if not labels[core].any():
        return None
    patch = ndimage.binary_fill_holes(labels == np.bincount(labels[core])[1:].argmax() + 1)
    # About the origin, and with their mirror images, in case the frame cuts the disk.
    x = np.argwhere(patch) - center
    x = np.unique(np.concatenate([x, -x]), axis=0) if _touches_border(patch) else x - x.mean(axis=0)
    form = np.linalg.inv(4 * x.T @ x / len(x) + np.eye(2) / 3)
    sectors = np.clip(2 * np.pi * np.linalg.det(form) ** -0.25 / SECTOR_PIXELS, *SECTOR_RANGE)
    return DiskEdge(form, np.zeros(int(sectors)), 1.0)


def _touches_border(patch: np.ndarray) -> bool:
    return bool(patch[[0, -1]].any() or patch[:, [0, -1]].any())


def _pooled(
    edge: DiskEdge, frames: np.ndarray, centers: np.ndarray, hidden: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The band's sums over the frames of each sub-pixel place, and how many values each holds."""
    pixels = edge._band[0]
    places, groups = np.unique(np.rint(centers * PHASES).astype(int), axis=0, return_inverse=True)
    sums, counts = np.zeros((2, PHASES, PHASES, len(pixels)))
    for number, place in enumerate(places):
        at, members = place // PHASES + pixels, np.flatnonzero(groups.ravel() == number)
        rows, cols = at.clip(0, np.subtract(hidden.shape, 1)).T
        seen = (rows == at[:, 0]) & (cols == at[:, 1]) & ~hidden[rows, cols]
        values = frames.take(members[:, None] * hidden.size + (rows * hidden.shape[1] + cols))
        sums[*place % PHASES] += seen * values.sum(0, np.float64)
        counts[*place % PHASES] += seen * members.size
    return sums.reshape(PHASES**2, -1), counts.reshape(PHASES**2, -1)


def _refined(edge: DiskEdge, sums: np.ndarray, counts: np.ndarray) -> tuple[DiskEdge | None, float]:
    """One Gauss–Newton step for every sector, the ellipse through them, and the misfit."""
    terms, ends = edge._terms, edge._band[1]

    parts = (np.split(each, ends[1:-1], axis=-1) for each in (terms, sums, counts))
    normal, pulls = np.zeros((len(ends) - 1, 5, 5)), np.zeros((len(ends) - 1, 5))
    for n, (design, light, seen) in enumerate(zip(*parts, strict=True)):
        normal[n] = (design * seen[:, None] @ design.mT).sum(axis=0)
        pulls[n] = (design @ light[..., None]).sum(axis=(0, 2))
    fits = np.einsum("sij,sj->si", np.linalg.pinv(normal, hermitian=True), pulls)
    frames = counts.sum(axis=0)
    whole = np.add.reduceat(frames, ends[:-1]) > 0.8 * np.diff(ends) * frames.max()
    lit = whole & (fits[:, 0] > 0.1 * np.abs(fits[:, 0]).mean())
    if lit.sum() < max(edge.bumps.size / 3, SECTOR_RANGE[0] - 1):
        return None, np.inf
    heights, directions = fits[lit, 0], _directions(lit.size)
    reach, _, cosine = edge._geometry(directions)
    radii = reach + edge.bumps
    radii[lit] += np.clip(fits[lit, 1] / heights / cosine[lit], -edge.width, edge.width)
    form, error = _ellipse_through(directions[lit], radii[lit])
    if not np.linalg.eigvalsh(form)[0] > 0:
        return None, np.inf
    width = edge.width * np.clip(1 + np.median(fits[lit, 4] / heights) / edge.width, 0.6, 1.6)
    better = DiskEdge(form, edge.bumps, max(float(width), SHARPEST_EDGE), error)
    bumps = np.where(lit, radii - better._geometry(directions)[0], 0.0)
    # Averaged round the disk in rings a pixel wide, the residual is nearly free of noise.
    model = np.einsum("fip,ip->fp", terms, np.repeat(fits.T, np.diff(ends), axis=1))
    rings = np.rint(terms[:, 3] * edge.width).astype(int).ravel()
    misses = np.bincount(rings, (sums - counts * model).ravel())
    misfit = np.sqrt(np.sum(misses**2 / (np.bincount(rings, counts.ravel()) + 1e-9)) / counts.sum())
    return replace(better, bumps=bumps), float(misfit / np.median(heights))


def _ellipse_through(directions: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, float]:
    """The form of the ellipse through polar points, off centre or not, and its ratio's error."""
    x, y = (directions * radii[:, None]).T
    design = np.column_stack([x * x + y * y, x * x - y * y, 2 * x * y, x, y])
    inverse = np.linalg.pinv(design)
    mean, along, across, *_ = fitted = inverse.sum(axis=1)
    scatter = np.linalg.norm(design @ fitted - 1) / np.sqrt(len(radii) - len(fitted))
    error = scatter * np.linalg.norm(inverse[1:3], axis=1).max() / mean
    return np.array([[mean + along, across], [across, mean - along]]), float(error)
