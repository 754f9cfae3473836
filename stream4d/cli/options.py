"""Options that several commands share, and their parsing."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from stream4d.model.errors import InputError

Config = Annotated[Path | None, Option(metavar="FILE.toml", help="Settings, as TOML.")]
Sets = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="A setting, such as beam.voltage_kv=200. Repeatable; wins over --config.",
    ),
]
Preset = Annotated[
    str | None,
    Option(metavar="NAME", help="A preset saved in the dashboard. --config and --set win over it."),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an output that exists.")]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="A Dask scheduler whose workers share these folders."),
]
Port = Annotated[
    int, Option(min=0, max=65535, help="The dashboard's port; the next free one if it is in use.")
]
Host = Annotated[
    str, Option(help="The dashboard's interface. Any but loopback requires the token in its link.")
]
NoBrowser = Annotated[bool, Option("--no-browser", help="Do not open a browser.")]
Fps = Annotated[float | None, Option(min=1e-3, help="Frames per second.", show_default="unpaced")]
Protocol = Annotated[str, Option(help="native, native-pub, dectris, dectris1 or merlin.")]
BatchSize = Annotated[
    int | None, Option("--batch", min=1, help="Frames per native message.", show_default="by size")
]
Repeats = Annotated[int, Option("--scans", min=1, help="Send the scan this many times.")]
Endless = Annotated[
    bool, Option("--endless", help="Send the --scans as one endless series, like a live view.")
]
Faults = Annotated[
    list[str] | None,
    Option(
        "--fault",
        metavar="NAME[=VALUE]",
        help="A seeded fault, such as drop=0.01, reorder=0.1, no_end or seed=3. Repeatable.",
    ),
]

DASHBOARD_PORT = 5006


def parse_pairs(pairs: list[str] | None, flag: str = "--set") -> list[dict[str, Any]]:
    """Each KEY=VALUE as a one-item dict. A value is TOML if it can be, else text."""
    parsed = []
    for pair in pairs or []:
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not key or not equals:
            raise InputError(f"{flag} takes KEY=VALUE, not {pair!r}")
        parsed.append({key: _value(text)})
    return parsed


def _value(text: str) -> Any:
    # In quotes, C:\temp\new would be read with a tab and a line break in it.
    literal = text.replace("\\", "\\\\") if "'" not in text and "\\\\" not in text else text
    try:
        return tomllib.loads(f"value = {literal}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def gather_settings(
    config: Path | None, sets: list[str] | None, preset: str | None = None
) -> dict[str, Any]:
    from stream4d.api.options import user_settings
    from stream4d.model.settings.layers import merge

    settings = user_settings(merge(*parse_pairs(sets)), config)
    if preset is None:
        return settings
    from stream4d.live.presets import load_preset

    return merge(*load_preset(preset), settings)
