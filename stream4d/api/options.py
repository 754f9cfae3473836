"""The user's settings, from a TOML file and from values in code or on the command line."""

import os
from typing import Any

from stream4d.formats.settings_file import read_settings
from stream4d.model.settings.layers import Layer, merge, named_files, validate

PathLike = str | os.PathLike[str]


def user_settings(settings: Layer | None, config: PathLike | None = None) -> dict[str, Any]:
    """One checked layer with `settings` over `config`, and every file named by its full path."""
    layer = merge({} if config is None else read_settings(config), settings or {})
    files = named_files(validate(layer))
    return merge(layer, {key: str(path.expanduser().absolute()) for key, path in files.items()})
