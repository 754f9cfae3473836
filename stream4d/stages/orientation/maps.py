"""The pictures of orientations, which a live scan and a finished one share."""

from functools import lru_cache

import numpy as np

from stream4d.analysis.orientation.colours import colour_key, ipf_colours
from stream4d.analysis.orientation.library import Library
from stream4d.analysis.orientation.symmetry import symmetry_of
from stream4d.model.data import PointList, RealSlice, Result

RGB = ("red", "green", "blue")
_CORNER_DTYPE = np.dtype([(name, "<i4") for name in ("phase", "row", "col", "u", "v", "w")])


def colours_of(library: Library, matches: np.ndarray) -> np.ndarray:
    """(axes x, y and z; red, green and blue; positions). NaN where unindexed."""
    colours = np.full((3, 3, len(matches)), np.nan, np.float32)
    for phase, crystal in enumerate(library.crystals):
        own = np.flatnonzero(matches["phase"][:, 0] == phase)
        # An orientation's rows are the scan's axes in the crystal.
        directions = matches["turn"][own, 0].reshape(-1, 3).astype(float)
        found = ipf_colours(symmetry_of(crystal), directions)
        colours[:, :, own] = found.reshape(-1, 3, 3).transpose(1, 2, 0)
    return colours


def colour_maps(
    matches: np.ndarray, colours: np.ndarray, measured: np.ndarray
) -> dict[str, Result]:
    """`measured` is a mask over the scan. Outside it, the confidence is NaN rather than zero."""
    shape = measured.shape
    confidence = np.where(measured, matches["confidence"][:, 0].reshape(shape), np.nan)
    return {
        **{
            f"orientation_ipf_{axis}": RealSlice(own.reshape(3, *shape).copy(), labels=RGB)
            for axis, own in zip("zxy", colours[[2, 0, 1]], strict=True)
        },
        "orientation_phase": RealSlice(matches["phase"][:, 0].reshape(shape).astype(np.int32)),
        "orientation_confidence": RealSlice(confidence),
    }


@lru_cache(maxsize=4)
def colour_keys(library: Library, names: tuple[str, ...]) -> dict[str, Result]:
    results: dict[str, Result] = {}
    corners = []
    for phase, (name, crystal) in enumerate(zip(names, library.crystals, strict=True)):
        picture, labels = colour_key(symmetry_of(crystal))
        results[f"orientation_key_{name}"] = RealSlice(picture, labels=RGB)
        corners += [(phase, *label) for label in labels]
    return results | {"orientation_key_corners": PointList(np.array(corners, _CORNER_DTYPE))}
