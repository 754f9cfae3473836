"""What cameras do to a stream, sent over a real socket to one long-running pipeline."""

import uuid

import h5py
import msgpack
import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

import stream4d
from support.cubes import assert_same_results, crystal, numbered
from support.streams import Served, WireCamera, files, leftovers, wait_for

LIVE_ONLY = {"analyses": []}


@pytest.fixture(scope="module")
def camera():
    with WireCamera() as camera:
        yield camera


@pytest.fixture(scope="module")
def served(camera, tmp_path_factory):
    out = tmp_path_factory.mktemp("out")
    with Served(camera.address, out, LIVE_ONLY | {"workers": 3}) as served:
        yield served
    assert leftovers(out) == []


@pytest.fixture
def name():
    return uuid.uuid4().hex


def first_pixels(results):
    return results.datacube[...][..., 0, 0].tolist()


def test_flyback_frames_are_left_out_of_the_scan(camera, served, name):
    camera.start(name, (3, 4, 4, 6), settings={"scan": {"flyback": 1}})
    camera.frames(name, 0, numbered(15))
    camera.end(name)
    results = served.next_file()
    assert first_pixels(results) == [[0, 1, 2, 3], [5, 6, 7, 8], [10, 11, 12, 13]]
    assert (results["image_total"] / 24).tolist() == first_pixels(results)
    assert (results.stats["frames_expected"], results.stats["frames_lost"]) == (12, 0)


def test_too_many_frames_are_reported_and_kept(camera, served, name):
    camera.start(name, (3, 4, 4, 6))
    for index, frame in enumerate(numbered(15)):
        camera.frames(name, index, frame[None])
    camera.end(name)
    results = served.next_file()
    assert any("15 frames came where 12 were expected" in text for text in results.warnings)
    with h5py.File(results.path) as file:
        assert sorted(file["recording/extra_frames"][:, 0, 0]) == [12, 13, 14]


def test_junk_before_the_scan_is_in_no_sum(camera, served, name):
    frames = np.ones((18, 4, 6), "<u2")
    frames[:2], frames[8] = 1000, 50
    camera.start(name, (4, 4, 4, 6), settings={"scan": {"offset": 2}})
    camera.frames(name, 0, frames)
    camera.end(name)
    results = served.next_file()
    assert np.argwhere(results["image_total"] > 24).tolist() == [[1, 2]]
    assert results["dp_max"].max() == 50
    np.testing.assert_allclose(results["dp_mean"], (15 + 50) / 16)


@pytest.mark.parametrize("ending", ["timeout", "next scan", "end"])
def test_a_scan_cut_short_gives_a_file_and_the_next_is_whole(camera, served, name, ending):
    camera.start(
        name, (4, 4, 4, 6), settings={"scan": {"timeout": 0.5 if ending == "timeout" else 60}}
    )
    camera.frames(name, 0, numbered(10) + 1)
    if ending == "end":
        camera.end(name)
    short = None if ending == "next scan" else served.next_file()
    camera.scan("next", numbered(16).reshape(4, 4, 4, 6))
    short, whole = short or served.next_file(), served.next_file()
    assert short["valid"].ravel().tolist() == [True] * 10 + [False] * 6
    assert np.isnan(short["image_total"]).ravel().tolist() == [False] * 10 + [True] * 6
    assert (short.stats["frames_lost"], short.stats["ended_by"]) == (6, ending)
    np.testing.assert_allclose(short["dp_mean"], 5.5)
    assert whole["valid"].all()


def test_the_rest_of_a_paused_scan_gets_a_file_too(camera, served, name):
    camera.start(name, (2, 3, 4, 6), settings={"scan": {"timeout": 0.3}})
    camera.frames(name, 0, numbered(6)[:2])
    before = served.next_file()
    camera.frames(name, 2, numbered(6)[2:])
    camera.end(name)
    after = served.next_file()
    assert (before["valid"] ^ after["valid"]).all()
    assert first_pixels(after)[1] == [3, 4, 5]


def test_strays_from_the_last_scan_are_counted_and_change_nothing(camera, served, name):
    cube = crystal()
    frames = cube.reshape(-1, *cube.shape[2:])
    camera.scan("old", cube)
    camera.start(name, cube.shape)
    for index in range(3):
        camera.frames("old", index, frames[-1:])
    camera.frames(name, 0, frames)
    camera.end(name)
    clean, strayed = served.next_file(), served.next_file()
    assert_same_results(clean, strayed)
    assert (strayed.stats["frames_stray"], strayed.stats["messages_rejected"]) == (3, 3)


