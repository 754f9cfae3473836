"""Values as people type them: `256x256`, `2 nm`, or a stage's name without brackets."""

import re
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

from stream4d.model.calibration import wavelength
from stream4d.model.units import unit_kind


class Quantity(NamedTuple):
    """A setting's unit, a value as it might be typed, and the sizes that a microscope can have."""

    unit: str
    example: str = ""
    low: float = 0.0
    high: float = float("inf")


# The ranges are wide: they are to catch V for kV, rad for mrad or m for Å.
QUANTITIES = {
    "scan.step": Quantity("Å", "2nm", 0.01, 1e6),
    "scan.field_of_view": Quantity("Å", "50nm", 0.5, 1e8),
    "scan.timeout": Quantity("s"),
    "beam.voltage_kv": Quantity("kV", "200kV", 0.5, 3500),
    "beam.semiangle_mrad": Quantity("mrad", "25mrad", 0.04, 300),
    "beam.defocus": Quantity("Å", "15nm", 1e-3, 1e8),
    "beam.origin": Quantity("px", "64,64"),
    "probe.radius": Quantity("px", "6.5"),
    "disks.min_spacing": Quantity("px", "8"),
    "calibration.q_pixel_size": Quantity("Å⁻¹", "0.1/nm", 1e-6, 0.99),
    "strain.max_strain": Quantity("fraction", "10%"),
    "rdf.density": Quantity("atoms per Å³", "0.066"),
    "rdf.q_range": Quantity("Å⁻¹", "0.2,1.8"),
    "dpc.low_pass": Quantity("Å⁻¹", "1.5"),
    "dpc.high_pass": Quantity("Å⁻¹", "0.05"),
    "ssb.astigmatism": Quantity("Å", "2nm", 1e-3, 1e6),
    "stage_timeout": Quantity("s"),
}
_ENDINGS = {"_deg": Quantity("deg", "30deg", 0, 720), "_mrad": Quantity("mrad", "5mrad")}
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)")
# The x of "px" is none, and a space separates only before a number that does not begin "1/nm".
_SEPARATOR = re.compile(r"\s*(?:[,;×]|(?<![pi])x|\*(?=\s*\d))\s*|\s+(?=[-+.]?\d)(?!1\s*/)", re.I)


def quantity(key: str) -> Quantity | None:
    by_ending = (known for ending, known in _ENDINGS.items() if key.endswith(ending))
    return QUANTITIES.get(key) or next(by_ending, None)


def from_typed(key: str, annotation: Any, value: Any, voltage_kv: Any = None) -> Any:
    """`value` in the form and unit of its setting. What is not understood is left as it is.

    Raises `ValueError` for text that is ambiguous or in the wrong kind of unit.
    """
    forms = list(_forms(annotation))
    numeric = int in forms or float in forms
    several = any(typing.get_origin(form) is tuple for form in forms)
    if isinstance(value, list | tuple) and several:
        return [_number(key, item, voltage_kv) if isinstance(item, str) else item for item in value]
    if not isinstance(value, str):
        return value
    text = value.strip().replace("−", "-")
    if text.lower() in (form for form in forms if isinstance(form, str)):
        return text.lower()
    if list[str] in forms and text:
        return re.findall(r"[^\s,;\[\]()'\"]+", text)
    if str in forms or Path in forms or not (numeric or several):
        return value
    if numeric and re.fullmatch(r"[-+]?\d+,\d+[^\d,.]*", text):
        pair = ", or a pair as [3, 4]" if several else ""
        raise ValueError(f"write a decimal point, not a comma{pair}")
    parts = _SEPARATOR.split(re.sub(r"^[(\[]\s*|\s*[)\]](?=[^)\]]*$)", "", text))
    if len(parts) == 1:
        return _number(key, parts[0], voltage_kv)
    last = _NUMBER.fullmatch(parts[-1])
    if not several or not last:
        return value
    return [_number(key, part, voltage_kv, default_unit=last[2]) for part in parts]


def _forms(annotation: Any) -> Iterator[Any]:
    """The types and literal values that a setting takes."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Literal:
        yield from arguments
    elif origin is typing.Annotated:
        yield from _forms(arguments[0])
    elif origin in (None, tuple, list, dict):
        yield annotation
    else:
        for argument in arguments:
            yield from _forms(argument)


def _number(key: str, text: str, voltage_kv: Any, default_unit: str = "") -> Any:
    match = _NUMBER.fullmatch(text.strip())
    if not match:
        return text
    digits, unit = match[1], match[2] or default_unit
    number = int(digits) if digits.lstrip("+-").isdigit() else float(digits)
    if not unit:
        return number
    known = quantity(key)
    kind, factor = unit_kind(unit)
    own_kind, own_factor = unit_kind(known.unit if known else "")
    if known and known.unit == "fraction":
        own_kind = "fraction"
    if (kind, own_kind) == ("angle", "reciprocal"):
        if not isinstance(voltage_kv, int | float) or voltage_kv <= 0:
            raise ValueError("an angle needs beam.voltage_kv to be given with it")
        kind, factor = own_kind, factor / wavelength(voltage_kv)
    if kind != own_kind or kind == "other":
        if known is None:
            raise ValueError(f"it takes no unit or other text, such as {unit!r}")
        raise ValueError(f"{unit!r} cannot be turned into {known.unit}")
    # Rounded, so that 0.07 nm is 0.7 Å to the last digit.
    return number if factor == own_factor else float(f"{number * factor / own_factor:.14g}")


def out_of_range(key: str, value: Any) -> str:
    """A warning if a value is far from anything physical, which suggests another unit."""
    known = quantity(key)
    if known is None or value is None:
        return ""
    sizes = [abs(item) for item in (value if isinstance(value, tuple) else [value])]
    if all(not size or known.low <= size <= known.high for size in sizes):
        return ""
    return (
        f"{key} = {value} is taken in {known.unit}, and is far outside the usual {known.low:g} to "
        f"{known.high:g}: check its unit (for example {key}={known.example})"
    )
