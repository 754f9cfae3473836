"""Signatures as text, and whether one takes every call that another took."""

import inspect
from functools import reduce
from importlib import import_module
from inspect import Parameter


def look_up(name):
    module, _, path = name.partition(":")
    return reduce(getattr, path.split("."), import_module(module))


def parameters_of(function):
    """Words as in a `def`, with `name=` for an optional parameter and no annotations."""
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else 0)
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]
    return str(inspect.Signature(bare))[1:-1].replace("=0", "=").replace(",", "").split()


def check_accepts(function, words):
    """Raise unless each parameter has its name and place, and no more of them are required."""
    signature = inspect.signature(function)
    now = list(signature.parameters.values())
    named = [word for word in words if not word.startswith("*")]
    star = next((at for at, word in enumerate(words) if word.startswith("*")), len(words))
    by_place = [p.name for p in now if p.kind is Parameter.POSITIONAL_OR_KEYWORD]
    assert by_place[:star] == [word.rstrip("=") for word in words[:star]]
    signature.bind(**{word.rstrip("="): None for word in named})
    signature.bind(**{word: None for word in named if not word.endswith("=")})
    if any(word.startswith("**") for word in words):
        assert now[-1].kind is Parameter.VAR_KEYWORD
