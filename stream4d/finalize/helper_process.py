"""A second process for finalisation, which can be killed and replaced.

It is started as a plain command rather than by multiprocessing, so it needs no fork, never imports
the user's main script, and exits as soon as its parent's pipe closes.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from typing import IO, Any, Protocol

import cloudpickle

POLL_SECONDS = 0.1


class Died(Exception):
    """The process that ran a step crashed, or was stopped because it hung."""


class Caller(Protocol):
    """Runs functions elsewhere, one at a time."""

    def call(self, function: Callable[[], Any], watch: Callable[[], None]) -> Any:
        """The function's result or exception. `watch` is polled, and raises Died to give up."""

    def close(self) -> None: ...


class HelperProcess:
    """Stays alive between calls, so that imports and kernels are loaded once.

    Parameters
    ----------
    prepare
        Run once in each new process, before its first call.
    background
        Lower its priority, so that acquisition comes first.
    inherit
        File descriptors that it is to share. Windows has none.
    """

    def __init__(
        self,
        prepare: Callable[[], object] | None = None,
        *,
        background: bool = True,
        inherit: tuple[int, ...] = (),
    ) -> None:
        self._prepare, self._background, self._inherit = prepare, background, inherit
        self._process: subprocess.Popen[bytes] | None = None
        self._starting = threading.Lock()

    def start(self) -> subprocess.Popen[bytes]:
        """Start the process ahead of its first call, unless it is running."""
        with self._starting:
            if self._process is None or self._process.poll() is not None:
                self.close()
                self._process = process = _launch(self._background, self._inherit)
                self._prepared = False
                self._answers: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
                arguments = (process.stdout, self._answers.put)
                threading.Thread(target=_read, args=arguments, name="answers", daemon=True).start()
                _send(process.stdin, pickle.dumps((sys.path, cloudpickle.dumps(self._prepare))))
            return self._process

    def call(self, function: Callable[[], Any], watch: Callable[[], None]) -> Any:
        request = cloudpickle.dumps(function)
        process = self.start()
        try:
            if not self._prepared:  # starting up is not the call's time
                self._prepared = self._wait(lambda: None) is not None
            _send(process.stdin, request)
            answer = self._wait(watch) if self._prepared else None
            if answer is None:
                raise Died(f"its process died (exit status {process.wait()})")
        except BaseException:
            self.close()
            raise
        succeeded, value = pickle.loads(answer)
        if not succeeded:
            raise value
        return value

    def _wait(self, watch: Callable[[], None]) -> bytes | None:
        while True:
            try:
                return self._answers.get(timeout=POLL_SECONDS)
            except queue.Empty:
                watch()

    def close(self) -> None:
        process, self._process = self._process, None
        if process:
            process.kill()
            process.wait()
            with contextlib.suppress(OSError):
                process.stdin.close()  # type: ignore[union-attr]


def _launch(background: bool, inherit: tuple[int, ...]) -> subprocess.Popen[bytes]:
    # -P keeps the working folder off the path until the parent's path is in place.
    command = [
        sys.executable,
        "-P",
        "-c",
        f"import {__name__} as helper; helper.serve({background})",
    ]
    package_home = os.path.dirname(sys.modules["stream4d"].__path__[0])  # noqa: PTH120
    search_path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), package_home]))
    # In a group of its own, since Ctrl-C is for the parent to act on.
    flags = ["CREATE_NEW_PROCESS_GROUP", *["BELOW_NORMAL_PRIORITY_CLASS"] * background]
    return subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        pass_fds=inherit,
        env=os.environ | {"PYTHONPATH": search_path},
        creationflags=sum(getattr(subprocess, flag, 0) for flag in flags),
        process_group=0 if os.name == "posix" else None,
    )


def _send(pipe: IO[bytes] | None, message: bytes) -> None:
    if pipe:
        with contextlib.suppress(OSError):  # the other side's death shows as the end of its pipe
            pipe.write(len(message).to_bytes(8, "little") + message)
            pipe.flush()


def _read(pipe: IO[bytes], deliver: Callable[[bytes | None], None]) -> None:
    with pipe:
        while len(header := pipe.read(8)) == 8:
            length = int.from_bytes(header, "little")
            if len(message := pipe.read(length)) == length:
                deliver(message)
    deliver(None)


def serve(background: bool) -> None:
    """The helper's main loop."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if background and hasattr(os, "nice"):
        os.nice(5)
    # The pipes move off the standard streams, which a stage may print to or a library may probe.
    calls, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def deliver(request: bytes | None) -> None:
        os._exit(0) if request is None else requests.put(request)

    threading.Thread(target=_read, args=(calls, deliver), daemon=True).start()
    sys.path[:], prepare = pickle.loads(requests.get())
    _send(answers, _answer(prepare))
    while True:
        _send(answers, _answer(requests.get()))


def _answer(request: bytes) -> bytes:
    try:
        function = pickle.loads(request)
        return cloudpickle.dumps((True, function and function()))
    except Exception as error:
        error.add_note("".join(traceback.format_exception(error)))
        try:
            pickle.loads(answer := cloudpickle.dumps((False, error)))
        except Exception:
            answer = cloudpickle.dumps((False, RuntimeError(repr(error))))
        return answer
