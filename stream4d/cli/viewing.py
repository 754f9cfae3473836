"""The dashboard on finished files, with no camera."""

import contextlib
import signal
import time
import webbrowser
from pathlib import Path

from stream4d.cli.terminal import show_log
from stream4d.formats.results import Results
from stream4d_dashboard.server import Dashboard


def view_file(path: Path, *, host: str, port: int, browser: bool) -> None:
    log, file = show_log(), None if path.is_dir() else path.absolute()
    if file:
        Results(file).close()
    folder = file.parent if file else path.absolute()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    server = Dashboard(folder, None, file=file, host=host, port=port)
    with contextlib.closing(server), contextlib.suppress(KeyboardInterrupt):
        log.info("dashboard: %s (Ctrl-C stops it)", server.url)
        if browser:
            webbrowser.open(server.url)
        while True:
            time.sleep(1)
