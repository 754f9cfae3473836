"""The native protocol's messages, without sockets."""

import tracemalloc

import msgpack
import numpy as np
import pytest

from stream4d.sources import native_parser
from stream4d.sources.native_parser import NativeParser
from stream4d_sim.senders.dectris_series import compress
from support.cameras import Heard, counts, native_end, native_frames, native_start

FRAMES = counts()


def hear(*messages, parser=None):
    parser = parser or NativeParser()
    for parts in messages:
        parser.feed(parts)
    return Heard(parser.take())


def reference(image):
    return {"shape": image.shape, "dtype": image.dtype.str, "data": image.tobytes()}


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", ["u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f2", "f4", "f8"])
def test_every_type_in_either_byte_order(order, kind):
    frames = np.arange(6 * 4 * 5).reshape(6, 4, 5).astype(order + kind)
    halves = native_frames(frames[4:], 4), native_frames(frames[:4])
    scan = hear(native_start(frames), *halves, native_end()).scan
    np.testing.assert_array_equal(scan.frames, frames)
    assert scan.ended and scan.start.dtype == np.dtype(kind)


def test_small_messages_are_gathered_and_large_ones_are_not_copied():
    frames = counts(40, (256, 256))
    singles = [native_frames(frames[index : index + 1], index) for index in range(32)]
    payload = bytearray(frames[32:].tobytes())
    heard = hear(native_start(frames), *singles, native_frames(frames[32:], 32, payload=payload))
    np.testing.assert_array_equal(heard.scan.frames, frames)
    assert heard.batches == 3
    assert np.shares_memory(heard.scan.by_index[39], np.frombuffer(payload, np.uint8))


@pytest.mark.parametrize("dtype", ["<u2", ">u4", "<f8"])
@pytest.mark.parametrize("encoding", ["bslz4", "lz4"])
def test_compressed_frames(encoding, dtype):
    frames = counts(dtype=dtype)
    whole = native_frames(frames[:4], encoding=encoding, payload=compress(frames[:4], encoding))
    cut = native_frames(
        frames[4:], 4, encoding=encoding, payload=compress(frames[4:], encoding)[:-1]
    )
    scan = hear(native_start(frames), whole, cut).scan
    np.testing.assert_array_equal(scan.frames, frames[:4])
    assert scan.corrupt == [4, 5]


def test_start_carries_settings_references_and_metadata():
    dark, mask = FRAMES[:2].astype(">f4"), FRAMES[0] > 1
    references = {"dark": reference(dark), "mask": reference(mask), "probe": reference(FRAMES)}
    start = hear(
        native_start(
            FRAMES,
            scan_id="../ü x",
            settings={"beam": {"voltage_kv": 80}},
            references=references | {"other": 1},
            metadata={"sample": {"name": b"Si", 7: msgpack.ExtType(1, b"")}, "user": "me"},
            unknown_key=[1],
        )
    ).scan.start
    assert (start.scan_id, start.scan_shape) == ("../ü x", (1, 6))
    assert start.settings == {"beam": {"voltage_kv": 80}}
    assert start.metadata == {"sample": {"name": "Si", "7": [1, ""]}}
    assert "metadata.user" in start.warnings[0]
    for name, image in {"dark": dark.mean(axis=0), "mask": mask, "probe": FRAMES}.items():
        np.testing.assert_array_equal(start.references[name], image)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "version 2"),
        ({"version": True}, "version"),
        ({"scan_id": 7}, "scan_id"),
        ({"scan_shape": None}, "scan_shape"),
        ({"scan_shape": [0, 3]}, "scan_shape"),
        ({"scan_shape": [2.0, 3]}, "scan_shape"),
        ({"frame_shape": [4, 4, 4]}, "frame_shape"),
        ({"scan_shape": [10**6, 10**6]}, "limit"),
        ({"frame_shape": [2**31, 2**31]}, "limit"),
        ({"scan_shape": [4096, 4096], "frame_shape": [8192, 8192]}, "limit"),
        ({"dtype": "O"}, "dtype"),
        ({"dtype": "<c8"}, "dtype"),
        ({"dtype": "bool"}, "bool"),
        ({"dtype": "(9999,9999)u2"}, "dtype"),
        ({"settings": [1]}, "settings"),
        ({"references": {"dark": reference(FRAMES[0].T)}}, "references.dark"),
        ({"references": {"gain": reference(FRAMES[0]) | {"data": b"x"}}}, "gain.data"),
        ({"references": {"mask": "mask.npy"}}, "references.mask"),
    ],
)
def test_a_refused_start_leaves_the_scan_running(change, cause):
    refused = native_start(FRAMES, **({"scan_id": "b"} | change))
    heard = hear(native_start(FRAMES), refused, native_frames(FRAMES))
    assert heard.kinds == ["refused start"] and cause in heard.rejected[0].detail
    np.testing.assert_array_equal(heard.scan.frames, FRAMES)


