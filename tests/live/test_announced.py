"""The number of frames that a camera announces: snapshots, live views and wrong shapes."""

import dataclasses
import threading

import h5py
import numpy as np
import pytest

from stream4d.finalize.amend import amend
from stream4d.formats.results import Results
from stream4d.formats.scans import array_scan
from stream4d.live.announced import heeded, is_endless
from stream4d.live.planner import Planner
from stream4d.live.settings import LiveSettings
from stream4d.model.events import ScanStart
from stream4d.model.settings import Settings
from stream4d.model.settings.layers import validate
from stream4d.model.settings.scan import ScanSettings
from stream4d.sources.dectris.series import Series, describe
from stream4d.sources.merlin import MerlinParser
from stream4d_sim.senders import send
from stream4d_sim.senders.camera import free_port
from stream4d_sim.senders.merlin import acquisition_header, frame_record, message
from support.endless import FRAME, POSITIONS, SCAN, specimen
from support.streams import PATIENCE_SECONDS, Served, WireCamera, files, wait_for

QUICK = {"analyses": [], "disks.enabled": False}


def start(count, own_shape=None):
    return ScanStart("a", own_shape, (96, 96), np.dtype("u2"), count)


@pytest.mark.parametrize(
    ("count", "shape", "own_shape", "endless"),
    [
        (256**2, (256, 256), None, False),
        (10**6, (256, 256), None, True),
        (999_999, (256, 256), None, True),
        (2**24, (256, 256), None, True),
        (123_456, (16, 20), None, True),
        (10**6, (1000, 1000), None, False),
        # A shape that was left over from a search must not cost the real scan.
        (1024**2, (64, 64), None, False),
        (512 * 1024, (32, 32), None, False),
        (300 * 500, (64, 64), None, False),
        (10**6, (64, 64), (1000, 1000), False),
        (1024 * 2048, None, None, False),
        (10**8, None, None, True),
    ],
)
def test_a_huge_count_is_told_from_a_scan(count, shape, own_shape, endless):
    assert is_endless(start(count, own_shape), ScanSettings(shape=shape)) == endless


@pytest.mark.parametrize(
    ("count", "own_shape", "flyback", "shape"),
    [
        (128**2, None, 0, (128, 128)),
        (128 * 129, None, 1, (128, 128)),
        (128**2, (64, 256), 0, (64, 256)),
        (256 * 10 + 7, None, 0, (11, 256)),
        (10, None, 0, (1, 10)),
    ],
)
def test_too_few_frames_get_a_shape_that_fits(count, own_shape, flyback, shape):
    scan = ScanSettings(shape=(256, 256), flyback=flyback)
    changes, warning = heeded(start(count, own_shape), scan)
    assert changes == {"scan.shape": shape}
    assert f"{count:,}" in warning
    assert heeded(start(256 * (256 + flyback) - flyback), scan) == ({}, "")


@pytest.mark.parametrize(
    ("fields", "voltage"),
    [
        ({"photon_energy": 200e3}, 200),
        ({"photon_energy": 8e3}, None),
        ({"incident_energy": 300e3, "photon_energy": 200e3}, 300),
    ],
)
def test_older_dectris_firmware_gives_the_voltage(fields, voltage):
    described = describe(Series(1, frame_count=4, fields=fields), Settings(), FRAME, np.dtype("u2"))
    assert described.settings.get("beam", {}).get("voltage_kv") == voltage


@dataclasses.dataclass
class Shapeless:
    """A scan whose camera knows no shape."""

    scan: object

    @property
    def start(self):
        return dataclasses.replace(self.scan.start, scan_shape=None)

    def read(self, first, count):
        return self.scan.read(first, count)


