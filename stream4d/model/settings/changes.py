"""Which settings differ, and which of them a piece of work has looked at."""

from collections.abc import Iterator
from typing import Any, TypeVar

from stream4d.model.settings import Settings
from stream4d.model.settings.base import Section

S = TypeVar("S", bound=Section)


def changed_keys(before: Section, after: Section, prefix: str = "") -> Iterator[str]:
    """The dotted keys whose values differ. A table, such as `detectors`, is one key."""
    for name in type(before).model_fields:
        old, new = getattr(before, name), getattr(after, name)
        if isinstance(old, Section):
            yield from changed_keys(old, new, f"{prefix}{name}.")
        elif old != new:
            yield prefix + name


def with_values_of(settings: S, source: S, keys: set[str]) -> S:
    """`settings`, with the values that `source` has under those dotted keys."""
    update = {}
    for name in {key.partition(".")[0] for key in keys}:
        inner = {key.partition(".")[2] for key in keys if key.startswith(f"{name}.")}
        own, other = getattr(settings, name), getattr(source, name)
        update[name] = with_values_of(own, other, inner) if inner else other
    return settings.model_copy(update=update)


class UseOfSettings:
    """Finds out which of some keys are read, so that no stage has to declare what it uses.

    Attributes
    ----------
    settings
        The copy to work with.
    unread
        The keys that nothing has looked at so far.
    """

    def __init__(self, settings: Settings, keys: set[str]) -> None:
        self.unread = set(keys)
        self.settings = self._watched(settings, "")

    def _watched(self, section: S, prefix: str) -> S:
        unread, values = self.unread, dict(section)
        for name, value in values.items():
            if any(key.startswith(f"{prefix}{name}.") for key in unread):
                values[name] = self._watched(value, f"{prefix}{name}.")
        own = {prefix + name for name in values}

        def get(instance: Section, name: str) -> Any:
            # Dumping or comparing a section reads its `__dict__`, and so all of it.
            unread.difference_update(own if name == "__dict__" else {prefix + name})
            return object.__getattribute__(instance, name)

        watched: Any = type(type(section).__name__, (type(section),), {"__module__": __name__})
        copy: S = watched.model_construct(**values)
        watched.__getattribute__ = get
        return copy
