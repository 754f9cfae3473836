"""Adds the user's own operators and stages."""

import inspect
import re
import sys
from typing import TypeVar

import cloudpickle

from stream4d.engine.operator import Operator
from stream4d.model import plugins
from stream4d.stages.stage import Stage

Extension = TypeVar("Extension", bound=type[Operator] | type[Stage])


def register(extension: Extension) -> Extension:
    """Use an `Operator` or `Stage` subclass in every scan from now on. Works as a decorator.

    It replaces any of the same kind and name, so a notebook cell can be run again.
    """
    kind = next(
        (k for k in (Operator, Stage) if inspect.isclass(extension) and issubclass(extension, k)),
        None,
    )
    if kind is None or inspect.isabstract(extension):
        raise TypeError(
            "register takes a subclass of Operator with `process`, or of Stage with `run`"
        )
    name = getattr(extension, "name", None)
    if not isinstance(name, str) or not re.fullmatch(r"\w+", name):
        raise TypeError(f"{extension.__name__} needs a `name` of letters, digits and underscores")
    # Other processes may be unable to import the user's module, so the class itself is sent.
    home = extension.__module__
    if home in sys.modules and home.partition(".")[0] not in {*sys.stdlib_module_names, "stream4d"}:
        cloudpickle.register_pickle_by_value(sys.modules[home])
    others = [c for c in plugins.registered if not (issubclass(c, kind) and c.name == name)]
    plugins.registered[:] = [*others, extension]
    return extension
