"""The settings of a live session, which change while it runs."""

import threading
from dataclasses import dataclass
from typing import Any

from stream4d.live.roles import Role
from stream4d.model.settings.layers import Layer, merge, validate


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
    """

    def __init__(self, overrides: Layer) -> None:
        self.lock = threading.RLock()
        self._next = NextScan(merge(overrides))

    @property
    def next_scan(self) -> NextScan:
        return self._next

    @property
    def overrides(self) -> dict[str, Any]:
        """A copy of the user's settings, as nested plain values."""
        return merge(self._next.overrides)

    def change(self, changes: Layer) -> None:
        """Apply all of the changes, or raise InputError and apply none. None resets a value."""
        with self.lock:
            validate(overrides := merge(self._next.overrides, changes))
            self._next = NextScan(overrides, self._next.role)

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