def test_real_sizes_are_within_the_limits():
    for shapes in ([4096, 4096], [96, 96]), ([32, 32], [8192, 8192]):
        assert hear(native_start(FRAMES, scan_shape=shapes[0], frame_shape=shapes[1])).scans


def test_scan_shape_may_be_left_to_the_settings():
    heard = hear(native_start(FRAMES, scan_shape=None), parser=NativeParser(shape_known=True))
    assert heard.scan.start.scan_shape is None


@pytest.mark.parametrize(
    ("junk", "kind"),
    [
        ([b""], "malformed message"),
        ([b"\xc1"], "malformed message"),
        ([b"\xdd\xff\xff\xff\xff"], "malformed message"),
        ([b"\x91" * 5000], "malformed message"),
        ([msgpack.packb([1, 2])], "malformed message"),
        ([msgpack.packb({"type": "hello"})], "unknown message type"),
        (native_frames(FRAMES)[:1], "malformed message"),
        (native_frames(FRAMES, first=-1), "malformed message"),
        (native_frames(FRAMES, count=0), "malformed message"),
        (native_frames(FRAMES, first=2**62), "frame index out of range"),
        (native_frames(FRAMES, count=5), "wrong payload size"),
        (native_frames(FRAMES, encoding="zstd"), "unknown encoding"),
        (native_frames(FRAMES, count=10**6, encoding="lz4"), "wrong payload size"),
        (native_end("b"), "end without a start"),
    ],
)
def test_junk_is_counted_and_allocates_nothing(junk, kind):
    tracemalloc.start()
    heard = hear(native_start(FRAMES), junk, native_frames(FRAMES))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert heard.kinds == [kind] and peak < 2**20
    np.testing.assert_array_equal(heard.scan.frames, FRAMES)


def test_a_late_joiner_keeps_the_frames_before_the_repeated_start():
    heard = hear(native_frames(FRAMES[2:4], 2), native_start(FRAMES), native_frames(FRAMES[4:], 4))
    np.testing.assert_array_equal(heard.scan.frames, FRAMES[2:])
    assert not heard.rejected


@pytest.mark.parametrize(
    "then", [native_start(FRAMES, "b"), native_end("x"), native_frames(FRAMES)]
)
def test_held_frames_are_rejected_once_their_start_cannot_come(then):
    heard = hear(native_start(FRAMES), native_frames(FRAMES[:3], scan_id="x"), then)
    assert heard.kinds[0] == "frames without a start" and heard.strays == 3


def test_holding_is_bounded(monkeypatch):
    frames = counts(6, (64, 96))
    monkeypatch.setattr(native_parser, "HOLD_BYTES", 2.5 * frames[0].nbytes)
    singles = [native_frames(frames[index : index + 1], index) for index in range(6)]
    heard = hear(*singles, native_start(frames))
    assert heard.strays == 4 and list(heard.scan.by_index) == [4, 5]


def test_strays_are_counted_but_frames_after_the_end_are_kept():
    messages = native_start(FRAMES), native_start(FRAMES, "b"), native_frames(FRAMES[:3])
    heard = hear(*messages, native_end("a"), native_end("b"), native_frames(FRAMES, scan_id="b"))
    assert heard.kinds == ["stray frames"] and heard.strays == 3
    assert not heard.scans[0].by_index and len(heard.scans[1].by_index) == 6


def test_an_id_may_come_back_with_other_frames():
    other = counts(2, (3, 5), "f4")
    messages = native_start(FRAMES), native_frames(FRAMES), native_start(FRAMES, "b")
    heard = hear(*messages, native_start(other), native_frames(other))
    np.testing.assert_array_equal(heard.scans[2].frames, other)