def test_frames_at_one_position_are_summed(camera, served, name):
    frames = np.zeros((8, 4, 6), "u1")
    frames[::2, 1, 2] = frames[1::2, 3, 4] = 1
    camera.start(name, (2, 2, 4, 6), "u1", settings={"scan": {"frames_per_position": 2}})
    for index in (5, 0, 7, 2, 1, 4, 3, 6):
        camera.frames(name, index, frames[index][None])
    results = served.next_file()
    assert results["image_total"].tolist() == [[2, 2], [2, 2]]
    assert results.datacube.shape == (2, 2, 4, 6)
    np.testing.assert_array_equal(results.datacube[1, 0], frames[0] + frames[1])
    np.testing.assert_array_equal(results.raw_frames[...].reshape(frames.shape), frames)


def test_one_electron_keeps_its_coordinates(camera, served, name):
    cube = np.zeros((3, 5, 48, 64), "<u2")
    cube[1, 4, 10, 50] = 1
    camera.scan(name, cube)
    results = served.next_file()
    assert np.argwhere(results.datacube[...]).tolist() == [[1, 4, 10, 50]]
    assert np.argwhere(results["image_total"]).tolist() == [[1, 4]]
    for pattern in ("dp_mean", "dp_max"):
        assert np.argwhere(results[pattern]).tolist() == [[10, 50]]
    assert (results["com_x"][1, 4], results["com_y"][1, 4]) == (10, 50)
    assert np.isnan(results["com_x"]).sum() == 14


@pytest.mark.parametrize(
    "dtype", ["u1", "i1", ">u2", "<i2", "<u4", ">i4", "<u8", ">i8", "<f2", ">f4", "<f8"]
)
def test_every_frame_type_in_either_byte_order(camera, served, name, dtype):
    cube = np.random.default_rng(0).integers(20, 60, (2, 3, 8, 10)).astype(dtype)
    camera.scan(name, cube)
    results = served.next_file()
    np.testing.assert_array_equal(results.datacube[...], cube)
    assert results.datacube.dtype.name == cube.dtype.name
    np.testing.assert_array_equal(results["image_total"], cube.sum(axis=(2, 3), dtype=float))


def test_nan_and_infinite_pixels_are_recorded_but_in_no_sum(camera, served, name):
    cube = np.ones((3, 4, 8, 10), "<f4")
    cube[0, 1, 2, 3], cube[2, 2, 4, 4], cube[1, 0, 7, 9] = np.nan, np.inf, -np.inf
    camera.scan(name, cube)
    results = served.next_file()
    np.testing.assert_array_equal(results.datacube[...], cube)
    np.testing.assert_array_equal(results["image_total"], np.isfinite(cube).sum(axis=(2, 3)))
    assert np.isfinite(results["dp_mean"]).all()
    assert results.stats["pixels_excluded"] == 3


def test_junk_is_counted_and_said_once_per_kind(camera, served, name, caplog):
    camera.start(name, (2, 3, 4, 6))
    for _ in range(4):
        camera.socket.send(b"\xc1 not msgpack")
        camera.frames(name, 0, numbered(1, (4, 5)))
    camera.start("huge", (2**20, 2**20, 8192, 8192))
    camera.frames(name, 0, numbered(6))
    camera.end(name)
    results = served.next_file()
    assert results["valid"].all()
    assert results.stats["messages_rejected"] == 9
    assert sum("skipped" in record.message for record in caplog.records) == 3


def test_ids_may_repeat_and_steer_no_path(camera, served):
    hostile = "../../up/\0..\\con.emd"
    for number in (1, 2, 3):
        camera.start(hostile, (1, 2, 4, 6))
        camera.frames(hostile, 0, numbered(2) + number)
    camera.end(hostile)
    scans = [served.next_file() for _ in range(3)]
    assert [first_pixels(results) for results in scans] == [[[1, 2]], [[2, 3]], [[3, 4]]]
    assert {results.scan_id for results in scans} == {hostile}
    assert {results.path for results in scans} <= set(files(served.pipeline.out))


def test_repeated_starts_make_no_second_scan(camera, served, name):
    for first in (0, 3):
        camera.start(name, (2, 3, 4, 6))
        camera.frames(name, first, numbered(6)[first : first + 3])
    camera.start(name, (2, 3, 4, 6))
    assert served.next_file()["valid"].all()
    camera.start(name, (2, 3, 4, 6))
    camera.end(name)
    camera.scan("next", numbered(2)[None])
    assert served.next_file().scan_id == "next"


def test_frames_that_trail_their_end_are_placed(camera, served, name):
    camera.start(name, (2, 3, 4, 6))
    camera.frames(name, 0, numbered(6)[:4])
    camera.end(name)
    camera.frames(name, 4, numbered(6)[4:])
    assert first_pixels(served.next_file()) == [[0, 1, 2], [3, 4, 5]]


