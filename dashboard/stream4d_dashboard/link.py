"""The dashboard process's end of its private pipe to the pipeline's process.

The pipeline's side makes the calls: each brings the answer to the last question, and returns the
next question as soon as there is one.
"""

import queue
import socket
import sys
import threading
from functools import partial
from typing import Any

from stream4d_dashboard.site import Site

Question = tuple[str, tuple[Any, ...]]
Answer = tuple[Any, Exception | None]

_questions: queue.SimpleQueue[Question] = queue.SimpleQueue()
_answers: queue.SimpleQueue[Answer] = queue.SimpleQueue()
_asking = threading.Lock()
_started = threading.Event()


class RemoteMonitor:
    """Stands in for the pipeline's `Monitor`, from any thread."""

    def __getattr__(self, method: str) -> Any:
        return partial(_ask, method)


def _ask(method: str, *arguments: Any) -> Any:
    with _asking:
        _questions.put((method, arguments))
        value, error = _answers.get()
    if error:
        raise error
    return value


def start(site: Site, socket_handle: Any) -> None:
    """Take over the listening socket, and serve it on a thread."""
    from stream4d_dashboard.app.web import serve_in_background

    if sys.platform == "win32":
        listener = socket.fromshare(socket_handle)
    else:
        listener = socket.socket(fileno=socket_handle)
    serve_in_background(site, listener, RemoteMonitor() if site.live else None)
    _started.set()


def exchange(answer: Answer | None) -> Question:
    if not _started.is_set():
        raise RuntimeError("its process died")
    if answer:
        _answers.put(answer)
    return _questions.get()
