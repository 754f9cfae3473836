import pytest

from stream4d.api.options import user_settings
from stream4d.cli.options import parse_pairs
from stream4d.model.errors import InputError
from stream4d.model.settings.layers import accept_described, merge, setting_fields, validate


def test_later_layers_win_key_by_key():
    settings = validate({"beam": {"voltage_kv": 80, "defocus": 5}}, {"beam.voltage_kv": 200})
    assert (settings.beam.voltage_kv, settings.beam.defocus) == (200, 5)


def test_a_detector_of_another_shape_starts_afresh():
    ring = {"detectors.a": {"shape": "annulus", "inner": 1, "outer": 2}}
    assert validate(ring, {"detectors.a.outer": 9}).detectors["a"].inner == 1
    assert (
        validate(ring, {"detectors.a": {"shape": "circle", "radius": 3}}).detectors["a"].radius == 3
    )


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        ({"beam.voltage_kw": 200}, "unknown setting beam.voltage_kw; did you mean beam.voltage_kv"),
        ({"baem.voltage_kv": 200}, "did you mean beam.voltage_kv"),
        ({"flyback": 1}, "did you mean scan.flyback"),
        ({"scan.step": -1}, "scan.step = -1: should be greater than 0"),
        ({"scan.step": "1,5"}, "decimal point"),
        ({"scan.step": float("nan")}, "scan.step"),
        ({"scan.shape": [3]}, "scan.shape"),
        ({"strain.reference": [4, 2, 0, 1]}, "row0 < row1"),
        ({"detectors.a": {"shape": "annulus", "inner": 1}}, "detectors.a.outer"),
        ({"detectors.a": {"shape": "blob"}}, "detectors.a"),
    ],
)
def test_a_bad_setting_is_named_in_one_line(layer, message):
    with pytest.raises(InputError, match=message) as refusal:
        validate(layer)
    assert "\n" not in str(refusal.value)


def test_a_stream_may_describe_the_scan_but_name_no_file():
    accepted, warnings = accept_described(
        {
            "scan": {"step": 2.0, "flyback": -1, "new_key": 1},
            "beam.voltage_kv": 300,
            "calibration": {"q_pixel_size": 0.01, "file": "other.emd"},
            "detector": {"dark": "dark.npy"},
            "record": {"raw": False},
        }
    )
    assert accepted == {
        "scan": {"step": 2.0},
        "beam": {"voltage_kv": 300},
        "calibration": {"q_pixel_size": 0.01},
    }
    for key in ("scan.flyback", "calibration.file", "detector.dark", "record.raw"):
        assert any(key in warning for warning in warnings)


def test_set_takes_toml_or_else_text():
    pairs = ["a=[3, 4]", "b=true", "c=Au", 'd={x="y"}', r"e=C:\temp\new.npy", r'f="C:\temp\new"']
    assert merge(*parse_pairs(pairs)) == {
        "a": [3, 4],
        "b": True,
        "c": "Au",
        "d": {"x": "y"},
        "e": r"C:\temp\new.npy",
        "f": r"C:\temp\new",
    }


def test_a_config_finds_files_beside_it_and_yields_to_set(tmp_path):
    (tmp_path / "dark.npy").touch()
    config = tmp_path / "camera.toml"
    config.write_text('[detector]\ndark = "dark.npy"\n[beam]\nvoltage_kv = 80\n')
    settings = validate(user_settings({"beam.voltage_kv": 200}, config))
    assert (settings.detector.dark, settings.beam.voltage_kv) == (tmp_path / "dark.npy", 200)


def test_every_setting_is_described():
    assert [key for key, field in setting_fields() if not field.description] == []
