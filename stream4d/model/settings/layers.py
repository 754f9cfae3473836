"""Builds settings from their layers: defaults, then the stream or file, then the user."""

import difflib
import json
import typing
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, reduce
from pathlib import Path
from typing import Any

from pydantic import BaseModel, TypeAdapter, ValidationError

from stream4d.model.errors import InputError
from stream4d.model.settings import Settings
from stream4d.model.settings.typed import from_typed, out_of_range, quantity

Layer = Mapping[str, Any]
"""Some settings, by nested or dotted keys."""

DESCRIBED_SECTIONS = ("scan", "beam", "calibration")

_EXAMPLES = {
    "scan.shape": "256x256",
    "file.shape": "128x128",
    "file.dtype": "uint16",
    "file.axes": "qx,qy,x,y",
    "calibration.standard": "Au",
    "rdf.composition": "SiO2",
    "dectris.api": "http://localhost:80",
    "record.sample": "SrTiO3",
    "record.note": "annealed",
    "analyses": "strain,dpc",
    "detectors": '{ring={shape="annulus",inner=20,outer=40}}',
    "crystals": '{gold="Au"}',
    "plugins": "{mine={level=1}}",
}
_ANY_VALUES = (1, 0.5, True, [1, 2], [0, 8, 0, 8], [[10, 0], [0, 10]])


def merge(*layers: Layer) -> dict[str, Any]:
    """One nested dict in which later layers win. None takes a value back to its default."""
    return _merge(*(_in_lower_case(layer) for layer in layers))


def _in_lower_case(layer: Layer, place: tuple[str, ...] = ()) -> dict[str, Any]:
    """Keys may be in any case, but the names that users give keep theirs."""
    spelled: dict[str, Any] = {}
    for key, value in layer.items():
        path = place
        for name in str(key).split("."):
            path += (name.lower() if _is_own_key((*path, name.lower())) else name,)
        value = _in_lower_case(value, path) if isinstance(value, Mapping) else value
        key = ".".join(path[len(place) :])
        both_tables = isinstance(value, dict) and isinstance(spelled.get(key), dict)
        spelled[key] = spelled[key] | value if both_tables else value
    return spelled


def _is_own_key(path: tuple[str, ...]) -> bool:
    if path[0] == "detectors" and len(path) == 3:
        return True
    return path[0] in Settings.model_fields if len(path) == 1 else ".".join(path) in _fields()


def _merge(*layers: Layer) -> dict[str, Any]:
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
                merged[name] = _merge({} if fresh else merged[name], value)
            else:
                merged[name] = value.tolist() if hasattr(value, "tolist") else value
    return merged


def _changes_shape(earlier: Layer, later: Layer) -> bool:
    before, after = earlier.get("shape"), later.get("shape")
    return isinstance(before, str) and isinstance(after, str) and before != after


def validate(*layers: Layer) -> Settings:
    """Settings from layers, or an InputError that names the first bad key."""
    try:
        return Settings.model_validate(_understood(merge(*layers)))
    except ValidationError as error:
        raise InputError(_explain(error)) from None


def _understood(values: dict[str, Any]) -> dict[str, Any]:
    """Merged values, with typed text turned into numbers in the settings' own units."""
    voltage = None
    for key, field in _fields().items():
        section, _, name = key.rpartition(".")
        holder = values.get(section) if section else values
        if isinstance(holder, dict) and name in holder:
            try:
                holder[name] = from_typed(key, field.annotation, holder[name], voltage)
            except ValueError as error:
                raise InputError(_refusal(key, holder[name], str(error))) from None
            # The beam comes before every setting that may be given as an angle.
            voltage = holder[name] if key == "beam.voltage_kv" else voltage
    return values


def range_warnings(settings: Settings) -> list[str]:
    """A warning for each value that is far outside its physical range."""
    values = ((key, reduce(getattr, key.split("."), settings)) for key in _fields())
    return [warning for key, value in values if (warning := out_of_range(key, value))]


def accept_described(described: Layer) -> tuple[dict[str, Any], list[str]]:
    """The values of a stream or file that may be used, and a warning for each of the others."""
    accepted: dict[str, Any] = {}
    warnings = []
    fields = _fields()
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


@cache
def _fields() -> dict[str, Any]:
    return dict(setting_fields())


def example(key: str) -> str:
    """A value that the setting takes, as typed after `key=`. Empty if none is known."""
    field, known = _fields().get(key), quantity(key)
    if given := _EXAMPLES.get(key) or (known and known.example):
        return given
    if field is None:
        return ""
    if names_file(field):
        return "path/to/file"
    adapter = TypeAdapter(field.rebuild_annotation())
    choices = [part for option in typing.get_args(field.annotation) for part in _words(option)]
    for value in filter(lambda value: value is not None, (field.default, *choices, *_ANY_VALUES)):
        with suppress(ValidationError):
            value = adapter.validate_python(value)
            return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
    return "name" if str in typing.get_args(field.annotation) else ""


def _words(annotation: Any) -> list[str]:
    return [word for word in typing.get_args(annotation) if isinstance(word, str)]


def names_file(field: Any) -> bool:
    return Path in (field.annotation, *typing.get_args(field.annotation))


def named_files(settings: Settings) -> dict[str, Path]:
    """The files that the settings name, by dotted key."""
    sections = dict(settings) | {f"detectors.{name}": d for name, d in settings.detectors.items()}
    files = {
        f"{prefix}.{name}": value
        for prefix, section in sections.items()
        if isinstance(section, BaseModel)
        for name, value in section
        if isinstance(value, Path)
    }
    crystals = settings.crystals.items()
    return files | {f"crystals.{name}": cif for name, cif in crystals if isinstance(cif, Path)}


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
    if place[:1] == ["crystals"]:
        key = ".".join(place[:2])
    elif place[:1] != ["detectors"]:
        key = next((name for name in known if f"{key}.".startswith(f"{name}.")), key)
    reasons = dict.fromkeys(
        p["msg"].removeprefix("Value error, ").removeprefix("Input ")
        for p in problems
        if p["loc"][: key.count(".") + 1] == first["loc"][: key.count(".") + 1]
    )
    return _refusal(key, given, " or ".join(reasons))


def _refusal(key: str, given: Any, cause: str) -> str:
    shown = key if key in _fields() else key.partition(".")[0]
    form = f" (for example {shown}={example(shown)})" if example(shown) else ""
    return f"setting {key} = {given!r:.80}: {cause}{form}"
