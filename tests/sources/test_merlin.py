"""The Merlin stream, on recorded bytes and on simulated ones."""

import json

import numpy as np
import pytest

from stream4d.formats.merlin_frames import parse_frame_header
from stream4d.model.settings import Settings
from stream4d.sources.merlin import MerlinParser
from stream4d_sim.senders.merlin import frame_record, message
from support.cameras import Heard, counts, merlin_acquisition, parse

FRAMES = counts()


def hear(messages, piece=None, **settings):
    return Heard(parse(MerlinParser(Settings(**settings)), b"".join(messages), piece))


def test_recorded_acquisitions_one_after_another(data):
    expected = json.loads((data / "expected.json").read_text())
    expected = expected.get("files", expected)
    names = [name for name in expected if name.endswith(".mib")]
    bodies = []
    for name in names:
        content = (data / name).read_bytes()
        size = parse_frame_header(content).record_bytes
        bodies.append((data / name).with_suffix(".hdr").read_bytes())
        bodies += [content[at : at + size] for at in range(0, len(content), size)]
    heard = hear(map(message, bodies), piece=100_001)
    assert not heard.rejected
    for name, scan in zip(names, heard.scans, strict=True):
        facts = expected[name]
        frames = scan.frames if facts["reader"].startswith("rosettasciio") else scan.frames[:, ::-1]
        assert frames.sum() == facts["sum"] and scan.start.frame_count == len(frames), name
        if facts["index"]:
            assert frames.reshape(facts["shape"])[tuple(facts["index"])] == facts["value"], name
    assert (2, 4) in [scan.start.scan_shape for scan in heard.scans]


@pytest.mark.parametrize(
    ("depth", "raw", "shape"),
    [
        *((depth, False, (64, 256)) for depth in (6, 12, 24)),
        *((depth, True, (32, 256)) for depth in (1, 6, 12)),
        *((depth, True, (512, 512)) for depth in (1, 6, 12)),
        (12, True, (514, 514)),
        (12, False, (514, 514)),
    ],
)
@pytest.mark.parametrize("flip_rows", [True, False])
def test_every_mode(depth, raw, shape, flip_rows):
    dtype = {12: "u2", 24: "u4"}.get(depth, "u1")
    frames = np.random.default_rng(depth).integers(0, 2**depth, (2, *shape), dtype)
    cross = np.zeros(shape, bool)
    if raw and shape == (514, 514):
        cross[256:258] = cross[:, 256:258] = True
    messages = merlin_acquisition(frames, raw_depth=depth if raw else None)
    scan = hear(messages, merlin={"flip_rows": flip_rows}).scan
    expected = (frames if flip_rows else frames[:, ::-1]) * ~cross
    np.testing.assert_array_equal(scan.frames, expected, strict=True)
    np.testing.assert_array_equal(scan.start.references.get("mask", False), cross)


@pytest.mark.parametrize("piece", [None, 1, 13, 2500])
def test_leftovers_are_skipped_and_a_header_ends_an_unfinished_scan(piece):
    messages = merlin_acquisition(FRAMES[:3], scan_shape=(1, 3))
    heard = hear([messages[1][700:], *messages[2:], *messages[:2], *messages], piece)
    assert heard.kinds == ["malformed message", "stray frames", "stray frames"]
    assert [(len(scan.by_index), scan.ended) for scan in heard.scans] == [(1, True), (3, False)]
    np.testing.assert_array_equal(heard.scans[1].frames, FRAMES[:3])


def test_flyback_is_what_the_frame_count_has_to_spare():
    start = hear(merlin_acquisition(FRAMES, scan_shape=(2, 2))).scan.start
    assert (start.scan_shape, start.frame_count) == ((2, 2), 6)
    assert start.settings == {"scan": {"flyback": 1}}


@pytest.mark.parametrize("after", [[0, 1, 2], [1, 2, 3], [10**6, 10**6 + 1, 10**6 + 2]])
def test_frame_numbers_past_six_digits(after):
    header = merlin_acquisition(FRAMES, frame_count=2**20)[0]
    numbers = [999_997, 999_998, 999_999, *after]
    records = []
    for number, frame in zip(numbers, FRAMES, strict=True):
        record = frame_record(0, frame)
        records.append(record[:384].replace(b"000001", b"%06d" % number, 1)[:384] + record[384:])
    scan = hear([header, *map(message, records)]).scan
    assert list(scan.by_index) == list(range(999_996, 1_000_002))
    np.testing.assert_array_equal(scan.frames, FRAMES)


def test_a_late_frame_from_before_the_wrap():
    header, *frames = merlin_acquisition(FRAMES, first=999_996, frame_count=2**20)
    scan = hear([header, frames[0], *frames[2:5], frames[1], frames[5]]).scan
    np.testing.assert_array_equal(scan.frames, FRAMES)


RECORD = frame_record(0, FRAMES[5])


@pytest.mark.parametrize(
    ("junk", "kind"),
    [
        (b"MPX,12,noise", "malformed message"),
        (b"MPX,0000000000,", "unknown message type"),
        (message(b"XYZ," + bytes(999)), "unknown message type"),
        (b"MPX,9999999999,HDR,", "wrong payload size"),
        (b"MPX,0000002049,HDR,", "wrong payload size"),
        (b"MPX,9999999999," + RECORD, "wrong payload size"),
        (message(RECORD[:-1]), "wrong payload size"),
        (message(RECORD)[:-500], "truncated message"),
        (message(RECORD)[:-2], "truncated message"),
        (message(RECORD.replace(b"U16", b"U17")), "malformed message"),
        (message(RECORD.replace(b"0040,0024", b"99999,99999")), "malformed message"),
        (message(RECORD.replace(b"000001", b"000000")), "frame index out of range"),
        (message(frame_record(0, FRAMES[0].T)), "wrong frame format"),
    ],
    ids=range(13),
)
def test_junk_costs_no_other_frame(junk, kind):
    messages = merlin_acquisition(FRAMES)
    heard = hear([*messages[:3], junk, *messages[3:]])
    assert heard.kinds == [kind]
    np.testing.assert_array_equal(heard.scan.frames, FRAMES)


def test_a_scan_past_the_limits_is_not_a_scan():
    heard = hear(merlin_acquisition(FRAMES, scan_shape=(10**5, 10**5), frame_count=10**10))
    assert not heard.scans and heard.kinds[0] == "refused start"


@pytest.mark.parametrize(("resumed_at", "kept", "strays"), [(5, 5, 0), (2, 0, 5)])
def test_after_a_reconnection_only_frames_that_count_on_belong(resumed_at, kept, strays):
    parser, messages = MerlinParser(Settings()), merlin_acquisition(FRAMES)
    pieces = b"".join(messages[:4]), b"".join(messages[resumed_at:])
    heard = Heard([event for piece in pieces for event in parse(parser, piece)])
    assert len(heard.scan.by_index) == max(kept, 3) and heard.strays == strays
