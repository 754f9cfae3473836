"""The survey says when it is unsure, and each of its answers can be overridden."""

import numpy as np
import pytest

import stream4d
from stream4d.stages.runner import known_stages
from support import foreign as draw
from support.scans import make_scan, run_stages

SHAPE = (96, 104)
FIRST, SECOND = (47.5, 39.5), (47.5, 63.5)


def two_equal_disks():
    return draw.counts(200 * (draw.disk(SHAPE, *FIRST, 4) + draw.disk(SHAPE, *SECOND, 4)), (3, 4))


def test_a_plain_scan_has_five_sure_answers():
    survey = make_scan(draw.counts(draw.crystal(SHAPE, 47.3, 48.4), (3, 4))).setup.survey
    assert list(survey.decisions) == ["mask", "noise", "origin", "probe", "specimen"]
    assert min(decision.confidence for decision in survey.decisions.values()) > 0.8
    assert survey.specimen.content == "disks"


def test_a_toss_up_names_the_alternative_on_the_stages_that_rest_on_it():
    scan = run_stages(make_scan(two_equal_disks()), "calibration")
    decision, report = scan.setup.survey.decisions["origin"], scan.stages["calibration"]
    assert decision.confidence < 0.2 and report.values["origin_confidence"] < 0.2
    other = FIRST if scan.setup.beam.origin[1] > 52 else SECOND
    named = [float(word) for word in decision.alternative[len("beam.origin=[") : -1].split(",")]
    assert named == pytest.approx(other, abs=0.6)
    assert any(decision.alternative in warning for warning in report.warnings)


@pytest.mark.parametrize("name", ["dpc", "ssb", "parallax", "ptycho", "strain", "orientation"])
def test_stages_that_measure_from_the_origin_say_so(name):
    assert "origin" in known_stages()[name].rests_on


def test_the_origin_is_corrected_on_a_finished_file(tmp_path):
    with stream4d.analyze(two_equal_disks(), tmp_path / "a.emd", report=False) as results:
        assert any("origin is in doubt" in warning for warning in results.warnings)
    for x, y in (FIRST, SECOND):
        near = {"beam.origin": [x + 2, y - 3]}
        with stream4d.rerun(tmp_path / "a.emd", "calibration", near) as results:
            assert draw.mean_origin(results) == pytest.approx([x, y], abs=0.05)
            assert results.survey.decisions["origin"].given
            assert not any("in doubt" in warning for warning in results.warnings)
            disk = results.datacube[0, 0][draw.distance(SHAPE, x, y) < 9].sum()
            assert results["image_bf"][0, 0] == pytest.approx(disk, rel=0.15)


def test_a_given_origin_still_follows_the_descan():
    rows, cols = np.indices((6, 7))
    light = [draw.crystal(SHAPE, 44 + 0.5 * i, 50 - 0.3 * j) for i, j in np.ndindex(6, 7)]
    frames = draw.counts(np.reshape(light, (6, 7, *SHAPE)))
    scan = run_stages(make_scan(frames, {"beam.origin": [64, 53]}), "calibration")
    np.testing.assert_allclose(scan["origin_x"], 44 + 0.5 * rows + 0.978 * 19, atol=0.1)
    np.testing.assert_allclose(scan["origin_y"], 50 - 0.3 * cols + 0.208 * 19, atol=0.1)


def test_an_origin_off_the_frame_is_refused():
    with pytest.raises(stream4d.InputError, match=r"beam\.origin .* outside the 96×104 frame"):
        make_scan(two_equal_disks(), {"beam.origin": [200, 5]})


def test_mask_noise_and_specimen_can_be_given():
    frames = draw.counts(50 * draw.disk(SHAPE, 47, 50, 30) + 3, (3, 4))
    frames[..., 46:48, :] = 0
    found = make_scan(frames).setup
    assert found.survey.mask.blank is not None and found.survey.specimen.converged
    given = {"shadows": False, "offset": 3, "counts_per_electron": 2, "specimen": "disks"}
    setup = make_scan(frames, {"survey": given}).setup
    assert not setup.hidden.any() and not setup.beam.no_disks_reason
    assert (setup.beam.dark_level, setup.beam.gain) == (3, 2)
    assert all(setup.survey.decisions[name].given for name in ("mask", "noise", "specimen"))
