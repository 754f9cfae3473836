"""Each protocol, from its socket through the pipeline to the file."""

import numpy as np
import pytest

import stream4d
from stream4d_sim.senders import Faults
from stream4d_sim.senders.camera import free_port
from support.cameras import Stored, camera, counts
from support.streams import Served, files, free_address, live, run

PLAIN = {"analyses": [], "disks.enabled": False, "detector.find_bad_pixels": False}
FRAMES = counts(12) % 100


def totals(frames, shape=(3, 4)):
    return frames.sum(axis=(1, 2)).reshape(shape)


def check_restart(served, protocol, port):
    """The camera dies after five frames, comes back, and scans twice."""
    faults = Faults(restart_after=5)
    camera(Stored(FRAMES, (3, 4)), protocol, port=port, faults=faults, scans=2)
    with served.next_file() as results:
        assert results["valid"].ravel().tolist() == [True] * 5 + [False] * 7
    for _ in range(2):
        with served.next_file() as results:
            np.testing.assert_array_equal(results["image_total"], totals(FRAMES))
            np.testing.assert_array_equal(results.datacube[2, 1], FRAMES[9])
            assert results.stats["messages_rejected"] == 0


def check_square_root(served, protocol, port):
    camera(Stored(FRAMES[:9], None), protocol, port=port)
    with served.next_file() as results:
        np.testing.assert_array_equal(results["image_total"], totals(FRAMES[:9], (3, 3)))


def check_invalid_pixels(served, protocol, port, dtype):
    """Masked, saturated and gap pixels are recorded, but are in no sum."""
    mask, clean = np.zeros(FRAMES.shape[1:], bool), FRAMES.astype(dtype)
    mask[3, 30] = True
    clean[:, 3, 30] = clean[:, :, 20] = clean[7, 5, 5] = 0
    frames = clean.copy()
    frames[:, 3, 30], frames[:, :, 20], frames[7, 5, 5] = 99, np.iinfo(dtype).max, 201
    camera(Stored(frames, (3, 4), saturation=200, references={"mask": mask}), protocol, port=port)
    with served.next_file() as results:
        np.testing.assert_array_equal(results["image_total"], totals(clean))
        np.testing.assert_array_equal(results["dp_max"], clean.max(axis=0))
        np.testing.assert_array_equal(results.datacube[1, 3], frames[7])
        assert results["bad_pixels"][3, 30]


def test_native_subscriber(tmp_path):
    port = free_port()
    with Served(f"sub+tcp://127.0.0.1:{port}", tmp_path, PLAIN) as served:
        check_restart(served, "native-pub", port)


@pytest.mark.parametrize("protocol", ["dectris", "dectris1"])
def test_dectris(protocol, tmp_path):
    port = free_port()
    with Served(f"{protocol}://127.0.0.1:{port}", tmp_path, PLAIN) as served:
        check_restart(served, protocol, port)
        check_square_root(served, protocol, port)
        for dtype in ("u1", "u4", "u2"):
            check_invalid_pixels(served, protocol, port, dtype)


@pytest.mark.parametrize(("flyback_at", "kept"), [("end", slice(0, 3)), ("start", slice(1, 4))])
def test_merlin(flyback_at, kept, tmp_path):
    port, settings = free_port(), PLAIN | {"merlin.flyback_at": flyback_at}
    with Served(f"merlin://127.0.0.1:{port}", tmp_path, settings) as served:
        check_restart(served, "merlin", port)
        check_square_root(served, "merlin", port)
        camera(Stored(FRAMES, (3, 3)), "merlin", port=port, scans=2)
        for _ in range(2):
            with served.next_file() as results:
                np.testing.assert_array_equal(results["image_total"], totals(FRAMES)[:, kept])
                assert results.stats["messages_rejected"] == results.stats["frames_lost"] == 0


def test_replay_of_a_merlin_file_to_the_live_command(data, tmp_path):
    recorded, bind = data / "merlin" / "scan4x2" / "001_4x2_6bit.mib", free_address()
    shape = "--set", "scan.shape=[2,4]"
    with live(bind.replace("tcp", "merlin"), tmp_path, "--scans", 1) as receiver:
        run("replay", recorded, "--bind", bind, "--protocol", "merlin", *shape)
        receiver.finish()
    (path,) = files(tmp_path)
    with stream4d.load(path) as results:
        cube = np.array([results.datacube[index] for index in np.ndindex(2, 4)])
        assert cube.sum() == 3623664 and cube[5, 67, 1] == 63  # As RosettaSciIO reads the file.
        assert results.settings["merlin"]["flip_rows"] is True
