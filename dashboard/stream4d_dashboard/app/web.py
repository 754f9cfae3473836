"""The web server: who may ask, and the few things that are served."""

import asyncio
import ipaddress
import logging
import re
import secrets
import socket
import sys
import tempfile
import threading
from concurrent.futures import Future
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

import tomli_w
from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.resources import Resources
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.server.views.static_handler import StaticHandler
from tornado import web
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPServerRequest
from tornado.ioloop import IOLoop

from stream4d.formats.ang import write_ang
from stream4d.formats.results import Results
from stream4d.model.errors import InputError
from stream4d_dashboard.app.feed import Feed
from stream4d_dashboard.app.library import Library, open_subject
from stream4d_dashboard.app.remote import Remote
from stream4d_dashboard.app.session import Session
from stream4d_dashboard.site import Site

_REMOTE = "api/(status|settings|keep)"
_SERVED = re.compile(
    rf"/(|ws|{_REMOTE}|settings\.toml|orientations\.ang|reports/[^/]+\.html|static/js/bokeh(\.min)?\.js)"
)


def serve_in_background(site: Site, listener: socket.socket, monitor: Any) -> None:
    """Returns once the server is running, or raises what stopped it from starting."""
    for chatty in ("bokeh", "tornado.access"):
        logging.getLogger(chatty).setLevel(logging.ERROR)
    # Live strain and DPC run on threads beside the one that draws, which should not wait for them.
    sys.setswitchinterval(0.001)
    started: Future[None] = Future()

    async def serve() -> None:
        try:
            _start(site, listener, monitor and Feed(monitor))
            started.set_result(None)
        except Exception as error:
            started.set_exception(error)
        await asyncio.Event().wait()

    threading.Thread(target=asyncio.run, args=(serve(),), name="server", daemon=True).start()
    started.result()


def _start(site: Site, listener: socket.socket, feed: Feed | None) -> None:
    library = Library(site.folder, site.file)

    def open_session(document: Any) -> None:
        Session(document, library, feed, site.file)

    shared = {"library": library, "feed": feed}
    routes = [
        (r"/settings\.toml", _Settings, shared),
        (r"/orientations\.ang", _Orientations, shared),
        (r"/reports/(.+)", _Report, shared),
        (f"/{_REMOTE}", Remote, {"monitor": feed and feed.monitor}),
    ]
    cookie = f"stream4d-{listener.getsockname()[1]}"
    application = _Guarded(Application(FunctionHandler(open_session)), routes, site.token, cookie)
    server = HTTPServer(application)
    listener.setblocking(False)
    server.add_sockets([listener])
    BaseServer(IOLoop.current(), application, server).start()


class _Guarded(BokehTornado):
    """Every request, the websocket's too, passes `_refusal` before it reaches a handler."""

    def __init__(self, application: Application, routes: Any, token: str, cookie: str) -> None:
        super().__init__(
            {"/": application},
            extra_patterns=routes,
            # Bokeh's own list cannot say "whatever host the page came from"; `_refusal` does.
            extra_websocket_origins=["*"],
            include_headers=[],
            include_cookies=[],
            use_index=False,
            check_unused_sessions_milliseconds=5000,
            unused_session_lifetime_milliseconds=60_000,
        )
        self._token, self._cookie = token, cookie
        self.add_transform(_headers(f"{cookie}={token}; HttpOnly; SameSite=Strict" * bool(token)))

    def resources(self, absolute_url: str | bool | None = None) -> Resources:
        """BokehJS from this server, with no widgets or MathJax, whatever the environment says."""
        return Resources(
            "server",
            root_url="./",
            components=["bokeh"],
            log_level="warn",
            minified=True,
            path_versioner=StaticHandler.append_version,
        )

    def find_handler(self, request: HTTPServerRequest, **options: Any) -> Any:
        if refusal := self._refusal(request):
            return self.get_handler_delegate(request, _Refused, {"refusal": refusal})
        return super().find_handler(request, **options)

    def _refusal(self, request: HTTPServerRequest) -> tuple[int, str] | None:
        origin = request.headers.get("Origin")
        if origin is not None and origin.lower().partition("://")[2] != request.host.lower():
            return 403, "The dashboard does not serve pages of other origins."
        if self._token:
            cookie = request.cookies.get(self._cookie)
            given = [
                *request.query_arguments.get("token", []),
                *([cookie.value.encode()] if cookie else []),
            ]
            if not any(secrets.compare_digest(token, self._token.encode()) for token in given):
                return 403, "Open the address that stream4d printed, with its token."
        elif not _is_loopback(request.host):
            # Else a web page could reach it by pointing its own name at 127.0.0.1.
            return 403, "Open the dashboard as localhost or 127.0.0.1."
        return None if _SERVED.fullmatch(request.path) else (404, "Not found.")


def _is_loopback(host: str) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return name == "localhost" or ipaddress.ip_address(name).is_loopback
    except ValueError:
        return False


def _headers(cookie: str) -> type[web.OutputTransform]:
    class Headers(web.OutputTransform):
        def __init__(self, request: HTTPServerRequest) -> None:
            self._is_page = request.path == "/"

        def transform_first_chunk(
            self, status_code: int, headers: Any, chunk: bytes, finishing: bool
        ) -> tuple[int, Any, bytes]:
            headers["X-Frame-Options"] = "SAMEORIGIN"
            headers["X-Content-Type-Options"] = "nosniff"
            headers["Referrer-Policy"] = "same-origin"
            if cookie and self._is_page and status_code == 200:
                headers.add("Set-Cookie", cookie)
            return status_code, headers, chunk

    return Headers


class _Refused(web.RequestHandler):
    def initialize(self, refusal: tuple[int, str]) -> None:
        self._refusal = refusal

    def prepare(self) -> None:
        self.set_status(self._refusal[0])
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.finish(self._refusal[1])


class _Download(web.RequestHandler):
    def initialize(self, library: Library, feed: Feed | None) -> None:
        self.library, self.feed = library, feed


class _Settings(_Download):
    async def get(self) -> None:
        try:
            text = await asyncio.to_thread(self._toml, self.get_query_argument("scan", ""))
        except InputError:
            raise web.HTTPError(404) from None
        self.set_header("Content-Type", "application/toml; charset=utf-8")
        self.set_header("Content-Disposition", 'attachment; filename="stream4d.toml"')
        self.write(text)

    def _toml(self, name: str) -> str:
        if self.feed and not name:
            return self.feed.monitor.settings_toml()
        return tomli_w.dumps(open_subject(self.library.named(name)).scene.settings)


class _Orientations(_Download):
    async def get(self) -> None:
        try:
            path = self.library.named(self.get_query_argument("scan", ""))
            content = await asyncio.to_thread(_ang, path)
        except InputError:
            raise web.HTTPError(404) from None
        name = quote(path.with_suffix(".ang").name, errors="replace")
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.set_header("Content-Disposition", f"attachment; filename*=UTF-8''{name}")
        self.write(content)


def _ang(path: Path) -> bytes:
    with Results(path) as results, tempfile.TemporaryDirectory(prefix="stream4d-") as folder:
        write_ang(results, written := Path(folder, "map.ang"))
        return written.read_bytes()


class _Report(_Download):
    async def get(self, name: str) -> None:
        reports = (path for path in self.library.paths() if path.with_suffix(".html").name == name)
        if not (report := next(map(self.library.report_of, reports), None)):
            raise web.HTTPError(404)
        # Whoever can write to the folder must not thereby run scripts as the dashboard.
        self.set_header("Content-Security-Policy", "sandbox")
        self.write(await asyncio.to_thread(report.read_bytes))
