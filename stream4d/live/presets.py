"""Settings that outlast a session: the user's presets, and those that were last in use."""

import contextlib
import os
import shutil
import tomllib
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomli_w

from stream4d.formats.disk import replace
from stream4d.formats.results import Results
from stream4d.formats.settings_file import read_settings
from stream4d.model.errors import InputError
from stream4d.model.settings.layers import Layer, merge, named_files, suggestion, validate
from stream4d.model.settings.record import plain_name

PRESET_KEYS = (
    "calibration",
    "detector",
    "detectors",
    "counting",
    "probe",
    "beam.voltage_kv",
    "beam.semiangle_mrad",
    "beam.origin",
)
"""What belongs to a camera length, rather than to a specimen or a magnification."""

_OF_ONE_SCAN = ("calibration.standard", "calibration.shadow_image", "probe.region")
_PLAIN_IMAGES = {".npy", ".tif", ".tiff", ".png", ".dm3", ".dm4"}
_LARGEST_COPY_BYTES = 2**28


def home() -> Path:
    return Path(os.environ.get("STREAM4D_HOME") or Path.home() / ".stream4d").absolute()


def as_toml(settings: Layer) -> str:
    return tomli_w.dumps(_plain(merge(settings)))


def flattened(settings: Layer) -> dict[str, Any]:
    """Plain values by dotted key. A virtual detector is one value."""

    def walk(section: Layer, prefix: str) -> Iterator[tuple[str, Any]]:
        for name, value in section.items():
            if isinstance(value, dict) and prefix != "detectors.":
                yield from walk(value, f"{prefix}{name}.")
            else:
                yield prefix + name, value

    return dict(walk(_plain(merge(settings)), ""))


def _plain(value: Any) -> Any:
    """As TOML and JSON give it back: they have no paths or tuples."""
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _write(path: Path, settings: Layer) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    draft.write_text(as_toml(settings), encoding="utf-8")
    replace(draft, path)


def save_last(settings: Layer) -> None:
    _write(home() / "last.toml", settings)


def load_last() -> dict[str, Any]:
    """Empty if there are none, or if they no longer make sense."""
    with contextlib.suppress(InputError, OSError, ValueError):
        validate(last := tomllib.loads((home() / "last.toml").read_text(encoding="utf-8")))
        return last
    return {}


def preset_names() -> list[str]:
    return sorted((path.stem for path in (home() / "presets").glob("*.toml")), key=str.casefold)


def _preset_path(name: str) -> Path:
    try:
        return home() / "presets" / f"{plain_name(name)}.toml"
    except ValueError as error:
        raise InputError(f"a preset cannot be called {name!r:.80}: {error}") from None


def _existing(name: str) -> Path:
    if not (path := _preset_path(name)).is_file():
        names = preset_names()
        hint = suggestion(name, names) or (f"; choose from {', '.join(names)}" if names else "")
        raise InputError(f"there is no preset {name!r}{hint}")
    return path


def load_preset(name: str) -> list[Layer]:
    """Layers that put the preset in place of all that belonged to the last camera length."""
    return [dict.fromkeys(PRESET_KEYS), read_settings(_existing(name))]


def save_preset(name: str, settings: Layer) -> None:
    """Keep a camera length's settings, with copies of what they take from the day's folder."""
    path, earlier = _preset_path(name), _reference_folders(name)
    own = {
        key: value
        for key, value in flattened(settings).items()
        if key not in _OF_ONE_SCAN and (key in PRESET_KEYS or key.split(".")[0] in PRESET_KEYS)
    }
    if standard := own.pop("calibration.file", None):
        own = _calibration_of(Path(standard)) | own
    if not own:
        raise InputError("there is no calibration or reference to keep in a preset yet")
    folder = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}")
    try:
        copies = {
            key: _copied(file, folder, key) for key, file in named_files(validate(own)).items()
        }
        _write(path, merge(own, copies))
    except OSError as error:
        shutil.rmtree(folder, ignore_errors=True)
        raise InputError(f"the preset could not be saved: {error}") from None
    _remove_unused(earlier, settings)


def delete_preset(name: str, in_use: Layer) -> None:
    """Its references stay if the settings `in_use` name them."""
    _existing(name).unlink()
    _remove_unused(_reference_folders(name), in_use)


def _reference_folders(name: str) -> list[Path]:
    path = _preset_path(name)
    return [f for f in path.parent.glob("*.toml.*") if f.is_dir() and f.stem == path.name]


def _remove_unused(folders: list[Path], in_use: Layer) -> None:
    for folder in set(folders) - {file.parent for file in named_files(validate(in_use)).values()}:
        shutil.rmtree(folder, ignore_errors=True)


def _copied(file: Path, folder: Path, key: str) -> Path:
    """Other formats may need the files beside them, or are whole scans, so they stay put."""
    if file.suffix.lower() not in _PLAIN_IMAGES or file.stat().st_size > _LARGEST_COPY_BYTES:
        return file
    folder.mkdir(parents=True, exist_ok=True)
    return Path(shutil.copyfile(file, folder / f"{key}{file.suffix}"))


def _calibration_of(standard: Path) -> dict[str, Any]:
    """The settings that stand for `calibration.file`."""
    if not standard.exists():
        raise InputError(f"the standard {standard.name} is not finished yet, or has been moved")
    with Results(standard) as results:
        found, binning = results.calibration, results.settings.get("detector", {}).get("binning", 1)
    values = {
        "q_pixel_size": found.q_pixel_size and found.q_pixel_size / binning,
        "rotation_deg": found.rotation_deg,
        "flip": found.flip,
        "ellipse_ratio": found.ellipse_ratio,
        "ellipse_angle_deg": found.ellipse_angle_deg,
    }
    return {f"calibration.{name}": value for name, value in values.items() if value is not None}
