"""Pole figures."""

import numpy as np
from scipy import ndimage

from stream4d.analysis.orientation.colours import from_stereographic
from stream4d.analysis.orientation.symmetry import Symmetry

_SIDE = 129
# Pixels: about 3° at the centre, the error of a match.
_SMOOTHING = 1.7
_MARGIN = 8
_MOST_POSITIONS = 20_000


def pole_figures(
    symmetry: Symmetry, turns: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Stereographic figures in multiples of a random texture, x down and y right; their names."""
    if len(turns) > _MOST_POSITIONS:
        some = np.random.default_rng(0).permutation(len(turns))[:_MOST_POSITIONS]
        turns, weights = turns[some], weights[some]
    half = _SIDE // 2
    edges = (np.arange(_SIDE + 2 * _MARGIN + 1) - 0.5 - half - _MARGIN) / half
    x, y = (np.indices((_SIDE, _SIDE)) - half) / half
    # A pixel's share of the hemisphere.
    area = (1 + from_stereographic(x, y)[..., 2]) ** 2 / (2 * np.pi * half**2)
    figures, families = [], _families(symmetry)
    for normal in families.values():
        poles = np.einsum(
            "nij,sj->ins", turns, symmetry.rotations @ normal / np.linalg.norm(normal)
        )
        shares = np.tile(np.repeat(weights, len(symmetry.rotations)), 2)
        # Poles just below the equator are kept, so that smoothing does not dim the rim.
        px, py, pz = np.concatenate([poles.reshape(3, -1), -poles.reshape(3, -1)], axis=1)
        lift = np.maximum(1 + pz, 1e-6)
        counts = np.histogram2d(px / lift, py / lift, (edges, edges), weights=shares)[0]
        smooth = ndimage.gaussian_filter(counts, _SMOOTHING)[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
        figures.append(np.where(np.hypot(x, y) <= 1, smooth / (area * shares.sum() / 2), np.nan))
    return np.array(figures, np.float32), tuple(families)


def _families(symmetry: Symmetry) -> dict[str, np.ndarray]:
    if symmetry.laue in ("m-3", "m-3m"):
        names, axes = ("100", "110", "111"), symmetry.standard
    else:
        uniaxial = len(symmetry.rotations) > 2 and symmetry.laue != "mmm"
        names = ("001", "100", "110") if uniaxial else ("100", "010", "001")
        axes = np.linalg.inv(symmetry.cell).T
    return {f"{{{name}}}": np.array(list(name), float) @ axes for name in names}
