"""Finds operators and stages: built in, installed by entry point, or registered in code."""

import importlib
import inspect
import logging
import pkgutil
from functools import cache
from importlib.metadata import entry_points
from typing import Any

log = logging.getLogger("stream4d")

registered: list[type] = []
"""Classes registered in code. They travel to other processes with each task."""


def discover(base: type, package: str, group: str) -> dict[str, Any]:
    """Subclasses of `base` by name. A user's class replaces a built-in one of the same name."""
    classes = [*_installed(package, group), *registered]
    return {cls.name: cls for cls in classes if issubclass(cls, base)}  # type: ignore[attr-defined]


@cache
def _installed(package: str, group: str) -> list[type]:
    classes = []
    for found in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
        module = importlib.import_module(found.name)
        members = inspect.getmembers(module, inspect.isclass)
        classes += [c for _, c in members if c.__module__ == module.__name__ and hasattr(c, "name")]
    for entry in entry_points(group=group):
        try:
            loaded = entry.load()
            if not inspect.isclass(loaded) or not hasattr(loaded, "name"):
                raise TypeError("it is not a class with a name")
            classes.append(loaded)
        except Exception as error:  # a broken plug-in must not stop the microscope
            log.warning("the plug-in %s was not loaded: %s", entry.value, error)
    return classes
