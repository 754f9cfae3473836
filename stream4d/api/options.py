"""The user's settings, from a TOML file and from values in code or on the command line."""

import os
from pathlib import Path
from typing import Any

from stream4d.formats.settings_file import read_settings
from stream4d.model.errors import InputError
from stream4d.model.settings.layers import Layer, merge, named_files, validate

PathLike = str | os.PathLike[str]


def user_settings(settings: Layer | None, config: PathLike | None = None) -> dict[str, Any]:
    """One checked layer with `settings` over `config`, and every file named by its full path."""
    saved = {}
    if config is not None:
        saved = read_settings(Path(config))
        try:
            saved = _anchored(merge(saved), Path(config).parent)
        except InputError as error:
            try:
                validate(saved, settings or {})
            except InputError:
                raise InputError(f"{config}: {error}") from None
    return _anchored(merge(saved, settings or {}), Path.cwd())


def _anchored(layer: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Files are looked for in `folder` first, then from the working folder."""
    paths = {}
    for key, path in named_files(validate(layer)).items():
        path = path.expanduser()
        paths[key] = str((folder / path if (folder / path).exists() else path).absolute())
    return merge(layer, paths)
