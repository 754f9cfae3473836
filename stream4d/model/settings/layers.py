"""Builds settings from their layers: defaults, then the stream or file, then the user."""

import difflib
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from stream4d.model.errors import InputError
from stream4d.model.settings import Settings

Layer = Mapping[str, Any]
"""Some settings, by nested or dotted keys."""

DESCRIBED_SECTIONS = ("scan", "beam", "calibration")


def merge(*layers: Layer) -> dict[str, Any]:
    """One nested dict in which later layers win. None takes a value back to its default."""
    merged: dict[str, Any] = {}
    for layer in layers:
        for key, value in layer.items():
            name, _, rest = str(key).partition(".")
            value = {rest: value} if rest else value
            if value is None:
                merged.pop(name, None)
            elif isinstance(value, Mapping):
                earlier = merged.get(name)
                # A virtual detector of another shape has other keys, so it starts afresh.
                fresh = not isinstance(earlier, dict) or _changes_shape(earlier, value)
                merged[name] = merge({} if fresh else merged[name], value)
            else:
                merged[name] = value.tolist() if hasattr(value, "tolist") else value
    return merged


def _changes_shape(earlier: Layer, later: Layer) -> bool:
    before, after = earlier.get("shape"), later.get("shape")
    return isinstance(before, str) and isinstance(after, str) and before != after


def validate(*layers: Layer) -> Settings:
    """Settings from layers, or an InputError that names the first bad key."""
    try:
        return Settings.model_validate(merge(*layers))
    except ValidationError as error:
        raise InputError(_explain(error)) from None


def accept_described(described: Layer) -> tuple[dict[str, Any], list[str]]:
    """The values of a stream or file that may be used, and a warning for each of the others."""
    accepted: dict[str, Any] = {}
    warnings = []
    fields = dict(setting_fields())
    for section, values in described.items():
        pairs = values.items() if isinstance(values, Mapping) else [(None, values)]
        for name, value in pairs:
            key = str(section) if name is None else f"{section}.{name}"
            if value is None or key not in fields:
                continue
            if key.partition(".")[0] not in DESCRIBED_SECTIONS or names_file(fields[key]):
                warnings.append(f"{key} was ignored: a stream or file may not set it")
                continue
            try:
                validate({key: value})
                accepted[key] = value
            except InputError as error:
                warnings.append(f"a value from the stream or file was ignored: {error}")
    return merge(accepted), warnings


def setting_fields(
    model: type[BaseModel] = Settings, prefix: str = ""
) -> Iterator[tuple[str, Any]]:
    """Every dotted key with its pydantic field."""
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from setting_fields(field.annotation, f"{prefix}{name}.")
        else:
            yield prefix + name, field


def names_file(field: Any) -> bool:
    return Path in (field.annotation, *typing.get_args(field.annotation))


def named_files(settings: Settings) -> dict[str, Path]:
    """The files that the settings name, by dotted key."""
    sections = dict(settings) | {f"detectors.{name}": d for name, d in settings.detectors.items()}
    return {
        f"{prefix}.{name}": value
        for prefix, section in sections.items()
        if isinstance(section, BaseModel)
        for name, value in section
        if isinstance(value, Path)
    }


def suggestion(word: str, known: list[str]) -> str:
    """A hint at the known word that was probably meant, or nothing."""
    same_ending = [name for name in known if name.endswith("." + word.rpartition(".")[2])]
    close = difflib.get_close_matches(word, known, n=1, cutoff=0.8) or same_ending
    close = close or difflib.get_close_matches(word, known, n=1)
    return f"; did you mean {close[0]}?" if close else ""


def _explain(error: ValidationError) -> str:
    problems = error.errors()
    first = next((p for p in problems if p["type"] == "extra_forbidden"), problems[0])
    known = [key for key, _ in setting_fields()]
    place, given = [str(part) for part in first["loc"]], first["input"]
    if place[:1] == ["detectors"]:
        del place[2:3]  # pydantic puts the detector's shape here
    key = ".".join(place)
    if first["type"] == "extra_forbidden":
        if isinstance(given, Mapping) and given:
            key += f".{next(iter(given))}"
        return f"unknown setting {key}{'' if place[0] == 'detectors' else suggestion(key, known)}"
    if place[:1] != ["detectors"]:
        key = next((name for name in known if f"{key}.".startswith(f"{name}.")), key)
    reasons = dict.fromkeys(
        p["msg"].removeprefix("Value error, ").removeprefix("Input ")
        for p in problems
        if p["loc"][: key.count(".") + 1] == first["loc"][: key.count(".") + 1]
    )
    hint = ""
    if isinstance(given, str) and given.replace(",", "", 1).lstrip("-").isdigit() and "," in given:
        hint = " (write a decimal point, not a comma; a pair is written [3, 4])"
    return f"setting {key} = {given!r:.80}: {' or '.join(reasons)}{hint}"
