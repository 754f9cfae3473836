"""Writes settings.md from the settings model: `python docs/settings.py`."""

import json
import typing
from pathlib import Path
from typing import Any

from pydantic_core import to_jsonable_python

from stream4d.model.settings.layers import setting_fields

INTRODUCTION = """\
# Settings

None has to be given. This page is generated from the settings model.

From lowest to highest precedence: the defaults, the file or stream, `--config FILE.toml`, and
`--set key=value` (a TOML value, else text). A stream or file may set only `scan`, `beam` and
`calibration` values, and never names a file. Pixel coordinates and regions refer to the grid after
cropping and binning, except in `crop` itself. The values used are saved with each scan.

```toml
[beam]
voltage_kv = 200
semiangle_mrad = 2

[detector]
dark = "dark.mrc"

[detectors]
ring = { shape = "annulus", inner = 20, outer = 40 }
```

See also [virtual detectors](methods/frames.md) and [settings files](files.md).
"""


def _row(key: str, field: Any) -> str:
    default = to_jsonable_python(field.get_default(call_default_factory=True))
    shown = "" if default in (None, {}) else f"`{json.dumps(default)}`"
    meaning = " ".join(field.description.split())
    choices = [
        choice
        for option in (field.annotation, *typing.get_args(field.annotation))
        if typing.get_origin(option) is typing.Literal
        for choice in typing.get_args(option)
    ]
    if len(choices) > 1 and not all(f"`{choice}`" in meaning for choice in choices):
        meaning += f" One of {', '.join(f'`{choice}`' for choice in choices)}."
    return f"| `{key}` | {shown} | {meaning} |"


def page() -> str:
    sections: dict[str, list[str]] = {}
    for key, field in setting_fields():
        section = key.partition(".")[0] if "." in key else "General"
        sections.setdefault(section, []).append(_row(key, field))
    tables = [
        "\n".join([f"## {section}", "", "| Key | Default | Meaning |", "|---|---|---|", *rows, ""])
        for section, rows in sections.items()
    ]
    return "\n".join([INTRODUCTION, *tables])


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), encoding="utf-8")
