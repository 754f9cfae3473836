"""Seeded faults of a stream, whatever its protocol."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, Self

from stream4d.model.errors import InputError

_CHANCES = ("drop", "repeat", "reorder", "late", "nan", "inf")
_SWITCHES = {"true": True, "false": False, "1": True, "0": False, "": True}


@dataclass(frozen=True, kw_only=True)
class Faults:
    """What goes wrong in each scan. The default is nothing.

    Which frames are hit depends on the seed and the scan's number, not on the batch size.

    Attributes
    ----------
    drop, repeat
        Chance that a frame is never sent, or is sent twice.
    reorder
        Chance that a frame is held back, and sent up to 64 frames later.
    late
        Chance that a frame is sent only after all the others.
    nan, inf
        Chance that a frame has one pixel that is NaN, or infinite. Frames are sent as floats.
    no_start, no_end
        Leave that message out.
    strays
        Frames of the previous scan, sent just after the start.
    surplus
        Frames sent beyond the scan's last.
    junk
        Malformed messages, spread over the scan.
    stop_after
        Fall silent, with no end, after this many frames.
    restart_after
        After this many frames of the first scan, close the port, bind it again and start afresh.
    """

    seed: int = 0
    drop: float = 0.0
    repeat: float = 0.0
    reorder: float = 0.0
    late: float = 0.0
    nan: float = 0.0
    inf: float = 0.0
    no_start: bool = False
    no_end: bool = False
    strays: int = 0
    surplus: int = 0
    junk: int = 0
    stop_after: int | None = None
    restart_after: int | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name in _CHANCES and not 0 <= value <= 1:
                raise InputError(f"the fault {field.name} is a chance from 0 to 1, not {value}")
            if value is not None and value < 0:
                raise InputError(f"the fault {field.name} must not be negative")

    @classmethod
    def parse(cls, options: Iterable[str]) -> Self:
        """From strings such as `drop=0.01`, `junk=5` or `no_end`."""
        types = {field.name: field.type for field in fields(cls)}
        values: dict[str, Any] = {}
        for option in options:
            key, _, text = (part.strip() for part in option.partition("="))
            key = key.replace("-", "_")
            if key not in types:
                raise InputError(f"unknown fault {key!r}: choose from {', '.join(types)}")
            if types[key] is bool:
                if text.lower() not in _SWITCHES:
                    raise InputError(f"the fault {key} is true or false, not {text!r}")
                values[key] = _SWITCHES[text.lower()]
                continue
            try:
                values[key] = float(text) if key in _CHANCES else int(text)
            except ValueError:
                kind = "a chance from 0 to 1" if key in _CHANCES else "a whole number"
                raise InputError(f"the fault {key} needs {kind}, not {text!r}") from None
        return cls(**values)
