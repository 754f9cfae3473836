"""Sources against simulators that other people wrote, each in its own environment, on loopback."""

import asyncio
import json
import os
import shutil
import subprocess
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import pytest

from stream4d_sim.senders.camera import free_port
from support.cameras import listen

TICKIT = """
- type: tickit_devices.eiger.Eiger
  name: eiger
  inputs: {{}}
  host: 127.0.0.1
  port: {api}
  stream_host: 127.0.0.1
  stream_legacy_port: {dectris1}
  stream_cbor_port: {dectris}
"""
SCRIPTS = Path(__file__).parent / "peer_scripts"


@pytest.fixture(scope="module")
def tickit(peer_python, tmp_path_factory):
    ports = {name: free_port() for name in ("api", "dectris", "dectris1")}
    config = tmp_path_factory.mktemp("tickit") / "eiger.yaml"
    config.write_text(TICKIT.format(**ports))
    with subprocess.Popen([peer_python("tickit"), SCRIPTS / "tickit_eiger.py", config]) as process:
        yield ports
        process.kill()


@pytest.fixture(scope="module")
def libertem(peer_python, data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("libertem")
    for suffix in (".hdr", ".mib"):
        recorded = data / "merlin" / "scan4x2" / f"002_4x2_6bit_roi128{suffix}"
        shutil.copyfile(recorded, folder / f"merlin{suffix}")
    with subprocess.Popen(
        [peer_python("libertem"), SCRIPTS / "libertem_cameras.py", folder],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"TQDM_DISABLE": "1", "NUMBA_DISABLE_JIT": "1"},  # Compiling takes longer.
    ) as process:
        yield json.loads(process.stdout.readline()) | {"folder": folder}


def call(port, method, path, value=None):
    """One SIMPLON request, as the microscope's software would make it."""
    link = HTTPConnection("127.0.0.1", port, timeout=90)
    try:
        module, _, name = path.partition("/")
        body = None if value is None else json.dumps({"value": value})
        link.request(
            method, f"/{module}/api/1.8.0/{name}", body, {"Content-Type": "application/json"}
        )
        answer = link.getresponse()
        assert answer.status == 200, path
        return json.loads(answer.read() or "null")
    finally:
        link.close()


async def acquire(address, api, requests, ready=lambda: True, **settings):
    """Make the requests once the source is connected, and listen to the end of the series."""
    connected = asyncio.Event()

    def until(heard):
        connected.set()
        return heard.scans and heard.scans[0].ended

    async def operate():
        await connected.wait()
        while not await asyncio.to_thread(ready):
            await asyncio.sleep(0.1)
        for request in requests:
            await asyncio.to_thread(call, api, "PUT", *request)

    return (await asyncio.gather(listen(address, until, **settings), operate()))[0]


@pytest.mark.parametrize(("scheme", "form"), [("dectris", "cbor"), ("dectris1", "legacy")])
async def test_tickit_eiger_switched_on_through_simplon(tickit, scheme, form):
    def stream_is_on():
        try:
            names = "format", "header_detail", "mode"
            values = [
                call(tickit["api"], "GET", f"stream/config/{name}")["value"] for name in names
            ]
        except ConnectionError:
            return False
        return values == [form, "all", "enabled"]

    requests = [
        ("detector/command/initialize",),
        ("detector/config/trigger_mode", "ints"),
        ("detector/config/nimages", 2),
        ("detector/command/arm",),
        ("detector/command/trigger",),
    ]
    dectris = {"enable_stream": True, "api": f"http://127.0.0.1:{tickit['api']}"}
    address = f"{scheme}://127.0.0.1:{tickit[scheme]}"
    heard = await acquire(address, tickit["api"], requests, stream_is_on, dectris=dectris)
    scan = heard.scan
    assert not heard.rejected and list(scan.by_index) == [0, 1] and scan.start.frame_count == 2
    assert scan.start.frame_shape == (4362, 4148)
    # Both are exposures of a real camera. The sums are DECTRIS's library's and hdf5plugin's.
    assert (
        scan.by_index[1].sum(dtype=np.int64) == {"cbor": 82120283837, "legacy": 82120214466}[form]
    )


async def test_libertem_dectris(libertem):
    address = f"dectris1://127.0.0.1:{libertem['dectris1']}"
    heard = await acquire(address, libertem["api"], [("detector/command/arm",)])
    assert not heard.rejected and list(heard.scan.by_index) == [0, 1, 2, 3]
    np.testing.assert_array_equal(heard.scan.frames, np.indices((4, 512, 512))[0])
    assert heard.scan.start.saturation == 3825


async def test_libertem_merlin_stream_equals_its_reading_of_the_file(libertem):
    address = f"merlin://127.0.0.1:{libertem['merlin']}"
    expected = np.load(libertem["folder"] / "merlin.npy")
    unflipped = {"flip_rows": False}
    heard = await listen(
        address, lambda heard: heard.frame_count >= len(expected), merlin=unflipped
    )
    np.testing.assert_array_equal(heard.scan.frames, expected)
    assert not heard.rejected and expected.any()
