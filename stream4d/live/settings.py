"""The settings of a live session, which change while it runs."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from stream4d.finalize.amend import is_bare_cif
from stream4d.live.roles import Role
from stream4d.model.crystal import built_in_name
from stream4d.model.errors import InputError
from stream4d.model.settings.layers import (
    Layer,
    merge,
    names_file,
    setting_fields,
    validate,
)

_READ_AT_START = ("dectris", "merlin", "workers", "detector.channel", "file", "plugins")
"""The source and the threads take theirs once. The last two can name files in their own ways."""
_ALTERNATIVES = ("step", "field_of_view")


def check_remote(changes: Layer) -> None:
    """Refuse what a page or a script may not set: above all, anything that names a file."""
    given = merge(changes)
    for key in _READ_AT_START:
        section, _, name = key.partition(".")
        inner = given.get(section)
        if (isinstance(inner, dict) and name in inner) if name else inner is not None:
            raise InputError(f"{key} is set only at the start, with --set or --config")
    for key in _files_in(given):
        raise InputError(f"{key} would name a file, which only --set and --config may do")


def _files_in(given: dict[str, Any]) -> list[str]:
    """Found by their keys alone, as a part of the settings need not be valid by itself."""
    keys = [key for key, field in setting_fields() if names_file(field)]
    named = [key for key in keys if key.split(".")[1] in _table(given, key.split(".")[0])]
    named += [
        f"detectors.{name}.file"
        for name in _table(given, "detectors")
        if "file" in _table(given["detectors"], name)
    ]
    return named + [
        f"crystals.{name}"
        for name, value in _table(given, "crystals").items()
        if not (built_in_name(str(value)) or is_bare_cif(value))
    ]


def _table(settings: dict[str, Any], name: str) -> dict[str, Any]:
    return table if isinstance(table := settings.get(name), dict) else {}


@dataclass(frozen=True)
class NextScan:
    """What the next scan will be given. A change replaces it, so its parts always go together.

    Attributes
    ----------
    overrides
        The user's settings, with all changes since the start.
    role
        What the scan is for, if it is to serve later ones.
    """

    overrides: Layer
    role: Role | None = None

    @cached_property
    def preview(self) -> bool | Literal["auto"]:
        return validate({"preview": self.overrides.get("preview")}).preview

    def settings(self) -> dict[str, Any]:
        """The overrides, overlaid with those that the role needs."""
        return merge(self.overrides, self.role.settings() if self.role else {})


class LiveSettings:
    """The one owner of the settings for coming scans. Safe from every thread.

    Writers say what to change, never the whole, so that none can undo another's change. Readers
    take no lock.

    Attributes
    ----------
    lock
        Hold it to keep the settings still over several steps. The event loop takes it, so never
        wait for anything while holding it.
    listeners
        Told of each change, with the lock held.
    """

    def __init__(self, overrides: Layer) -> None:
        self.lock = threading.RLock()
        self.listeners: list[Callable[[], object]] = []
        self._next = NextScan(merge(overrides))

    @property
    def next_scan(self) -> NextScan:
        return self._next

    @property
    def overrides(self) -> dict[str, Any]:
        """A copy of the user's settings, as nested plain values."""
        return merge(self._next.overrides)

    def change(self, *changes: Layer) -> None:
        """Apply all of the changes, or raise InputError and apply none. None resets a value."""
        with self.lock:
            self._next = NextScan(self.with_changes(*changes), self._next.role)
            for listener in self.listeners:
                listener()

    def with_changes(self, *changes: Layer) -> dict[str, Any]:
        """What the settings would be. A step takes the place of a field of view, and vice versa."""
        scan = _table(merge(*changes), "scan")
        given = [name for name in _ALTERNATIVES if name in scan]
        replaced = {f"scan.{name}": None for name in _ALTERNATIVES if given}
        validate(overrides := merge(self._next.overrides, replaced, *changes))
        return overrides

    def set_role(self, role: Role | None) -> None:
        """Say what the next scan is for. None makes it an ordinary one."""
        with self.lock:
            self._next = NextScan(self._next.overrides, role)

    def take_role(self, role: Role | None) -> None:
        """A scan has begun in that role. Any other role keeps waiting for its own scan."""
        with self.lock:
            if self._next.role is role:
                self.set_role(None)

    def return_role(self, role: Role | None) -> None:
        """That role's scan had no frames, so the next takes it, unless another has been chosen."""
        with self.lock:
            self.set_role(self._next.role or role)
