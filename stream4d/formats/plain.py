"""Metadata of any shape or size, reduced to what JSON and HDF5 can hold."""

import math
import numbers
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np
from cbor2 import CBORTag

MAX_DEPTH = 24
MAX_TEXT = 2**20
MAX_ARRAY = 4096
BUDGET = 2**24
"""Roughly how many characters one value may take, with all that it contains."""

LEFT_OUT = "<left out: too large>"


def plain(value: Any, *, finite: bool = False) -> Any:
    """`value` as nested dicts, lists, text, numbers, booleans and None. Never fails.

    Whatever is too long, too deep or circular is replaced by a note that says so. With
    `finite`, NaN and infinities become None, as strict JSON needs.
    """
    return _Reducer(finite).reduce(value, 0)


def safe_text(text: str) -> str:
    """Text without the NULs and lone surrogates that HDF5 refuses."""
    return text.replace("\0", "\ufffd").encode("utf-8", "replace").decode()


class _Reducer:
    def __init__(self, finite: bool) -> None:
        self.budget, self.finite = BUDGET, finite

    def reduce(self, value: Any, depth: int) -> Any:
        self.budget -= 64
        if depth > MAX_DEPTH:
            return LEFT_OUT
        if isinstance(value, np.ndarray | np.generic):
            if value.size > MAX_ARRAY:
                return f"<array of {value.dtype}, shape {value.shape}>"
            value = value.tolist()
        if value is None or isinstance(value, bool):
            return value
        if isinstance(value, numbers.Integral):
            return int(value) if -(2**63) <= int(value) < 2**64 else LEFT_OUT
        if isinstance(value, float | np.floating):
            return None if self.finite and not math.isfinite(value) else float(value)
        if isinstance(value, Mapping):
            return self._mapping(value, depth)
        if isinstance(value, list | tuple | set | frozenset):
            return self._sequence(value, depth)
        return self._text(value)

    def _mapping(self, mapping: Mapping[Any, Any], depth: int) -> dict[str, Any]:
        reduced = {}
        for key, item in mapping.items():
            if self.budget < 0:
                reduced["..."] = LEFT_OUT
                break
            reduced[self._text(key)] = self.reduce(item, depth + 1)
        return reduced

    def _sequence(self, items: Any, depth: int) -> list[Any]:
        reduced = []
        for item in items:
            if self.budget < 0:
                reduced.append(LEFT_OUT)
                break
            reduced.append(self.reduce(item, depth + 1))
        return reduced

    def _text(self, value: Any) -> str:
        if isinstance(value, bytes | bytearray | memoryview):
            text = bytes(value[: MAX_TEXT + 1]).decode("utf-8", "backslashreplace")
        elif isinstance(value, datetime):
            text = value.isoformat()
        elif isinstance(value, Mapping | tuple | frozenset):  # a key, whose parts may be shared
            text = str(self.reduce(value, MAX_DEPTH - 1))
        elif isinstance(value, CBORTag):  # `str` would spell out its shared parts without end
            text = f"<CBOR tag {value.tag}>"
        else:
            try:
                text = str(value)
            except Exception:  # a foreign object's __str__ may do anything
                text = f"<{type(value).__name__}>"
        if len(text) > MAX_TEXT:
            text = text[:MAX_TEXT] + LEFT_OUT
        self.budget -= len(text)
        return text
