"""A camera's compressed bytes: on disk before they are decoded, and packed after the results."""

import dataclasses
import logging
import threading
from contextlib import closing

import h5py
import numpy as np
import pytest

import stream4d
from stream4d.engine.planning import make_plan
from stream4d.finalize.job import Job
from stream4d.finalize.queue import FinalizationQueue
from stream4d.finalize.steps import pack
from stream4d.finalize.steps.file import read_record
from stream4d.finalize.supervisor import Progress, Supervisor
from stream4d.formats.codecs import decode, encode
from stream4d.formats.recording import recorder
from stream4d.formats.workspace import Workspace
from stream4d.live import processing
from stream4d.live.acquisition import Acquisition
from stream4d.live.first_look import FirstLook
from stream4d.live.workers import Workers
from stream4d.model.events import Frames, ScanStart
from stream4d_sim.senders import send
from support.cubes import crystal
from support.streams import Served, WireCamera, free_address, leftovers, wait_for

SCAN = (12, 16)


@pytest.fixture(scope="module")
def frames():
    cube = crystal(SCAN)
    return cube.reshape(-1, *cube.shape[2:])


class Here:
    def call(self, function, watch):
        return function()


def batch(frames, indices, corrupt=None):
    encoded = encode(frames[indices], "bslz4")
    if corrupt in indices:
        encoded.buffer[encoded.spans[list(indices).index(corrupt), 0] + 7] ^= 1
    return Frames(
        "a",
        np.array(indices),
        frames[indices].nbytes,
        lambda: decode(encoded, frames.shape[1:], frames.dtype),
        encoded=lambda: encoded,
    )


@pytest.fixture
def begin(tmp_path, frames):
    workers, scans = Workers.start(2), []

    def begin(settings=None):
        start = ScanStart("a", SCAN, frames.shape[1:], frames.dtype, compressed=True)
        plan = make_plan(start, {"analyses": [], **(settings or {})})
        scans.append(Acquisition(plan, tmp_path, workers))
        return scans[-1]

    yield begin
    for scan in scans:
        scan.processing.retire()
    workers.shut_down()


def surveyed(scan, frames):
    """Send the first 128 frames, and wait until they have been analysed."""
    scan.accept(batch(frames, range(128)))
    wait_for(lambda: (p := scan.processing.products) and p.valid.sum() == 128)
    return scan


def finished(workspace):
    Supervisor(Job(workspace), Here(), Progress(workspace.target)).run(None)
    return stream4d.load(workspace.target)


def test_plain_frames_of_counts_wait_on_disk_at_a_tenth_of_their_size(begin, frames):
    sparse = np.random.default_rng(0).poisson(0.05, frames.shape).astype(frames.dtype)
    scan = begin()
    scan.accept(Frames("a", np.arange(len(sparse)), sparse.nbytes, lambda: (sparse.copy(), None)))
    workspace = scan.close()
    spooled = sum(file.stat().st_size for file in workspace.folder.glob("*.spool"))
    assert 0 < spooled < sparse.nbytes / 10
    with finished(workspace) as results:
        np.testing.assert_array_equal(results.datacube[:].reshape(sparse.shape), sparse)


def test_bytes_reach_the_disk_while_decoding_is_stuck(begin, frames, monkeypatch):
    scan, go = surveyed(begin(), frames), threading.Event()
    monkeypatch.setattr(processing, "in_one_pass", lambda *_, keep: None)
    try:
        for first in range(128, 192, 8):
            sent = batch(frames, range(first, first + 8))
            scan.accept(dataclasses.replace(sent, decode=lambda s=sent: go.wait() and s.decode()))
        wait_for(scan.storage.recorded.all)
        spooled = b"".join(p.read_bytes() for p in scan.storage.workspace.folder.glob("*.spool"))
        assert sent.encoded().buffer.tobytes() in spooled
    finally:
        go.set()
    np.testing.assert_array_equal(
        finished(scan.close()).datacube[...].reshape(frames.shape), frames
    )


@pytest.mark.parametrize("found_by", ["analysis", "catching up", "finalisation"])
def test_a_corrupt_frame_is_lost_alone_whenever_it_is_decoded(begin, frames, monkeypatch, found_by):
    scan = surveyed(begin(), frames)
    if found_by != "analysis":
        monkeypatch.setattr(processing, "HURRY_BYTES", 0)
    if found_by == "finalisation":
        scan.processing.retire()
    scan.accept(batch(frames, range(128, 192), corrupt=150))
    if found_by == "catching up":
        wait_for(lambda: scan.processing.products.valid.sum() == 191)
    with finished(scan.close()) as results:
        valid = results["valid"].ravel()
        assert np.flatnonzero(~valid).tolist() == [150]
        counts = [
            results.stats[n] for n in ("frames_lost", "messages_rejected", "frames_unrecorded")
        ]
        assert counts == [1, 1, 0]
        assert "skipped: corrupt frame (number 150)" in results.warnings
        np.testing.assert_array_equal(
            results.datacube[...].reshape(frames.shape)[valid], frames[valid]
        )


