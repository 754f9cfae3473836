"""Messages and progress bars on the terminal."""

import logging
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn

from stream4d.finalize.supervisor import Progress as Finalisation

_REFRESH_SECONDS = 0.25
_STYLES = {logging.WARNING: "yellow", logging.ERROR: "bold red"}

console = Console(stderr=True, highlight=False, markup=False, emoji=False, soft_wrap=True)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        # Text from a stream must not reach the terminal as control codes.
        text = "".join(c if c.isprintable() or c == "\n" else "?" for c in self.format(record))
        console.print(prefix + text, style=_STYLES.get(record.levelno))


def show_log() -> logging.Logger:
    """Print stream4d's log. STREAM4D_DEBUG=1 adds tracebacks."""
    log = logging.getLogger("stream4d")
    log.handlers, log.propagate = [_Handler()], False
    log.setLevel(logging.DEBUG if os.environ.get("STREAM4D_DEBUG") else logging.INFO)
    return log


@dataclass(frozen=True)
class Bar:
    label: str
    fraction: float
    note: str = ""


def finalisation_bar(progress: Finalisation, note: str = "") -> Bar:
    step = "frames" if progress.step == "products" else progress.step
    return Bar(progress.path.name, progress.fraction, f"{step}  {note}")


@contextmanager
def progress_bars(read: Callable[[], list[Bar]]) -> Iterator[None]:
    """Show the bars that `read` gives, from a thread that never holds up the work."""
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=24),
        TaskProgressColumn(),
        TextColumn("{task.fields[note]}", markup=False),
    )
    display = Progress(
        *columns, console=console, auto_refresh=False, transient=True, redirect_stdout=False
    )
    stop, tasks = threading.Event(), list[TaskID]()

    def refresh() -> None:
        while not stop.wait(_REFRESH_SECONDS):
            bars = read()
            tasks.extend(display.add_task("", total=1, note="") for _ in bars[len(tasks) :])
            for task, bar in zip(tasks, bars, strict=False):
                display.update(
                    task, description=bar.label, completed=bar.fraction, note=bar.note, visible=True
                )
            for task in tasks[len(bars) :]:
                display.update(task, visible=False)
            display.refresh()

    if not console.is_terminal:
        yield
        return
    thread = threading.Thread(target=refresh, name="progress", daemon=True)
    with display:
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
