"""The dashboard as its owner sees it: a port, and a process that serves it.

Bokeh is never imported here, so it cannot hold up the pipeline's threads. Its process starts
with the first request, and again with the next one if it should crash.
"""

import contextlib
import errno
import ipaddress
import logging
import os
import secrets
import select
import socket
import sys
import threading
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stream4d.finalize.helper_process import POLL_SECONDS, Died, HelperProcess
from stream4d.model.errors import InputError
from stream4d_dashboard import link
from stream4d_dashboard.site import Site

if TYPE_CHECKING:
    from stream4d.live.monitor import Monitor

log = logging.getLogger("stream4d")

_PORTS_TRIED = 100
_RESTART_SECONDS = 1.0


class Dashboard:
    """Serves the dashboard until it is closed.

    Parameters
    ----------
    folder
        Where the scans are. Nothing outside it is served.
    monitor
        The running pipeline; None to show finished files only.
    file
        The file to open first.
    port
        If it is in use, the next free one is taken. 0 takes any.
    require_token
        Ask for a token on loopback too, as is always done on other interfaces.

    Attributes
    ----------
    url
        Where to point a browser, with the token if there is one.
    """

    def __init__(
        self,
        folder: Path,
        monitor: "Monitor | None",
        *,
        file: Path | None = None,
        host: str = "127.0.0.1",
        port: int = 5006,
        require_token: bool = False,
    ) -> None:
        self._socket = _listen(host, port)
        address, bound_port = self._socket.getsockname()[:2]
        if port not in (0, bound_port):
            log.info("port %d is in use, so the dashboard takes %d", port, bound_port)
        token = secrets.token_urlsafe(24) if require_token or needs_token(address) else ""
        self.url = f"http://{_reachable_name(address)}:{bound_port}/{token and f'?token={token}'}"
        self._site = Site(folder.absolute(), file, token, live=monitor is not None)
        self._monitor, self._closed = monitor, threading.Event()
        shared = () if sys.platform == "win32" else (self._socket.fileno(),)
        self._helper = HelperProcess(background=False, inherit=shared)
        self._thread = threading.Thread(target=self._supervise, name="dashboard", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self._thread.join(5)
        self._helper.close()
        self._socket.close()

    def _supervise(self) -> None:
        while not self._closed.is_set():
            if not select.select([self._socket], [], [], POLL_SECONDS)[0]:
                continue
            try:
                self._serve()
            except Exception as error:
                if not self._closed.is_set():
                    log.warning("the dashboard stopped (%s): reload its page to start it", error)
                    log.debug("the dashboard failed", exc_info=True)
            self._helper.close()
            self._closed.wait(_RESTART_SECONDS)

    def _serve(self) -> None:
        if sys.platform == "win32":
            handle = self._socket.share(self._helper.call(os.getpid, self._watch))
        else:
            handle = self._socket.fileno()
        try:
            self._helper.call(partial(link.start, self._site, handle), self._watch)
        except Exception:
            self._turn_away()
            raise
        answer = None
        while not self._closed.is_set():
            method, arguments = self._helper.call(partial(link.exchange, answer), self._watch)
            answer = self._ask_monitor(method, arguments)

    def _turn_away(self) -> None:
        """Drop the waiting requests, each of which would start another doomed process."""
        with contextlib.suppress(OSError):
            while select.select([self._socket], [], [], 0)[0]:
                self._socket.accept()[0].close()

    def _watch(self) -> None:
        if self._closed.is_set():
            raise Died("it was closed")

    def _ask_monitor(self, method: str, arguments: tuple[Any, ...]) -> link.Answer:
        try:
            return getattr(self._monitor, method)(*arguments), None
        except (InputError, LookupError) as error:
            return None, error
        except Exception as error:
            log.debug("the dashboard's request for %s failed", method, exc_info=True)
            return None, RuntimeError(f"{type(error).__name__}: {error}")


def needs_token(address: str) -> bool:
    """Whether other machines may be able to reach this IP address."""
    return not ipaddress.ip_address(address).is_loopback


def _reachable_name(address: str) -> str:
    if ipaddress.ip_address(address).is_unspecified:
        return socket.gethostname()
    return f"[{address}]" if ":" in address else address


def _listen(host: str, port: int) -> socket.socket:
    if not 0 <= port <= 65535:
        raise InputError(f"the dashboard's port must be from 0 to 65535, not {port}")
    host = host.strip("[]")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    ports = range(port, min(port + _PORTS_TRIED, 65536))
    for candidate in ports:
        try:
            return socket.create_server((host, candidate), family=family)
        except (OSError, TypeError) as error:
            # Windows answers EACCES for a port that another program has reserved.
            if getattr(error, "errno", None) not in (errno.EADDRINUSE, errno.EACCES):
                raise InputError(f"the dashboard cannot listen on {host!r}: {error}") from None
    raise InputError(f"the dashboard found no free port from {port} to {ports[-1]}: set --port")
