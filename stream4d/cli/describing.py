"""What a file holds, as text or JSON."""

import dataclasses
import json
from pathlib import Path
from typing import Any

from stream4d.formats.plain import plain
from stream4d.formats.results import Results
from stream4d.formats.scans import open_scan
from stream4d.model.errors import InputError
from stream4d.model.limits import datacube_bytes
from stream4d.model.settings.layers import Layer, validate


def describe_file(path: Path, settings: Layer, *, as_json: bool) -> str:
    try:
        results = Results(path)
    except InputError:
        facts = _recorded(path, settings)
    else:
        with results:
            facts = _finished(results)
    facts = plain({"file": str(path), **facts}, finite=True)
    return json.dumps(facts, indent=2) if as_json else "\n".join(_lines(facts))


def _recorded(path: Path, settings: Layer) -> dict[str, Any]:
    checked = validate(settings)
    start = open_scan(path, checked).start
    return {
        "scan_shape": checked.scan.shape or start.scan_shape,
        "frame_shape": start.frame_shape,
        "dtype": start.dtype.name,
        "frames": start.frame_count,
        "bytes": datacube_bytes((start.frame_count or 0, *start.frame_shape), start.dtype),
        "settings": dict(start.settings),
        "references": list(start.references),
        "warnings": start.warnings,
    }


def _finished(results: Results) -> dict[str, Any]:
    frames = results.raw_frames
    stages = {
        name: {
            "status": stage.status,
            "reason": stage.reason,
            "warnings": stage.warnings,
            **stage.values,
        }
        for name, stage in results.stages.items()
    }
    return {
        "scan_id": results.scan_id,
        "scan_shape": results.scan_shape,
        "frame_shape": results.frame_shape,
        "dtype": frames and frames.dtype.name,
        "bytes": datacube_bytes(frames.shape, frames.dtype) if frames else 0,
        "results": list(results),
        "calibration": dataclasses.asdict(results.calibration),
        "survey": {name: dataclasses.asdict(it) for name, it in results.survey.decisions.items()},
        "stats": results.stats,
        "stages": stages,
        "warnings": results.warnings,
    }


def _lines(facts: dict[str, Any], indent: str = "") -> list[str]:
    lines = []
    for name, value in facts.items():
        if value in ("", [], {}):
            continue
        if isinstance(value, dict):
            lines += [f"{indent}{name}:", *_lines(value, indent + "  ")]
        elif name == "warnings":
            lines += [f"{indent}warning: {_text(warning)}" for warning in value]
        elif isinstance(value, list):
            lines.append(
                f"{indent}{name}: {(' × ' if 'shape' in name else ', ').join(map(_text, value))}"
            )
        else:
            lines.append(f"{indent}{name}: {_text(value)}")
    return lines


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return (
        "unknown" if value is None else "".join(c if c.isprintable() else "?" for c in str(value))
    )
