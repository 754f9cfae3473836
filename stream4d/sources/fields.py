"""Checks on the fields of a message, which may hold anything at all."""

import reprlib
from collections.abc import Mapping
from typing import Any

from stream4d.formats.plain import plain
from stream4d.model.errors import InputError
from stream4d.model.events import Rejected

METADATA_GROUPS = ("microscope", "sample", "user", "comments")


class BadMessage(InputError):
    """A message that is skipped. `kind` is the fixed phrase under which it is counted."""

    def __init__(self, kind: str, detail: str) -> None:
        super().__init__(detail)
        self.kind = kind


def rejected(error: InputError, messages: int = 1) -> Rejected:
    kind = error.kind if isinstance(error, BadMessage) else "malformed message"
    return Rejected(kind, str(error), messages)


def brief(value: object) -> str:
    """A value from the wire, short and printable enough for a log."""
    return reprlib.repr(value if isinstance(value, str | bytes) else plain(value))


def whole_number(value: object, name: str, *, least: int = 0) -> int:
    if type(value) is not int or not least <= value < 2**63:
        raise InputError(f"{name} must be a whole number from {least}, not {brief(value)}")
    return value


def shape_of(value: object, name: str) -> tuple[int, int]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{name} must be two whole numbers, not {brief(value)}")
    return whole_number(value[0], name, least=1), whole_number(value[1], name, least=1)


def map_of(value: object, name: str) -> Mapping[Any, Any]:
    """An optional map: None stands for an empty one."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a map, not {brief(value)}")
    return value


def metadata_groups(value: object) -> tuple[dict[str, dict[str, Any]], tuple[str, ...]]:
    """The usable metadata groups, and a warning for each that is not. No scan is lost to them."""
    if not isinstance(value, Mapping):
        return {}, () if value is None else ("the stream's metadata is not a map: ignored",)
    given = {name: value[name] for name in METADATA_GROUPS if value.get(name) is not None}
    groups = {name: plain(group) for name, group in given.items() if isinstance(group, Mapping)}
    ignored = [name for name in given if name not in groups]
    return groups, tuple(f"the stream's metadata.{name} is not a map: ignored" for name in ignored)
