"""The settings that can be typed, and what a viewer has typed and not yet applied."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

from stream4d.model.errors import InputError
from stream4d.model.settings.layers import (
    example,
    names_file,
    range_warnings,
    setting_fields,
    validate,
)
from stream4d_dashboard.figures.looks import spoken


@dataclass(frozen=True)
class Entry:
    """A setting's place in a form. `units` are those of a bare number."""

    label: str
    units: str = ""


ENTRIES = {
    "record.name": Entry("File name"),
    "record.sample": Entry("Sample"),
    "record.note": Entry("Note"),
    "scan.shape": Entry("Scan shape", "rows × columns"),
    "scan.flyback": Entry("Flyback", "frames a row"),
    "scan.step": Entry("Step", "Å"),
    "scan.field_of_view": Entry("or field of view", "Å across"),
    "beam.voltage_kv": Entry("Voltage", "kV"),
    "beam.semiangle_mrad": Entry("Semiangle", "mrad"),
    "calibration.q_pixel_size": Entry("Pixel size", "Å⁻¹"),
    "beam.origin": Entry("Origin", "x, y in px"),
}
_RIVALS = {"scan.step": "scan.field_of_view", "scan.field_of_view": "scan.step"}
_AS_RECORDED = ("record.", "detector.", "counting.", "file.", "scan.")
"""What no rerun can change, `scan.step` aside."""


class Form:
    """`edits`, `errors` and `doubts` go by dotted key. No text makes a setting automatic.

    Attributes
    ----------
    for_file
        Whether it is for the finished scan on the screen, not for the coming ones.
    refusal
        Why the edits as a whole were last refused.
    """

    def __init__(self) -> None:
        self.edits: dict[str, str] = {}
        self.errors: dict[str, str] = {}
        self.doubts: dict[str, str] = {}
        self.for_file, self.refusal = False, ""

    def edit(self, key: str, text: str) -> None:
        self.forget([key, _RIVALS.get(key, key)] if text.strip() else [key])
        self.edits[key] = text = text.strip()
        try:
            self.doubts[key] = " ".join(range_warnings(validate({key: text or None})))
        except InputError as error:
            self.errors[key] = str(error)

    def text(self, key: str, settings: Mapping[str, Any]) -> str:
        if self.edits.get(_RIVALS.get(key, "")):
            return ""
        return self.edits.get(key, as_text(value_of(settings, key), key))

    def changes(self, keys: Iterable[str]) -> dict[str, Any]:
        chosen = [key for key in keys if key in self.edits]
        for key in chosen:
            if key in self.errors:
                raise InputError(self.errors[key])
        return {key: self.edits[key] or None for key in chosen}

    def forget(self, keys: Iterable[str]) -> None:
        self.refusal = ""
        for key in list(keys):
            for texts in (self.edits, self.errors, self.doubts):
                texts.pop(key, None)

    @property
    def origin(self) -> tuple[float, float] | None:
        if not self.edits.get("beam.origin") or "beam.origin" in self.errors:
            return None
        return validate({"beam.origin": self.edits["beam.origin"]}).beam.origin


def entry_of(key: str) -> Entry:
    return ENTRIES.get(key) or Entry(spoken(key.rpartition(".")[2]), key)


@cache
def tip_of(key: str) -> str:
    return f"{key}, such as {example(key)}" if example(key) else key


def value_of(settings: Mapping[str, Any], key: str) -> Any:
    section, _, name = key.partition(".")
    return settings.get(section, {}).get(name) if name else settings.get(section)


def as_text(value: Any, key: str = "") -> str:
    """A value as it would be typed."""
    if isinstance(value, list | tuple):
        return ("x" if key == "scan.shape" else ", ").join(map(as_text, value))
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.6g}" if isinstance(value, float) else "" if value is None else str(value)


def asked_for(reason: str) -> list[str]:
    """The settings that a skipped stage names, as far as a finished scan can be given them."""
    named = dict.fromkeys(re.findall(r"\b[a-z_]+\.[a-z_]+\b", reason))
    return [key for key in named if key in _open_keys()]


@cache
def _open_keys() -> set[str]:
    keys = {key for key, field in setting_fields() if not names_file(field)}
    return {key for key in keys if not key.startswith(_AS_RECORDED)} | {"scan.step"}
