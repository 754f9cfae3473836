"""DECTRIS Stream V2, on recorded bytes and on simulated ones."""

import json
import tracemalloc

import cbor2
import numpy as np
import pytest

from stream4d.model.settings import Settings
from stream4d.sources.dectris.stream_v2 import StreamV2Parser
from stream4d.sources.fields import BadMessage
from stream4d_sim.senders.dectris import encode, image_message, matrix
from stream4d_sim.senders.dectris_wire import PUSH_HANDSHAKE
from support.cameras import Heard, counts, parse, v1_series, v2_series, zmtp

FRAMES = counts()


def hear(messages, piece=None, **settings):
    return Heard(parse(StreamV2Parser(Settings(**settings)), zmtp(messages), piece))


def image(pixels, index=0, series=1):
    return [image_message(series, index, {"threshold_1": pixels})]


def claiming(shape, payload, tag=69):
    return cbor2.CBORTag(40, [shape, cbor2.CBORTag(tag, payload)])


def test_recorded_eiger_series(data):
    names = "start_stripped", "image", "end"
    folder = data / "dectris_stream2"
    heard = hear([[(folder / f"eiger16m_{name}.cbor").read_bytes()] for name in names])
    start, (frame,) = heard.scan.start, heard.scan.by_index.values()
    assert frame.shape == (4362, 4148) and frame.dtype == np.uint16
    assert frame.sum(dtype=np.int64) == 82120283837  # As DECTRIS's own library decodes it.
    assert start.saturation == 21517 and frame.max() == 65535
    assert start.frame_count == 1 and start.settings == {}
    assert start.metadata["original"]["detector_serial_number"] == "E-32-0117"
    assert "pixel mask was ignored" in start.warnings[0]  # It is stubbed out in this recording.
    assert heard.scan.ended and not heard.rejected
    json.dumps(start.metadata)


@pytest.mark.parametrize("compression", ["bslz4", "lz4", "none"])
@pytest.mark.parametrize("declared", [True, False])
def test_type_changes_between_series(compression, declared):
    scans = [counts(3, (13, 21), dtype) for dtype in ("u1", "u4", "u2", "f4")]
    changes = {} if declared else {"image_dtype": None}
    series = [v2_series(frames, n, compression, **changes) for n, frames in enumerate(scans)]
    heard = hear([message for messages in series for message in messages])
    for scan, frames in zip(heard.scans, scans, strict=True):
        np.testing.assert_array_equal(scan.frames, frames, strict=True)
    assert [scan.start.saturation for scan in heard.scans] == [254, 2**32 - 3, 65534, None]
    assert heard.batches == 4 and not heard.rejected


@pytest.mark.parametrize("piece", [1, 7, 333])
def test_the_stream_may_be_cut_anywhere(piece):
    np.testing.assert_array_equal(hear(v2_series(FRAMES[:3]), piece).scan.frames, FRAMES[:3])


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda parts: [[part[3:]] for part in parts],
        lambda parts: [parts],
        lambda parts: [[cbor2.dumps(cbor2.loads(part[3:]), canonical=True)] for part in parts],
        lambda parts: [[b"\xbf" + part[4:] + b"\xff"] for part in parts],
    ],
    ids=["no self-describing tag", "one multipart message", "sorted keys", "indefinite maps"],
)
def test_dialects_of_other_senders(rewrite):
    heard = hear(rewrite([part for (part,) in v2_series(FRAMES)]))
    np.testing.assert_array_equal(heard.scan.frames, FRAMES)
    assert heard.scan.ended and not heard.rejected


def test_many_images_are_cut_into_batches():
    frames = np.broadcast_to(FRAMES[0], (36000, *FRAMES.shape[1:]))
    pixels = matrix(FRAMES[0], "bslz4")
    start = v2_series(frames[:1], number_of_images=len(frames))[0]
    heard = hear([start, *(image(pixels, index) for index in range(len(frames)))])
    np.testing.assert_array_equal(heard.scan.frames, frames)
    assert 6 <= heard.batches <= 12


@pytest.mark.parametrize(
    ("channel", "offset", "warned"),
    [(None, 0, False), ("threshold_1", 1, False), (1, 1, False), ("nine", 0, True), (5, 0, True)],
)
def test_channel_and_its_mask(channel, offset, warned):
    names, masks = ["threshold_2", "threshold_1"], (FRAMES[:2] > 1).astype("u4")
    pixel_mask = {name: matrix(16 * mask, "lz4") for name, mask in zip(names, masks, strict=True)}
    start = v2_series(FRAMES, channels=names, pixel_mask=pixel_mask)[0]
    data = {names[1]: matrix(FRAMES[1], "none"), names[0]: matrix(FRAMES[0], "bslz4")}
    scan = hear([start, [image_message(1, 0, data)]], detector={"channel": channel}).scan
    np.testing.assert_array_equal(scan.by_index[0], FRAMES[offset])
    np.testing.assert_array_equal(scan.start.references["mask"], masks[offset] > 0)
    assert bool(scan.start.warnings) == warned


def test_a_start_that_names_no_channels():
    np.testing.assert_array_equal(hear(v2_series(FRAMES, channels=None)).scan.frames, FRAMES)


@pytest.mark.parametrize(
    ("stated", "used"), [(900, 900), (65535, 65534), (10**6, 65534), (0, 65534)]
)
def test_the_gap_value_is_never_a_count(stated, used):
    assert hear(v2_series(FRAMES, saturation_value=stated)).scan.start.saturation == used


