"""What a file says of its scan, in stream4d's units. Nonsense becomes a warning."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stream4d.model.calibration import wavelength
from stream4d.model.units import unit_kind

Axis = tuple[Any, Any]
"""The step along an axis, and its unit."""

_UNSTATED = ("", "_None_", "<undefined>")
_PLAUSIBLE = {
    "beam.voltage_kv": ("voltage", "kV", 0.5, 3500.0),
    "beam.semiangle_mrad": ("convergence semiangle", "mrad", 1e-3, 300.0),
    "scan.step": ("scan step", "Å", 1e-3, 1e6),
    "calibration.q_pixel_size": ("diffraction pixel size", "Å⁻¹", 1e-6, 0.99),
}


def number(value: Any) -> float:
    """A single number, however it is stored; NaN if it is none."""
    try:
        return float(np.asarray(value).item())
    except (TypeError, ValueError, OverflowError):
        return math.nan


def lookup(tree: Any, *keys: str) -> Any:
    """A value in nested mappings, or None."""
    for key in keys:
        tree = tree.get(key) if isinstance(tree, Mapping) else None
    return tree


@dataclass
class Clues:
    """Nested settings from a file. The first plausible value of each wins. None is passed over."""

    settings: dict[str, dict[str, Any]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def take(self, key: str, value: Any) -> None:
        """A value that is already in stream4d's units."""
        section, name = key.split(".")
        if value is None or name in self.settings.get(section, {}):
            return
        if key in _PLAUSIBLE:
            label, unit, low, high = _PLAUSIBLE[key]
            pair = key == "scan.step" and np.size(value) == 2
            given, values = value, [number(item) for item in (np.ravel(value) if pair else [value])]
            for value in values:
                if not low <= value <= high:
                    shown = repr(given)[:40] if math.isnan(value) else f"{value:g} {unit}"
                    self.warn(
                        f"the file's {label} of {shown} makes no sense and is ignored: set {key}"
                    )
                    return
            value = values if pair else values[0]
        self.settings.setdefault(section, {})[name] = value

    def voltage(self, value: Any) -> None:
        """In V or kV. Files disagree on which, and no microscope leaves doubt."""
        self.take("beam.voltage_kv", number(value) / 1000 if number(value) > 3500 else value)

    def step(self, axes: Sequence[Axis]) -> None:
        """From row to row, then from column to column."""
        self._spacing("scan.step", axes, {"length": 1.0})

    def pixel_size(self, axes: Sequence[Axis]) -> None:
        """Give the voltage first, for angles."""
        factors = {"reciprocal": 1.0}
        if voltage := lookup(self.settings, "beam", "voltage_kv"):
            factors["angle"] = 1 / wavelength(voltage)
        self._spacing("calibration.q_pixel_size", axes, factors)

    def named_values(self, values: Mapping[str, Any]) -> None:
        """Values that are stored beside the frames under stream4d's own names."""
        self.take("beam.voltage_kv", values.get("voltage_kv"))
        self.take("beam.semiangle_mrad", values.get("semiangle_mrad"))
        self.take("scan.step", values.get("scan_step"))
        self.take("calibration.q_pixel_size", values.get("q_pixel_size"))

    def _spacing(self, key: str, axes: Sequence[Axis], factors: Mapping[str, float]) -> None:
        label, our_unit, *_ = _PLAUSIBLE[key]
        if lookup(self.settings, *key.split(".")):
            return
        values = []
        for step, unit in axes:
            kind, factor = unit_kind(unit)
            if kind in factors and step is not None:
                values.append(number(step) * factor * factors[kind])
            elif kind != "none" and step is not None:
                cause = "needs a voltage" if kind == "angle" and "reciprocal" in factors else ""
                cause = cause or f"cannot be turned into {our_unit}"
                self.warn(f"the file's {label} is in {unit}, which {cause}: set {key}")
                return
            elif str(unit or "").strip("[] ") in _UNSTATED and number(step) % 1 > 1e-6:
                self.warn(f"the file's {label} of {number(step):g} has no unit: set {key}")
                return
        differ = len(values) == 2 and abs(values[0] - values[1]) > 0.01 * abs(values[0])
        if differ and key == "scan.step":
            self.take(key, values)
        elif differ:
            both = f"{values[0]:g} and {values[1]:g} {our_unit}"
            self.warn(f"the file's {label} differs by axis ({both}) and is ignored: set {key}")
        elif values:
            self.take(key, sum(values) / len(values))
