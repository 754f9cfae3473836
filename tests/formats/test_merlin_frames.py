"""Merlin headers and pixels, on files recorded by real cameras."""

import json

import numpy as np
import pytest

from stream4d.formats.merlin_frames import (
    decode_frames,
    parse_acquisition_header,
    parse_frame_header,
    scan_geometry,
)
from stream4d.model.errors import InputError
from stream4d.model.settings import Settings


def read(path, flip_rows):
    content = path.read_bytes()
    layout = parse_frame_header(content)
    records = np.frombuffer(content, np.uint8).reshape(-1, layout.record_bytes)
    return decode_frames(records, layout, flip_rows=flip_rows)


def test_recorded_frames_give_what_other_readers_give(data):
    expected = json.loads((data / "expected.json").read_text())
    expected = expected.get("files", expected)
    names = [name for name in expected if name.endswith(".mib")]
    assert len(names) >= 15
    for name in names:
        facts = expected[name]
        frames = read(data / name, flip_rows=facts["reader"].startswith("rosettasciio"))
        assert frames.dtype == np.dtype(facts["dtype"]).newbyteorder("="), name
        assert frames.sum() == facts["sum"], name
        if facts["index"]:
            assert frames.reshape(facts["shape"])[tuple(facts["index"])] == facts["value"], name


@pytest.mark.parametrize("stem", ["Quad_1_Frame", "Single_9_Frame"])
def test_raw_and_assembled_exposures_show_the_same_noisy_pixels(data, stem):
    folder = data / "merlin" / "testpattern"
    raw = read(folder / f"{stem}_CounterDepth_1_Rows_256RAW.mib", True)[0]
    assembled = read(folder / f"{stem}_CounterDepth_1_Rows_256.mib", True)[0]
    assert (raw & assembled).sum() > 0.8 * assembled.sum()


def test_acquisition_header_keeps_colons_in_values(data):
    path = data / "merlin" / "scan4x2" / "001_4x2_6bit.hdr"
    fields = parse_acquisition_header(path.read_bytes())
    assert fields["Time and Date Stamp (day, mnth, yr, hr, min, s)"] == "07/05/2021 18:50:41"
    assert fields["Counter Depth (number)"] == "6"


def test_old_raw_header_takes_its_depth_from_the_acquisition():
    header = b"MQ1,000001,00384,01,0256,0256,R64,   1x1,01,".ljust(384, b"\0")
    assert parse_frame_header(header, {"Counter Depth (number)": "12"}).dtype == np.uint16
    with pytest.raises(InputError, match="counter depth"):
        parse_frame_header(header)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (b"", "not a Merlin frame"),
        (b"MQ1,000001,00384,01,-256,0256,U08,1x1,01,", "not a Merlin frame"),
        (b"MQ1,000001,00384,\x1c01,0256,0256,U08,1x1,01,", "not a Merlin frame"),
        (b"MQ1,000001,00003,01,0256,0256,U08,1x1,01,", "3 bytes long"),
        (b"MQ1,000001,00384,01,0256,0000,U08,1x1,01,", "empty"),
        (b"MQ1,000001,00384,01,999999,999999,U08,1x1,01,", "past the limit"),
        (b"MQ1,000001,00384,01,0256,0256,F32,1x1,01,", "type 'F32'"),
        (b"MQ1,000001,00768,04,2048,0256,R64,2x2,0F,MQ1A,t,1ns,24,", "turn raw mode off"),
    ],
)
def test_bad_frame_header_names_its_cause(header, cause):
    with pytest.raises(InputError, match=cause):
        parse_frame_header(header)


@pytest.mark.parametrize(
    ("total", "per_trigger", "scan", "settings", "shape", "implied", "warned"),
    [
        (560, 1, (20, 28), {}, (20, 28), {}, False),
        (580, 29, (20, 28), {}, (20, 28), {"flyback": 1}, False),
        (
            *(580, 29, (20, 28), {"merlin": {"flyback_at": "start"}}),
            *((20, 28), {"flyback": 1, "offset": 1}, False),
        ),
        (580, 29, (20, 28), {"scan": {"shape": (20, 28)}}, (20, 28), {"flyback": 1}, False),
        (580, 29, (20, 28), {"scan": {"shape": (20, 29)}}, None, {}, False),
        (1120, 1, (20, 28), {"scan": {"frames_per_position": 2}}, (20, 28), {}, False),
        (0, 1, (20, 28), {}, (20, 28), {}, False),
        (64, 1, (20, 28), {}, None, {}, True),
        (64, 1, (1, 1), {}, None, {}, True),
        (8, 4, (0, 0), {}, (2, 4), {}, True),
        (9, 9, (0, 0), {}, None, {}, False),
        (9, 1, (0, 0), {}, None, {}, False),
    ],
)
def test_scan_geometry(total, per_trigger, scan, settings, shape, implied, warned):
    fields = {
        "Frames in Acquisition (Number)": str(total),
        "Frames per Trigger (Number)": str(per_trigger),
        "ScanY": str(scan[0]),
        "ScanX": str(scan[1]),
    }
    geometry = scan_geometry(fields, Settings(**settings))
    assert geometry.frame_count == (total or None)
    assert geometry.scan_shape == shape
    assert geometry.settings.get("scan", {}) == implied
    assert bool(geometry.warnings) == warned