@pytest.mark.parametrize("wrap", [dict, json.dumps])
def test_user_data_and_energy_describe_the_scan(wrap):
    ours = {"scan_shape": [2, 3], "settings": {"scan": {"step": 2}}, "metadata": {"user": {"a": 1}}}
    start = hear(v2_series(FRAMES, user_data=wrap(ours), incident_energy=3e5)).scan.start
    assert start.scan_shape == (2, 3) and start.metadata["user"] == {"a": 1}
    assert start.settings == {"scan": {"step": 2}, "beam": {"voltage_kv": 300}}


@pytest.mark.parametrize(
    ("user_data", "warned"), [("my sample", False), ([1], False), ({"scan_shape": "2x3"}, True)]
)
def test_other_user_data_costs_no_scan(user_data, warned):
    start = hear(v2_series(FRAMES, user_data=user_data)).scan.start
    assert start.scan_shape is None and bool(start.warnings) == warned


def test_user_data_that_contains_itself():
    start = v2_series(FRAMES, user_data="loop")[0][0]
    loop = b"\xd8\x1c\x98\x20" + b"\xd8\x1d\x00" * 32
    assert "left out" in json.dumps(hear([[start.replace(b"\x64loop", loop)]]).scan.start.metadata)


@pytest.mark.parametrize(
    ("junk", "kind"),
    [
        ([b""], "malformed message"),
        ([b"\xff\xff", b"\x01", b"two"], "malformed message"),
        ([b"\x5b" + b"\x7f" * 8], "malformed message"),
        ([b"\x81" * 10**4], "malformed message"),
        ([v2_series(FRAMES)[1][0][:-9]], "malformed message"),
        ([encode("calibration", 1, {})], "unknown message type"),
        ([encode("image", 1, {"image_id": 0, "data": {}})], "malformed message"),
        (image(matrix(FRAMES[0], "lz4"), index=-1), "malformed message"),
        (image(matrix(FRAMES[0], "lz4"), index=2**40), "frame index out of range"),
        (image(matrix(FRAMES[0], "lz4"), series=9), "stray frames"),
        (image(matrix(FRAMES[0].T, "bslz4")), "wrong frame format"),
        (image(matrix(FRAMES[0].astype("u4"), "bslz4")), "wrong frame format"),
        (image(claiming([24, 40], bytes(1919))), "wrong payload size"),
        (image(claiming([24, 40], bytes(1920), tag=99)), "malformed message"),
        (
            image(claiming([2**40] * 2, cbor2.CBORTag(56500, ["lz4", 0, b"x"]))),
            "wrong payload size",
        ),
        (image(claiming([24, 40], cbor2.CBORTag(56500, ["trpx", 2, b"x"]))), "unknown encoding"),
        (v2_series(FRAMES, 2, image_size_x=2**30)[0], "refused start"),
        (v2_series(FRAMES, 2, number_of_images=2**40)[0], "refused start"),
        (v2_series(FRAMES, 2, image_dtype="complex")[0], "refused start"),
        (v2_series(FRAMES, 2, user_data={"scan_shape": [10**5] * 2})[0], "refused start"),
    ],
)
def test_junk_is_counted_and_allocates_nothing(junk, kind):
    start, *rest = v2_series(FRAMES)
    hear([start, *rest])
    tracemalloc.start()
    heard = hear([start, junk, *rest])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert heard.kinds == [kind] and peak < 2**22
    np.testing.assert_array_equal(heard.scan.frames, FRAMES)


def test_a_corrupt_payload_costs_only_its_frame():
    messages = v2_series(FRAMES)
    header = FRAMES[0].nbytes.to_bytes(8, "big")
    messages[3] = [messages[3][0].replace(header, (2**60).to_bytes(8, "big"))]
    scan = hear(messages).scan
    assert scan.corrupt == [2]
    np.testing.assert_array_equal(scan.frames, np.delete(FRAMES, 2, axis=0))


def test_a_camera_armed_without_end_needs_a_shape():
    messages = v2_series(FRAMES, number_of_images=2 * 10**9)
    assert hear(messages, scan={"shape": (2, 3)}).scan.start.frame_count is None


def test_a_new_start_ends_the_scan_and_a_stale_end_does_not():
    first, second = v2_series(FRAMES, 1), v2_series(FRAMES, 2)
    heard = hear([*first[:3], *second[:3], *first[3:], *second[3:-1]])
    assert [(len(scan.by_index), scan.ended) for scan in heard.scans] == [(2, True), (6, False)]
    assert heard.strays == 4


def test_a_restarted_camera_may_use_a_series_number_again():
    parser, messages = StreamV2Parser(Settings()), v2_series(FRAMES)
    heard = Heard([*parse(parser, zmtp(messages[:3])), *parse(parser, zmtp(messages))])
    assert [(len(scan.by_index), scan.ended) for scan in heard.scans] == [(2, True), (6, True)]


def test_the_other_format_is_named():
    assert "dectris1://" in hear(v1_series(FRAMES)).rejected[0].detail


@pytest.mark.parametrize(
    ("wire", "cause"),
    [
        (b"HTTP/1.1 400", "does not speak ZeroMQ"),
        (PUSH_HANDSHAKE[:10] + b"\x01", "before version 4"),
        (PUSH_HANDSHAKE.replace(b"NULL\0", b"CURVE"), "login"),
        (PUSH_HANDSHAKE.replace(b"PUSH", b"XPUB"), "not a ZeroMQ PUSH"),
        (PUSH_HANDSHAKE + b"\x02" + b"\xff" * 8, "past the limit"),
        (PUSH_HANDSHAKE + b"\x80\x00", "not ZeroMQ's"),
    ],
)
def test_a_stream_that_cannot_be_followed(wire, cause):
    with pytest.raises(BadMessage, match=cause):
        parse(StreamV2Parser(Settings()), wire)
