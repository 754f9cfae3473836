"""Ports, guards and the dashboard's process. Every server here is on loopback."""

import contextlib
import http.client
import re
import socket
import subprocess
import sys
from urllib.parse import urlsplit

import psutil
import pytest

import stream4d
from stream4d.model.errors import InputError
from stream4d_dashboard import write_report
from stream4d_dashboard.server import Dashboard, needs_token
from stream4d_sim import simulate
from support.records import make_record, write_file
from support.streams import PATIENCE_SECONDS, Command, WireCamera, files, wait_for

UPGRADE = {
    "Upgrade": "websocket",
    "Connection": "Upgrade",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "c3RyZWFtNGQgdGVzdCBrZXk=",
}


def get(url, path="/", **headers):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE_SECONDS)
    with contextlib.closing(connection):
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return response.status, response.headers, response.read().decode(errors="replace")


def test_only_loopback_goes_without_a_token():
    assert not any(map(needs_token, ["127.0.0.1", "127.0.0.2", "::1"]))
    assert all(map(needs_token, ["0.0.0.0", "::", "192.0.2.7"]))


def test_a_port_in_use_gives_the_next_free_one_and_bad_ones_a_message(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with contextlib.closing(Dashboard(tmp_path, None, port=port)) as dashboard:
            assert port < urlsplit(dashboard.url).port < port + 100
    socket.create_server(("127.0.0.1", urlsplit(dashboard.url).port)).close()
    with pytest.raises(InputError, match="port"):
        Dashboard(tmp_path, None, port=70000)
    with pytest.raises(InputError, match="cannot listen"):
        Dashboard(tmp_path, None, host="no\0host")


def test_with_a_token_nothing_is_served_without_it_and_only_reports_with_it(tmp_path):
    (out := tmp_path / "out").mkdir()
    write_report(write_file(out / "a.emd", make_record(setup=b"")), out / "a.html")
    for private in (tmp_path / "outside.html", out / "notes.html"):
        private.write_text("private")
    write_file(out / "linked.emd", make_record())
    with contextlib.suppress(OSError):  # Windows makes links for administrators only
        (out / "linked.html").symlink_to(tmp_path / "outside.html")

    with contextlib.closing(Dashboard(out, None, port=0, require_token=True)) as dashboard:
        url, token = dashboard.url, urlsplit(dashboard.url).query
        assert len(token) > 32
        served = ["/", "/reports/a.html", "/settings.toml?scan=a.emd", "/static/js/bokeh.min.js"]
        for path in (*served, "/?token=wrong", "/?token=", "/?token=%ff"):
            assert get(url, path)[0] == 403
        assert get(url, "/ws", **UPGRADE)[0] == 403

        status, headers, page = get(url, f"/?{token}")
        cookie = headers["Set-Cookie"].partition(";")[0]
        assert status == 200 and "HttpOnly" in headers["Set-Cookie"]
        assert not re.search(r"""(src|href)=["'](https?:)?//""", page)
        assert [get(url, path, Cookie=cookie)[0] for path in served] == [200] * len(served)
        for path in (
            *("/reports/notes.html", "/reports/linked.html", "/reports/a.emd", "/autoload.js"),
            *("/reports/../outside.html", "/reports/..%2Foutside.html", "/static/../x"),
            "/settings.toml?scan=../out/a.emd",
        ):
            assert get(url, path, Cookie=cookie)[0] == 404, path
        assert get(url, "/ws", Cookie=cookie, Origin="http://other.invalid", **UPGRADE)[0] == 403


def test_the_pipeline_never_imports_bokeh_and_starts_no_server_for_no_viewer(tmp_path):
    script = """
import pathlib, psutil, sys
import stream4d.cli.serving
from stream4d_dashboard.server import Dashboard
dashboard = Dashboard(pathlib.Path(), None, port=0)
assert "bokeh" not in sys.modules and not psutil.Process().children()
dashboard.close()
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_acquisition_outlives_the_dashboard_which_comes_back_and_dies_with_it(tmp_path):
    cube = simulate("vacuum", scan_shape=(3, 4), frame_shape=(16, 20)).datacube()
    options = ("--out", tmp_path, "--port", "0", "--set", "analyses=[]")
    with WireCamera() as camera, Command("live", camera.address, *options) as live:
        live.wait_for("ready")
        url = re.search(r"http://127\.0\.0\.1:\d+/", live.output)[0]
        port, parent = urlsplit(url).port, psutil.Process(live.process.pid)

        def server():
            assert get(url)[0] == 200
            listening = (
                child
                for child in parent.children(recursive=True)
                if any(held.laddr.port == port for held in child.net_connections())
            )
            return next(listening)

        first = server()
        assert first.pid != parent.pid
        assert get(url, Host=f"localhost:{port + 1}")[0] == 200  # as through an SSH tunnel
        assert get(url, Host=f"other.invalid:{port}")[0] == 403
        assert get(url, "/ws", Origin="http://localhost:1", **UPGRADE)[0] == 403
        first.kill()
        camera.scan("a", cube)
        with stream4d.load(wait_for(lambda: files(tmp_path))[0]) as results:
            assert results.stats["frames_received"] == 12
        second = server()
        live.kill()

        def gone():
            with contextlib.suppress(psutil.NoSuchProcess):
                return second.status() == psutil.STATUS_ZOMBIE
            return True

        wait_for(gone)
