"""Inverse-pole-figure maps: their colours, dimmed where unsure, and their colour keys."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from stream4d.model.data import RealSlice, Result
from stream4d_dashboard.figures.kinds import ColourKey, Picture
from stream4d_dashboard.scene import Scene

KEY_PREFIX, CORNERS = "orientation_key_", "orientation_key_corners"
_UNSURE, _SURE = 0.3, 0.9
"""The confidences at which a position has none of its colour, and all of it."""
_UNSURE_GREY = 0.2
"""Dark, since the middle of a key is white."""
_EVEN_ODDS = 0.5
_OTHER_PHASE, _MOST_DEGREES = 180, 100.0
"""What marks a boundary between phases, and the top of the scale: hexagonal angles reach 94°."""
_KEY_PIXELS = 64


def is_rgb(result: Result) -> bool:
    channels = ("red", "green", "blue")
    return isinstance(result, RealSlice) and result.labels == channels and len(result.data) == 3


def colour_codes(name: str, results: Mapping[str, Result]) -> np.ndarray:
    """An RGB result as one number a pixel, red in the lowest byte. NaN where it is empty."""
    rgb, confidence = results[name].data, results.get("orientation_confidence")
    if name.startswith("orientation_ipf_") and confidence and confidence.data.shape == rgb[0].shape:
        share = np.interp(np.nan_to_num(confidence.data), (_UNSURE, _SURE), (0, 1))
        rgb = share * rgb + (1 - share) * _UNSURE_GREY
    red, green, blue = np.round(255 * np.clip(rgb.astype(float), 0, 1))
    return np.asarray(red + 256 * green + 256**2 * blue)


def qualified(picture: Picture, results: Mapping[str, Result]) -> Picture:
    """A phase map gives no colour to a position whose match is more likely wrong than right."""
    confidence = results.get("orientation_confidence")
    if picture.key == "orientation_boundaries" and (picture.data == _OTHER_PHASE).any():
        return replace(picture, note="brightest between phases", limits=(0.0, _MOST_DEGREES))
    if picture.key != "orientation_phase" or not confidence:
        return picture
    data = np.where(confidence.data < _EVEN_ODDS, -1, picture.data)
    return replace(picture, data=data, note=unsure_note(picture))


def unsure_note(picture: Picture) -> str:
    return ", ".join(filter(None, [picture.note, "grey where unsure"]))


def phase_names(scene: Scene) -> tuple[str, ...]:
    stage = scene.stages.get("orientation")
    found = numbered(stage.values) if stage else ()
    return found or tuple(scene.settings.get("crystals", ()))


def numbered(values: Mapping[str, object]) -> tuple[str, ...]:
    """A stage's values `phase_0`, `phase_1` and so on."""
    named = (text for key, text in values.items() if key.startswith("phase_") and key[6:].isdigit())
    return tuple(map(str, named))


def colour_keys(scene: Scene) -> tuple[ColourKey, ...]:
    """One for each phase; phases whose keys are alike share one."""
    keys: dict[bytes, ColourKey] = {}
    corners = scene.results[CORNERS].data if CORNERS in scene.results else ()
    for number, phase in enumerate(phase_names(scene)):
        if (name := KEY_PREFIX + phase) not in scene.results:
            continue
        codes = colour_codes(name, scene.results)
        (rows, cols), step = codes.shape, -(-max(codes.shape) // _KEY_PIXELS)
        labels = tuple(
            ((corner["row"] + 0.5) / rows, (corner["col"] + 0.5) / cols, miller(corner, "uvw"))
            for corner in corners
            if corner["phase"] == number
        )
        alike = keys.get(look := codes.tobytes() + repr(labels).encode())
        names = f"{alike.name}, {phase}" if alike else phase
        keys[look] = ColourKey(names, codes[::step, ::step], labels)
    return tuple(keys.values())


def verdict_at(scene: Scene, row: int, col: int) -> str:
    """A position's phase and confidence; nothing from maps that have been thinned."""
    maps = [scene.results.get(f"orientation_{name}") for name in ("phase", "confidence")]
    values = [m.data[row, col] for m in maps if m and m.data.shape == scene.scan_shape]
    if len(values) < len(maps):
        return ""
    names, (phase, confidence) = phase_names(scene), values
    if not 0 <= phase < len(names):
        return "not indexed"
    return f"{names[int(phase)]}, confidence {confidence:.2f}"


def miller(row: np.void, fields: str) -> str:
    """Indices side by side; spaced where they would run together. A bar over a 1 reads as a T."""
    texts = [str(int(row[field])).replace("-", "−") for field in fields]
    return (" " if max(map(len, texts)) > 1 else "").join(texts)
