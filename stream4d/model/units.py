"""Units as files and people spell them."""

import math
import re
import unicodedata
from typing import Any


def _spellings(factors: dict[str, float]) -> dict[str, float]:
    return {name: factor for names, factor in factors.items() for name in names.split()}


_ANGSTROMS = _spellings(
    {
        "a å ang angst angstrom ångström ångstrom angström angstroem": 1.0,
        "pm picometer picometre": 0.01,
        "nm nanometer nanometre": 10.0,
        "um μm micron micrometer micrometre": 1e4,
        "mm millimeter millimetre": 1e7,
        "cm": 1e8,
        "m meter metre": 1e10,
    }
)
_OTHERS = {
    "angle": _spellings(
        {
            "rad radian 2thrad": 1.0,
            "mrad milliradian 2thmrad": 1e-3,
            "urad μrad microradian": 1e-6,
            "deg degree ° 2thdeg": math.pi / 180,
        }
    ),
    "voltage": _spellings({"kv kev kilovolt": 1.0, "v ev volt": 1e-3}),
    "time": _spellings({"s sec second": 1.0, "ms": 1e-3, "min minute": 60.0, "h hour": 3600.0}),
    "fraction": {"%": 0.01},
}
_NO_UNIT = {"", "1", "none", "_none_", "<undefined>", "unknown", "index", "a.u.", "arb"}
_PIXELS = {"px", "pix", "pixel"}
# What is left of µ and Å in text that was written in one encoding and read in another.
_GARBLED = {"\\u00B5": "µ", "\\xb5": "µ", "\\xc5": "Å", "Âµ": "µ", "Ã…": "Å"}


def unit_kind(unit: Any) -> tuple[str, float]:
    """What a unit measures, and the factor to the unit in brackets.

    The kinds are `length` (Å), `reciprocal` (Å⁻¹, with q = 1/d), `angle` (rad), `voltage` (kV),
    `time` (s), `fraction`, `none` and `other`.
    """
    text = str(unit)
    for garbled, letter in _GARBLED.items():
        text = text.replace(garbled, letter)
    text = unicodedata.normalize("NFKC", text).lower().replace("−", "-")
    bare = text.strip("[] ")
    if bare in _NO_UNIT or bare.removesuffix("s") in _PIXELS:
        return "none", 1.0
    # pyxem and pyFAI write k for 1/d, and q for 2π/d.
    symbol, text = (bare[0], bare[2:]) if bare[:2] in ("k_", "q_") else ("", text)
    text = re.sub(r"[\s\[\]{}$\\_().]|mathrm", "", text).replace("aa", "a")
    text = re.sub(r"(/|per)(px|pix|pixel)$", "", text)
    base, reciprocal = re.subn(r"^(1?/|inverse|inv|reciprocal|recip|per)|(\^|\*\*)?-1$", "", text)
    base = base.removesuffix("s") if len(base) > 3 else base
    if base in _ANGSTROMS and reciprocal:
        return "reciprocal", 1 / _ANGSTROMS[base] / (math.tau if symbol == "q" else 1)
    for kind, factors in {"length": _ANGSTROMS, **_OTHERS}.items():
        if base in factors and not reciprocal:
            return kind, factors[base]
    return "other", 1.0
