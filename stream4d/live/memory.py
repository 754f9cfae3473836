"""Remembers a session's settings, and offers the last session's."""

import logging
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from stream4d.live import presets
from stream4d.live.settings import LiveSettings
from stream4d.model.errors import InputError
from stream4d.model.settings.layers import merge
from stream4d.stages.runner import check_settings

log = logging.getLogger("stream4d")

_NOT_CARRIED = ("preview", "record.note", "workers", "dectris", "merlin", "detector.channel")
"""A new session must not begin by keeping nothing, and its source has been opened already."""


class SettingsMemory:
    """Saves the settings from a thread of its own, so that nobody waits for the user's disk.

    The last session's stay on disk until this one changes a setting or keeps a scan.
    """

    def __init__(self, settings: LiveSettings) -> None:
        self._settings = settings
        self._writer = ThreadPoolExecutor(1, thread_name_prefix="settings")
        self._saved: dict[str, Any] = {}
        given = presets.flattened(settings.overrides)
        # What was typed for this session is meant to hold.
        last = presets.flattened(merge(presets.load_last(), dict.fromkeys(_NOT_CARRIED)))
        if given.keys() & (alternatives := {"scan.step", "scan.field_of_view"}):
            given |= dict.fromkeys(alternatives)
        self._offered = {key: value for key, value in last.items() if key not in given}
        settings.listeners.append(self.save)

    @property
    def offered(self) -> dict[str, Any]:
        """The last session's values that this one was not given, by dotted key."""
        return dict(self._offered)

    def accept(self) -> None:
        """Take the offer, but for files that have gone."""
        usable = {}
        for key, value in self._offered.items():
            try:
                if isinstance(value, str | dict):
                    check_settings({key: value})
                usable[key] = value
            except InputError as error:
                log.warning("a setting of the last session was left out: %s", error)
        self._settings.change(usable)
        self.decline()

    def decline(self) -> None:
        self._offered = {}

    def save(self) -> None:
        with self._settings.lock:
            overrides = merge(self._settings.overrides, dict.fromkeys(_NOT_CARRIED))
            if (values := presets.flattened(overrides)) != self._saved:
                self._saved = values
                self._writer.submit(self._write, values)

    def _write(self, values: dict[str, Any]) -> None:
        try:
            presets.save_last(values)
        except OSError as error:
            log.warning("the settings could not be saved for the next session: %s", error)

    def close(self) -> None:
        with self._settings.lock:
            self._settings.listeners.remove(self.save)
        self._writer.shutdown()
