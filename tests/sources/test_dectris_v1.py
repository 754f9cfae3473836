"""DECTRIS Stream V1, without sockets."""

import json

import numpy as np
import pytest

from stream4d.model.settings import Settings
from stream4d.sources.dectris.stream_v1 import StreamV1Parser
from stream4d_sim.senders.dectris1 import end_message, image_message, part, pixel_parts
from support.cameras import Heard, counts, parse, v1_series, v2_series, zmtp

FRAMES = counts()


def hear(messages, piece=None, **settings):
    return Heard(parse(StreamV1Parser(Settings(**settings)), zmtp(messages), piece))


def changed(message, number, **fields):
    """The message with other fields in one of its JSON parts."""
    return [*message[:number], part(**json.loads(message[number]) | fields), *message[number + 1 :]]


def respaced(text, **options):
    is_json = text.startswith(b'{"')
    return json.dumps(json.loads(text), **options).encode() if is_json else text


@pytest.mark.parametrize("compression", ["bslz4", "lz4", "none"])
def test_type_changes_between_series(compression):
    scans = [counts(3, (13, 21), dtype) for dtype in ("u1", "u4", "u2", "f4")]
    series = [v1_series(frames, number, compression) for number, frames in enumerate(scans)]
    heard = hear([message for messages in series for message in messages])
    for scan, frames in zip(heard.scans, scans, strict=True):
        np.testing.assert_array_equal(scan.frames, frames, strict=True)
    assert not heard.rejected


def test_header_gives_mask_saturation_and_shape():
    mask = FRAMES[0] > 1
    heard = hear(v1_series(FRAMES, scan_shape=(2, 3), saturation=900, references={"mask": mask}))
    start = heard.scan.start
    np.testing.assert_array_equal(start.references["mask"], mask)
    assert (start.scan_shape, start.frame_count, start.saturation) == ((2, 3), 6, 900)
    assert start.metadata["original"]["trigger_mode"] == "exts"
    assert heard.batches == 1


@pytest.mark.parametrize("piece", [None, 1, 501])
@pytest.mark.parametrize(
    "rewrite",
    [
        lambda messages: [[text] for message in messages for text in message],
        lambda messages: [[text for message in messages for text in message]],
        lambda messages: [messages[0] + messages[1], *messages[2:]],
        lambda messages: [[respaced(text) for text in message] for message in messages],
        lambda messages: [[respaced(text, indent=1) for text in message] for message in messages],
        lambda messages: [[*message, b"an appendix"] for message in messages],
        lambda messages: [messages[0], *(message[:3] for message in messages[1:])],
        lambda messages: [end_message(0), *messages],
    ],
    ids=["split", "joined", "glued", "spaces", "lines", "appendix", "no times", "stale end"],
)
def test_dialects_of_other_senders(rewrite, piece):
    header, *rest = v1_series(FRAMES[:2])
    heard = hear(rewrite([header[:2], *rest]), piece)
    np.testing.assert_array_equal(heard.scan.frames, FRAMES[:2])
    assert heard.scan.ended and heard.scan.start.frame_count == 2 and not heard.rejected


def test_header_without_detail():
    header = [part(htype="dheader-1.0", series=1, header_detail="none"), b'{"scan_shape":[3,2]}']
    scan = hear([header, *v1_series(FRAMES)[1:]]).scan
    np.testing.assert_array_equal(scan.frames, FRAMES)
    assert (scan.start.scan_shape, scan.start.frame_count) == ((3, 2), None)


def test_big_endian_pixels():
    pixels = changed(pixel_parts(FRAMES[0].byteswap(), "none"), 0, encoding=">")
    scan = hear([v1_series(FRAMES)[0], image_message(1, 0, pixels)]).scan
    np.testing.assert_array_equal(scan.frames, FRAMES[:1])


@pytest.mark.parametrize(
    ("mode", "images", "triggers", "count", "shape"),
    [("exts", 3, 2, 6, (2, 3)), ("ints", 6, 1, 6, None), ("exte", 9, 6, 6, None)],
)
def test_triggers_give_the_count_and_perhaps_the_lines(mode, images, triggers, count, shape):
    header, *rest = v1_series(FRAMES)
    header = changed(header, 1, trigger_mode=mode, nimages=images, ntrigger=triggers)
    start = hear([header, *rest]).scan.start
    assert (start.frame_count, start.scan_shape, bool(start.warnings)) == (
        count,
        shape,
        bool(shape),
    )


HEADER, IMAGE = v1_series(FRAMES[::-1])[:2]


@pytest.mark.parametrize("position", [1, 3])
@pytest.mark.parametrize(
    ("junk", "kind"),
    [
        ([b"\x00\x01", b"more", b"{"], "malformed message"),
        ([b'{"htype":' + b"[" * 10**4], "malformed message"),
        ([part(htype="dother-1.0")], "unknown message type"),
        (IMAGE[:1], "truncated message"),
        (IMAGE[:2], "truncated message"),
        (IMAGE[1:], "unknown message type"),
        (changed(IMAGE, 0, frame=-1), "malformed message"),
        (changed(IMAGE, 0, frame=1.5), "malformed message"),
        (changed(IMAGE, 0, series=7), "stray frames"),
        (changed(IMAGE, 1, shape=[24, 40]), "wrong frame format"),
        (changed(IMAGE, 1, shape=[10**9, 10**9]), "wrong payload size"),
        (changed(IMAGE, 1, encoding="<"), "wrong payload size"),
        (changed(IMAGE, 1, encoding="zstd<"), "unknown encoding"),
        (changed(IMAGE, 1, type="int64"), "malformed message"),
        (changed(changed(HEADER, 0, series=2), 1, ntrigger=2**40), "refused start"),
        (changed(changed(HEADER, 0, series=2), 1, x_pixels_in_detector=0), "refused start"),
    ],
)
def test_junk_is_counted(junk, kind, position):
    messages = v1_series(FRAMES)
    heard = hear([*messages[:position], junk, *messages[position:]])
    assert heard.kinds == [kind]
    np.testing.assert_array_equal(heard.scan.frames, FRAMES)


def test_the_other_format_is_named():
    assert "dectris://" in hear(v2_series(FRAMES)).rejected[0].detail
