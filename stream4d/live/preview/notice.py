"""Tells the user when scans are not being kept."""

import logging
import time

from stream4d.live.acquisition import Acquisition
from stream4d.live.preview.session import Preview
from stream4d.live.preview.state import Reason
from stream4d.live.sequencer import Running
from stream4d.live.settings import NextScan

log = logging.getLogger("stream4d")

_NOT_KEPT: dict[Reason, str] = {
    "chosen": "PREVIEW: scans are shown and NOT KEPT",
    "endless": "PREVIEW: the camera's series is endless, so its further passes are NOT KEPT. "
    "preview=false keeps them all",
    "no shape": "PREVIEW: the camera's series is endless and has no shape, so it is NOT KEPT. "
    "Set scan.shape",
}
_LAST_PASS = "PREVIEW: this pass is NOT KEPT. The next one will be"
_REMINDER_SECONDS = 60.0


def not_kept(
    running: Running | None, shown: Acquisition | Preview | None, next_scan: NextScan
) -> str:
    """Why what the camera sends now is not kept; empty if it is."""
    if isinstance(running, Acquisition):
        return ""
    chosen = next_scan.preview is True and not next_scan.role
    if isinstance(shown, Preview) and shown.running:
        if shown.reason == "chosen" and not chosen:
            return _LAST_PASS if running else ""
        return _NOT_KEPT[shown.reason]
    return _NOT_KEPT["chosen"] if chosen else ""


class Notice:
    """Logs when keeping stops and starts, and reminds of it while frames are being let go."""

    def __init__(self) -> None:
        self._told, self._told_at = "", 0.0

    def tell(self, notice: str, running: Running | None) -> None:
        now = time.monotonic()
        reminder_due = running is not None and now - self._told_at > _REMINDER_SECONDS
        if notice and (notice != self._told or reminder_due):
            log.warning("%s", notice)
            self._told_at = now
        elif self._told and not notice:
            log.info("recording: %s is kept", "this scan" if running else "the next scan")
        self._told = notice
