"""Turning a DECTRIS stream on, against a mock of the REST API on loopback."""

import asyncio
import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from pydantic import ValidationError

from stream4d.model.settings import Settings
from stream4d.sources.dectris import simplon
from stream4d_sim.senders.camera import free_port
from support.cameras import Stored, camera, counts, listen


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.answer({"value": self.server.version, "value_type": "string"})

    def do_PUT(self):
        value = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["value"]
        if self.answer([]):
            self.server.written.append((self.path, value))

    def answer(self, content):
        status = self.server.statuses.get(self.path.rpartition("/")[2], 200)
        self.server.refused += status != 200
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(content).encode())
        return status == 200

    def log_message(self, *arguments):
        pass


@pytest.fixture
def api():
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.version, server.written, server.statuses = "1.8.0", [], {}
        server.refused = 0
        server.address = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


async def run_until(condition, scheme, api, *, port=None):
    dectris = {"enable_stream": True, "api": api.address}
    address = f"{scheme}://127.0.0.1:{port or free_port()}"
    task = asyncio.create_task(listen(address, lambda heard: False, dectris=dectris))
    while not (await condition() or task.done()):
        await asyncio.sleep(0.01)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task


def has_written(api, count):
    return lambda: asyncio.sleep(0, len(api.written) >= count)


@pytest.mark.parametrize(("scheme", "form"), [("dectris", "cbor"), ("dectris1", "legacy")])
async def test_only_the_stream_is_configured(api, scheme, form):
    await run_until(has_written(api, 3), scheme, api)
    values = {"format": form, "header_detail": "all", "mode": "enabled"}
    assert api.written == [(f"/stream/api/1.8.0/config/{key}", values[key]) for key in values]


@pytest.mark.parametrize("asked", [{}, {"enable_stream": True}])
async def test_the_camera_is_commanded_only_when_asked(api, asked, monkeypatch):
    started, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda t: (start(t), started.append(t)))
    monkeypatch.setattr(simplon, "keep_trying", lambda *a: simplon.enable_stream(*a[:2]))
    address = camera(Stored(counts(6), (2, 3)), "dectris")
    await listen(address, lambda h: h.frame_count == 6, dectris={"api": api.address, **asked})
    for thread in started:
        if "lambda" in thread.name:  # A thread is named after its target.
            thread.join()
    assert bool(api.written) == bool(asked)


async def test_old_firmware_has_only_the_legacy_format(api):
    api.version, api.statuses = "1.6.0", {"format": 404}
    with pytest.raises(simplon.SimplonError, match="404"):
        simplon.enable_stream(api.address, "cbor")
    await run_until(has_written(api, 2), "dectris1", api)
    assert api.written[-1] == ("/stream/api/1.6.0/config/mode", "enabled")


async def test_a_busy_camera_is_reported_once_and_asked_again(api, caplog, monkeypatch):
    async def recovers():
        if api.refused >= 3:
            api.statuses = {}
        return len(api.written) == 3

    monkeypatch.setattr(simplon, "RETRY_SECONDS", 0.01)
    api.statuses = {"format": 503}
    await run_until(recovers, "dectris", api)
    assert ["status 503" in record.message for record in caplog.records] == [True]


async def test_a_camera_that_restarts_is_switched_on_again(api):
    async def restarts():
        if len(api.written) == 3 and server.fileno() >= 0:
            server.accept()[0].close()
            server.close()
        return len(api.written) == 6

    with socket.create_server(("127.0.0.1", 0)) as server:
        await run_until(restarts, "dectris", api, port=server.getsockname()[1])
    assert api.written[:3] == api.written[3:]


def test_a_server_that_is_no_camera_is_not_written_to(api):
    api.version = "../../other"
    with pytest.raises(simplon.SimplonError, match="version"):
        simplon.enable_stream(api.address, "cbor")
    assert not api.written
    with pytest.raises(ValidationError):
        Settings(dectris={"api": "file:///camera"})
