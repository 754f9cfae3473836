"""Plain values, arrays and the model's dataclasses as msgpack: nothing stored is ever executed."""

import io
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import msgpack
import numpy as np

from stream4d.model.correction import Correction
from stream4d.model.plan import Plan
from stream4d.model.probe import Beam
from stream4d.model.settings import Settings
from stream4d.model.setup import Setup
from stream4d.model.survey import Decision, DetectorMask, Specimen, Survey

_ARRAY, _MASK = 1, 2


def pack(value: Any) -> bytes:
    return msgpack.packb(value, default=_plain, unicode_errors="replace")


def unpack(packed: bytes) -> Any:
    """The packed value, with tuples for its sequences."""
    return msgpack.unpackb(packed, ext_hook=_extension, use_list=False, strict_map_key=False)


def attributes(instance: Any) -> dict[str, Any]:
    """A dataclass' fields, uncopied."""
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def pack_plan(plan: Plan) -> bytes:
    return pack(attributes(plan) | {"dtype": plan.dtype.str})


def unpack_plan(packed: bytes) -> Plan:
    values = unpack(packed)
    settings = Settings.model_validate(values["settings"])
    return Plan(**values | {"dtype": np.dtype(values["dtype"]), "settings": settings})


def pack_setup(setup: Setup) -> bytes:
    return pack(setup)


def unpack_setup(packed: bytes) -> Setup:
    values = unpack(packed)
    values["settings"] = Settings.model_validate(values["settings"])
    values["correction"] = Correction(**values["correction"])
    values["beam"] = Beam(**values["beam"])
    stored = values.get("survey")
    values["survey"] = _survey(stored) if stored else _format_1_survey(values["beam"])
    return Setup(**values)


def _survey(values: dict[str, Any]) -> Survey:
    decisions = {name: Decision(**decision) for name, decision in values["decisions"].items()}
    return Survey(DetectorMask(**values["mask"]), Specimen(**values["specimen"]), decisions)


def _format_1_survey(beam: Beam) -> Survey:
    """Format 1 kept of the specimen only why disks were not searched for."""
    if beam.radius is None:
        return Survey()
    if "bright-field" in beam.no_disks_reason:
        return Survey(specimen=Specimen("overlapping_disks", converged=True))
    return Survey(specimen=Specimen("disks"))


def _plain(value: Any) -> Any:
    if isinstance(value, Settings):
        return value.as_dict()
    if isinstance(value, Mapping):
        return dict(value)
    if is_dataclass(value) and not isinstance(value, type):
        return attributes(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        stream = io.BytesIO()
        is_mask = value.dtype == bool and value.ndim > 0
        for part in (value.shape, np.packbits(value)) if is_mask else (value,):
            np.save(stream, part)
        return msgpack.ExtType(_MASK if is_mask else _ARRAY, stream.getvalue())
    if isinstance(value, np.generic) and value.dtype.kind in "biuf":
        return value.item()
    return str(value)  # odd vendor metadata must not cost a scan


def _extension(code: int, data: bytes) -> Any:
    try:
        stream = io.BytesIO(data)
        if code == _MASK:
            shape = np.load(stream)
            return np.unpackbits(np.load(stream))[: shape.prod()].view(bool).reshape(shape)
        return np.load(stream) if code == _ARRAY else data
    except (ValueError, EOFError, TypeError):
        return data  # a stream's metadata may use the same code for something else