@pytest.mark.parametrize("protocol", ["merlin", "dectris", "dectris1"])
def test_a_live_view_keeps_one_pass_and_a_snapshot_is_one_position(protocol, tmp_path):
    cube, port = specimen(), free_port()

    def play(frames, **options):
        scan = Shapeless(array_scan(frames, Settings()))
        arguments = {"protocol": protocol, **options}
        camera = threading.Thread(
            target=send, args=(scan, f"tcp://127.0.0.1:{port}"), kwargs=arguments, daemon=True
        )
        camera.start()
        camera.join(PATIENCE_SECONDS)

    with Served(f"{protocol}://127.0.0.1:{port}", tmp_path, QUICK | {"scan.shape": SCAN}) as served:
        play(cube, endless=True, scans=4)
        with served.next_file() as results:
            np.testing.assert_array_equal(results.datacube[:], cube)
            assert results.stats["frames_surplus"] == 0
        wait_for(lambda: getattr(served.pipeline.shown, "seen", 0) == 3 * POSITIONS)

        play(cube[2:3, 3:4])
        with served.next_file() as results:
            np.testing.assert_array_equal(results.datacube[:], cube[2:3, 3:4])
            assert results.stats["frames_lost"] == 0
    assert len(files(tmp_path)) == 2


def test_surplus_is_capped_unless_it_was_announced_and_can_then_be_laid_out(tmp_path):
    cube = specimen()
    with_flyback = np.concatenate([cube, cube[:, :1]], axis=1).reshape(-1, *FRAME)
    settings = QUICK | {"scan.shape": [4, 5], "scan.field_of_view": 40}
    with WireCamera() as camera, Served(camera.address, tmp_path, settings) as served:
        camera.start("left running", (4, 5, *FRAME))
        for first in range(0, 300, 10):
            camera.frames("left running", first, with_flyback[first : first + 10])
            wait_for(lambda n=first: (s := served.pipeline.shown) and s.frame_counts.seen > n)
            if first == 20:
                wait_for(lambda: "NOT KEPT" in str(served.pipeline.shown.warnings))
        camera.end("left running")
        with served.next_file() as results, h5py.File(results.path) as file:
            assert results.stats["frames_surplus"] == 280
            assert file["recording/extra_indices"][()].tolist() == list(range(20, 40))

        camera.start("wrong shape", cube.shape, frame_count=len(with_flyback))
        for first in range(0, len(with_flyback), 48):
            camera.frames("wrong shape", first, with_flyback[first : first + 48])
        camera.end("wrong shape")
        with served.next_file() as results:
            assert "announced 336 frames" in str(results.warnings)
    mended = amend(results.path, {"scan": {"shape": SCAN, "flyback": 1}}, None)
    assert mended.name == f"{results.path.stem}_16x20.emd"
    assert results.path.exists()
    with Results(mended) as results:
        np.testing.assert_array_equal(results.datacube[:], cube)
        assert results.calibration.scan_step == 2
        assert not results.warnings


def test_a_shape_that_is_set_later_reaches_the_source(tmp_path):
    cube = specimen()[:2, :3]
    with WireCamera() as camera, Served(camera.address, tmp_path, QUICK) as served:
        served.pipeline.change({"scan.shape": [2, 3]})
        camera.scan("no shape", cube, scan_shape=None)
        with served.next_file() as results:
            np.testing.assert_array_equal(results.datacube[:], cube)


def test_a_merlins_own_shape_is_taken_where_the_setting_needs_more_frames():
    sent = dataclasses.replace(start(4 * 17, (4, 16)), frame_shape=FRAME)
    stream = message(acquisition_header(sent)) + message(frame_record(0, np.zeros(FRAME, "u2")))
    parser, given = MerlinParser(Settings()), {"scan.shape": [256, 256]}
    parser.use(validate(given))
    parser.consume(np.frombuffer(bytearray(stream), np.uint8))
    plan = Planner(LiveSettings(given)).plan_scan(parser.take()[0]).plan
    assert (plan.layout.shape, plan.settings.scan.flyback) == ((4, 16), 1)
