"""Inverse-pole-figure colours, and their key.

Hue is the azimuth about the middle of the Laue class's sector, and the middle is white (Nolze and
Hielscher, J. Appl. Cryst. 49, 1786, 2016). The corners are red, green and blue, as in TSL's key.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from stream4d.analysis.orientation.symmetry import Symmetry

_Z = np.array([0.0, 0.0, 1.0])
_KEY_PIXELS = 160
# Degrees from x between which the sector of a class with a main axis lies.
_WEDGES = {
    "mmm": (0, 90),
    "4/m": (0, 90),
    "4/mmm": (0, 45),
    "-3": (0, 120),
    "-3m": (-30, 30),
    "6/m": (0, 60),
    "6/mmm": (0, 30),
}


def _unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30))


@dataclass(frozen=True, eq=False)
class _Sector:
    """In standard axes. The normals of its edges point inwards."""

    corners: np.ndarray
    normals: np.ndarray
    middle: np.ndarray

    @property
    def axes(self) -> np.ndarray:
        """The directions of azimuths 0 and 90° about the middle. Red lies towards z."""
        first = np.array([1.0, 0, 0]) if self.middle[2] > 0.999 else _Z
        first = _unit(first - self.middle * (first @ self.middle))
        return np.array([first, np.cross(self.middle, first)])

    def azimuths(self, directions: np.ndarray) -> np.ndarray:
        x, y = self.axes @ directions.T
        return np.asarray(np.arctan2(y, x) % (2 * np.pi))

    def reach(self, azimuths: np.ndarray) -> np.ndarray:
        """Radians from the middle to the edge."""
        outwards = np.column_stack([np.cos(azimuths), np.sin(azimuths)]) @ self.axes
        return np.asarray(np.arctan2(self.normals @ self.middle, -outwards @ self.normals.T).min(1))


@cache
def _sector(laue: str) -> _Sector:
    if laue == "-1":
        return _Sector(np.array([_Z, [1, 0, 0], [0, 1, 0]]), _Z[None], _Z)
    if laue == "2/m":
        corners = np.array([_Z, [1, 0, 0], [0, 1, 0]])
        return _Sector(corners, corners[::2], _unit(corners[::2].sum(axis=0)))
    if laue in _WEDGES:
        corners = np.array([_Z, *([np.cos(a), np.sin(a), 0] for a in np.radians(_WEDGES[laue]))])
    else:
        corners = _unit(
            np.array([_Z, [1, 0, 1], [1, 1, 1], [0, 1, 1]][: 4 if laue == "m-3" else 3])
        )
    normals = _unit(np.cross(corners, np.roll(corners, -1, axis=0)))
    return _Sector(corners, normals, _unit(corners.sum(axis=0)))


@cache
def _hues(laue: str) -> tuple[np.ndarray, np.ndarray]:
    """Azimuths and their hues, which change faster where the sector reaches further."""
    sector, azimuths = _sector(laue), np.linspace(0, 2 * np.pi, 1441)
    swept = np.append(0, np.cumsum(sector.reach((azimuths[1:] + azimuths[:-1]) / 2)))
    if len(sector.normals) != 3:
        return azimuths, swept / swept[-1]
    corners = np.interp([0, *sector.azimuths(sector.corners[1:]), 2 * np.pi], azimuths, swept)
    return azimuths, np.interp(swept, corners, np.arange(4) / 3)


def _colours_in_sector(laue: str, directions: np.ndarray) -> np.ndarray:
    sector = _sector(laue)
    azimuths = sector.azimuths(directions)
    out = np.arccos(np.clip(directions @ sector.middle, -1, 1)) / sector.reach(azimuths)
    sixths = (6 * np.interp(azimuths, *_hues(laue))[:, None] + [0, 4, 2]) % 6
    pure = np.clip(abs(sixths - 3) - 1, 0, 1)
    return np.asarray(1 - np.minimum(out, 1)[:, None] * (1 - pure))


def ipf_colours(symmetry: Symmetry, directions: np.ndarray) -> np.ndarray:
    """(n, 3) red, green and blue from 0 to 1, of unit vectors in the crystal's Cartesian axes."""
    normals = _sector(symmetry.laue).normals
    folded, depth = np.zeros(directions.shape), np.full(len(directions), -np.inf)
    for rotation in symmetry.standard @ symmetry.rotations:
        turned = rotation @ directions.T
        inside = normals @ turned
        for sign, own in ((1, inside.min(axis=0)), (-1, -inside.max(axis=0))):
            deeper = np.flatnonzero(own > depth)
            folded[deeper], depth[deeper] = sign * turned.T[deeper], own[deeper]
    return _colours_in_sector(symmetry.laue, folded)


def from_stereographic(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(..., 3) unit vectors of points in the projection, whose equator has radius 1."""
    return np.stack([2 * x, 2 * y, 1 - x * x - y * y], axis=-1) / (1 + x * x + y * y)[..., None]


def colour_key(symmetry: Symmetry) -> tuple[np.ndarray, list[tuple[int, ...]]]:
    """The sector as (3, rows, columns), NaN outside, and each corner's row, column, u, v, w."""
    sector = _sector(symmetry.laue)
    corners = sector.corners[:, :2] / (1 + sector.corners[:, 2:])
    grid = np.mgrid[-1:1:201j, -1:1:201j].reshape(2, -1)
    inside = grid.T[(from_stereographic(*grid) @ sector.normals.T).min(axis=1) >= -1e-9]
    low, high = (f(np.concatenate([inside, corners]), axis=0) for f in (np.min, np.max))
    pixel = (high - low).max() / (_KEY_PIXELS - 1)
    columns, rows = np.rint((high - low) / pixel).astype(int) + 1
    down, right = np.indices((rows, columns)).reshape(2, -1)
    directions = from_stereographic(low[0] + right * pixel, high[1] - down * pixel)
    colours = _colours_in_sector(symmetry.laue, directions)
    colours[(directions @ sector.normals.T).min(axis=1) < -pixel] = np.nan
    labels = [
        (round((high[1] - y) / pixel), round((x - low[0]) / pixel), *_indices(symmetry, corner))
        for (x, y), corner in zip(corners, sector.corners, strict=True)
    ]
    return colours.T.reshape(3, rows, columns).astype(np.float32), labels


def _indices(symmetry: Symmetry, direction: np.ndarray) -> list[int]:
    """The small whole [uvw] nearest to a direction in standard axes."""
    uvw = direction @ symmetry.standard @ np.linalg.inv(symmetry.cell)
    multiples = np.arange(1, 7)[:, None] * uvw / abs(uvw).max()
    misses = abs(multiples - np.rint(multiples)).max(axis=1).round(2)
    return [int(index) for index in np.rint(multiples[misses.argmin()])]