def test_references_and_metadata_come_with_the_start(camera, served, name):
    def image(array):
        return {"shape": array.shape, "dtype": array.dtype.str, "data": array.tobytes()}

    mask = np.zeros((4, 6), bool)
    mask[0, 0] = True
    references = {"dark": np.full((4, 6), 100.0), "gain": np.full((4, 6), 2.0), "mask": mask}
    camera.scan(
        name,
        np.full((1, 2, 4, 6), 98, "<u2"),
        references={key: image(array) for key, array in references.items()},
        metadata={"sample": {"name": "Å", "odd": msgpack.ExtType(1, b"x")}},
        settings={"scan": {"step": 2.5}, "detector": {"dark": "elsewhere.npy"}},
    )
    results = served.next_file()
    assert results["image_total"].tolist() == [[-4 * 23] * 2]
    assert (results.metadata["sample"]["name"], results.calibration.scan_step) == ("Å", 2.5)
    assert any("detector.dark was ignored" in warning for warning in results.warnings)


@pytest.fixture(scope="module")
def offline(tmp_path_factory):
    cube = crystal((13, 12))
    out = tmp_path_factory.mktemp("offline") / "scan.emd"
    return cube, stream4d.analyze(cube, out, LIVE_ONLY | {"workers": 1}, report=False)


@settings(max_examples=8)
@given(seed=st.integers(0, 2**32), most=st.sampled_from([1, 5, 60]), pause=st.booleans())
def test_results_do_not_depend_on_order_batching_or_threads(
    camera, served, offline, seed, most, pause
):
    (cube, expected), rng = offline, np.random.default_rng(seed)
    frames = cube.reshape(-1, *cube.shape[2:])
    edges = np.cumsum(rng.integers(1, most + 1, len(frames)))
    batches = np.split(np.arange(len(frames)), edges[edges < len(frames)])
    order = [*rng.permutation(len(batches))]
    order[1:1] = order[:1]
    earlier = served.pipeline.shown
    camera.start("shuffled", cube.shape)
    for count, number in enumerate(order):
        camera.frames("shuffled", batches[number][0], frames[batches[number]])
        if pause and count == 0:  # until the live setup has come from this batch alone
            wait_for(
                lambda: (scan := served.pipeline.shown) is not earlier and scan.processing.products
            )
    camera.end("shuffled")
    results = served.next_file()
    assert_same_results(results, expected)
    assert results.stats["frames_repeated"] == len(batches[order[0]])
    np.testing.assert_array_equal(results.datacube[...], cube)


def test_a_restarted_camera_may_reuse_its_id(tmp_path):
    with WireCamera() as camera, Served(camera.address, tmp_path, LIVE_ONLY) as served:
        camera.start("1", (2, 3, 4, 6))
        camera.frames("1", 0, numbered(4))
        camera.close(linger_ms=-1)
        wait_for(lambda: not served.pipeline.sequencer.connected and served.pipeline.shown)
        with WireCamera(camera.address) as restarted:
            restarted.scan("1", numbered(6).reshape(2, 3, 4, 6) + 10, batch=2)
            cut, whole = served.next_file(), served.next_file()
    assert cut["valid"].sum() == 4
    assert first_pixels(whole) == [[10, 11, 12], [13, 14, 15]]


def test_a_late_subscriber_keeps_all_that_reached_it(tmp_path):
    frames = numbered(12)
    with WireCamera(kind=zmq.XPUB) as camera:
        camera.start("a", (3, 4, 4, 6))
        camera.frames("a", 0, frames[:5])
        with Served(f"sub+{camera.address}", tmp_path, LIVE_ONLY | {"record.raw": False}) as served:
            camera.socket.recv()
            camera.frames("a", 5, frames[5:8])
            camera.start("a", (3, 4, 4, 6))
            camera.frames("a", 8, frames[8:])
            camera.end("a")
            results = served.next_file()
    assert (results["image_total"].ravel()[5:] / 24).tolist() == list(range(5, 12))
    assert results["valid"].ravel().tolist() == [False] * 5 + [True] * 7
    assert results.raw_frames is None


def test_a_setting_that_does_not_fit_costs_no_scan(tmp_path):
    np.save(tmp_path / "dark.npy", np.ones((9, 9)))
    overrides = LIVE_ONLY | {"detector.dark": tmp_path / "dark.npy"}
    with WireCamera() as camera, Served(camera.address, tmp_path, overrides) as served:
        camera.scan("a", numbered(2)[None])
        results = served.next_file()
    assert first_pixels(results) == [[0, 1]]
    assert any("detector.dark has the shape 9×9" in warning for warning in results.warnings)
