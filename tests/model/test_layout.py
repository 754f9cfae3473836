import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream4d.model import limits
from stream4d.model.errors import InputError
from stream4d.model.events import ScanStart
from stream4d.model.layout import Layout, find_scan_shape
from stream4d.model.settings.scan import ScanSettings

small = st.integers(1, 3)


@given(st.integers(3, 7), st.integers(3, 8), st.integers(0, 3), st.integers(0, 2), small, small)
def test_layout_agrees_with_walking_the_raster(rows, cols, offset, flyback, repeats, binning):
    scan = ScanSettings(
        offset=offset, flyback=flyback, frames_per_position=repeats, binning=binning
    )
    layout = Layout((rows, cols), scan)
    walked = [None] * offset
    for row in range(rows):
        walked += [(row, col) for col in range(cols) for _ in range(repeats)] + [None] * flyback
    assert layout.stream_count == len(walked)

    indices = np.arange(len(walked) + 3)
    slots = layout.slots(indices)
    assert list(slots >= 0) == [place is not None for place in walked] + [False] * 3
    assert list(layout.stream_indices(slots[slots >= 0])) == list(indices[slots >= 0])
    for position, members in enumerate(layout.members(np.arange(layout.position_count))):
        assert set(layout.positions(members)) == {position}
        places = [walked[index] for index in layout.stream_indices(members)]
        assert len(set(members)) == repeats * binning**2
        assert {(r // binning, c // binning) for r, c in places} == {
            divmod(position, cols // binning)
        }


def test_a_position_is_complete_only_with_all_its_frames():
    layout = Layout((5, 7), ScanSettings(frames_per_position=2, binning=2, crop=(1, 5, 2, 7)))
    present = np.ones(layout.slot_count, bool)
    present[[0, (3 * 7 + 5) * 2 + 1]] = False
    assert layout.complete(present).reshape(layout.shape).tolist() == [[True, True], [True, False]]


@pytest.mark.parametrize(
    ("stated", "count", "settings", "shape", "guessed"),
    [
        ((3, 5), None, {"shape": (5, 3)}, (5, 3), False),
        ((3, 5), None, {"flyback": 1}, (3, 5), False),
        ((3, 5), 15, {"flyback": 1}, (3, 4), False),
        (None, 49, {}, (7, 7), True),
        (None, 22, {"flyback": 1, "offset": 2}, (4, 4), True),
        (None, 10, {}, (1, 10), True),
    ],
)
def test_scan_shape_from_settings_then_source_then_square_root(
    stated, count, settings, shape, guessed
):
    start = ScanStart("a", stated, (4, 4), np.dtype("u2"), count)
    found, warning = find_scan_shape(start, ScanSettings(**settings))
    assert found == shape
    assert ("scan.shape" in warning) == guessed


def test_sizes_do_not_overflow_32_bit_dimensions():
    assert limits.datacube_bytes(np.full(4, 256, np.int32), np.dtype("u2")) == 8_589_934_592


def test_limits_admit_real_scans_but_not_both_extremes_at_once():
    u2 = np.dtype("u2")
    limits.check_scan((4096, 4096), 4096**2, (192, 192), u2)
    limits.check_scan((64, 64), 64**2, (8192, 8192), u2)
    with pytest.raises(InputError, match="limit"):
        limits.check_scan((4096, 4096), 4096**2, (8192, 8192), u2)