@pytest.mark.parametrize("record", [True, False])
@pytest.mark.parametrize("held", [True, False])
def test_compressed_frames_give_what_plain_ones_do(begin, frames, monkeypatch, record, held):
    """In one pass, after the survey or while they wait for it, and with one frame corrupt."""
    settings, kept = {"record.raw": record}, np.arange(192) != 150
    plain = begin(settings)
    plain.accept(Frames("a", np.flatnonzero(kept), frames.nbytes, lambda: (frames[kept], None)))
    expected = finished(plain.close())

    go, survey, decoded = threading.Event(), processing.survey_leniently, []
    monkeypatch.setattr(processing, "survey_leniently", lambda *a: go.wait(60) and survey(*a))
    scan = begin(settings)
    try:
        scan.accept(batch(frames, range(128)))
        scan.intake.wait()
        if not held:
            go.set()
            wait_for(lambda: scan.processing.held() is None and not scan.processing.crowded)
        for first in range(128, 192, 16):
            sent = batch(frames, range(first, first + 16), corrupt=150)
            noted = lambda s=sent: decoded.append(s.indices[0]) or s.decode()  # noqa: E731
            scan.accept(dataclasses.replace(sent, decode=noted))
        scan.intake.wait()
        if held:
            look = FirstLook(scan.plan)
            look.update(scan.processing.held())
            totals = look.products.accumulators["images"].maps["image_total"]
            np.testing.assert_array_equal(totals, np.where(kept, frames.sum(axis=(1, 2)), np.nan))
    finally:
        go.set()
    with expected, finished(scan.close()) as results:
        assert decoded == [144]
        assert [results.stats[n] for n in ("frames_lost", "messages_rejected")] == [1, 1]
        for name in ("valid", "image_bf", "image_adf", "com_x", "com_y", "dp_mean", "dp_max"):
            np.testing.assert_array_equal(results[name], expected[name], name)
        assert len(results.peaks(11, 15)) > 4
        np.testing.assert_array_equal(results.peaks(11, 15), expected.peaks(11, 15))


def test_packing_survives_being_stopped_after_any_slice(begin, frames, monkeypatch):
    monkeypatch.setattr(recorder, "RESERVE_BYTES", 8)
    monkeypatch.setattr(pack, "SLICE_SECONDS", 0)
    monkeypatch.setattr(pack, "_WORK_PER_PREPARATION", 0)
    scan = begin()
    for first in range(0, 192, 48):
        scan.accept(batch(frames, range(first, first + 48)))
    workspace = scan.close()
    for left in (3, 2, 1):
        supervisor = Supervisor(Job(workspace), Here(), Progress(workspace.target))
        supervisor.analyze()
        assert not supervisor.pack()
        assert len(list(workspace.folder.glob("*.spool"))) == left
        with workspace.file.open("ab") as file:
            file.write(b"half a chunk")
    np.testing.assert_array_equal(finished(workspace).datacube[...].reshape(frames.shape), frames)
    workspace.remove()
    # The live view reads on from the finished file.
    np.testing.assert_array_equal(scan.storage.frames.read(np.array([7, 190])), frames[[7, 190]])


def test_results_do_not_wait_for_packing_nor_packing_take_a_scans_cores(begin, frames):
    with closing(FinalizationQueue(None)) as queue:
        queue.spare_cores = lambda: 0
        for _ in range(2):
            scan = begin()
            scan.accept(batch(frames, range(192)))
            queue.submit(scan.close())
        wait_for(lambda: len(queue.analyzed) == 2 or queue.failures)
        assert not queue.finished and not queue.failures
        assert read_record(Workspace.of(scan.target)).results["valid"].data.all()
        queue.spare_cores = lambda: 1
        wait_for(lambda: len(queue.finished) == 2 or queue.failures)
    assert not queue.failures
    assert leftovers(scan.target.parent) == []


@pytest.mark.parametrize("protocol", ["dectris", "dectris1"])
def test_with_bslz4_the_cameras_bytes_are_the_chunks(tmp_path, frames, protocol, monkeypatch):
    from stream4d.formats.scans import array_scan
    from stream4d.live.storage import Storage

    came, record = {}, Storage.record

    def noting(storage, slots, encoded):
        came.update(
            {
                s: encoded.buffer[a:b].tobytes()
                for s, (a, b) in zip(slots, encoded.spans, strict=True)
            }
        )
        return record(storage, slots, encoded)

    monkeypatch.setattr(Storage, "record", noting)
    bind = free_address()
    settings = {
        "analyses": [],
        "record.compression": "bslz4",
        "scan.shape": (12, 15),
        "scan.flyback": 1,
    }
    with Served(bind.replace("tcp", protocol), tmp_path, settings) as served:
        send(array_scan(frames), bind, protocol=protocol)
        results = served.next_file()
    cube = frames.reshape(*SCAN, *frames.shape[1:])
    np.testing.assert_array_equal(results.datacube[...], cube[:, :15])
    with h5py.File(results.path) as file:
        chunks = file["recording/frames"].id
        for slot in range(180):
            assert chunks.read_direct_chunk((*divmod(slot, 15), 0, 0)) == (0, came[slot])
        assert len(came[0]) < frames[0].nbytes
        extra = np.argsort(file["recording/extra_indices"])
        np.testing.assert_array_equal(
            file["recording/extra_frames"][...][extra][:11], cube[:11, 15]
        )


def test_a_paused_terminal_loses_no_frame(tmp_path, frames):
    resumed, lines = threading.Event(), []

    class Paused(logging.Handler):
        def emit(self, record):
            resumed.wait()
            lines.append(record.getMessage())

    log, handler = logging.getLogger("stream4d"), Paused()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with WireCamera() as camera, Served(camera.address, tmp_path, {"analyses": []}) as served:
            try:
                camera.socket.send(b"junk, for a warning")
                camera.scan("a", frames.reshape(*SCAN, *frames.shape[1:]))
                assert served.next_file()["valid"].all()
                assert not lines
            finally:
                resumed.set()
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    assert any(line.startswith("saved") for line in lines)
