"""Settings and units as people type them."""

import math

import pytest

from stream4d.cli.options import parse_pairs
from stream4d.model.errors import InputError
from stream4d.model.settings.layers import example, range_warnings, setting_fields, validate
from stream4d.model.units import unit_kind


def typed(*pairs):
    return validate(*parse_pairs(list(pairs)))


@pytest.mark.parametrize(
    ("key", "texts", "value"),
    [
        ("scan.shape", ["6x10", "6 X 10", "6×10", "(6, 10)", "6,10", "6 10", "6x10 px"], (6, 10)),
        ("scan.crop", ["0,4,1,5", "(0, 4, 1, 5)"], (0, 4, 1, 5)),
        ("scan.step", ["0.07nm", "70 pm", ".7", "0.7 Å", "7e-11 m", "[0.7, 0.7]"], 0.7),
        ("scan.step", ["1x0.5 nm", "(1, 0.5) nm", "1nm, 5A", '["1nm", 5]', "10,5.0"], (10, 5)),
        ("scan.order", ["Serpentine"], "serpentine"),
        ("scan.timeout", ["2 min"], 120),
        ("beam.voltage_kv", ["200kV", "200000 V", "200 keV"], 200),
        ("beam.semiangle_mrad", ["0.025 rad", "25mrad"], 25),
        ("beam.defocus", ["-1.5nm", "−15"], -15),
        ("beam.origin", ["20,24", "20px 24px"], (20, 24)),
        ("calibration.q_pixel_size", ["0.1/nm", "0.1 1/nm", "0.1 nm^-1", "0.01 Å⁻¹/px"], 0.01),
        ("calibration.rotation_deg", ["90°", f"{math.pi / 2} rad"], 90),
        ("calibration.flip", ["True", "yes"], True),
        ("strain.max_strain", ["5%"], 0.05),
        ("analyses", ["strain", "[strain]", "'strain'"], ["strain"]),
        ("analyses", ["strain,dpc", "[strain, dpc]"], ["strain", "dpc"]),
        ("analyses", ["Auto"], "auto"),
        ("file.dataset", ["1x2 nm"], "1x2 nm"),
    ],
)
def test_usual_spellings(key, texts, value):
    for text in texts:
        found = typed(f"{key}={text}")
        for name in key.split("."):
            found = getattr(found, name)
        assert found == value, text


def test_a_pixel_size_as_an_angle_needs_the_voltage():
    settings = typed("calibration.q_pixel_size=0.25079mrad", "beam.voltage_kv=200kV")
    assert settings.calibration.q_pixel_size == pytest.approx(0.01, rel=1e-4)
    with pytest.raises(InputError, match=r"needs beam\.voltage_kv"):
        typed("calibration.q_pixel_size=0.25mrad")


def test_keys_are_in_any_case_but_names_keep_theirs():
    settings = validate(
        {"beam.voltage_kv": 80, "Detectors": {"Ring": {"Shape": "circle", "RADIUS": 3}}},
        {"BEAM.Voltage_kV": 200, "Plugins.Mine.Level": 1},
    )
    assert settings.beam.voltage_kv == 200 and settings.detectors["Ring"].radius == 3
    assert settings.plugins == {"Mine": {"Level": 1}}


@pytest.mark.parametrize(
    ("pair", "cause"),
    [
        ("scan.step=0,5", "decimal point"),
        ("scan.step=1,5nm", "decimal point"),
        ("beam.voltage_kv=200,000", "decimal point"),
        ("scan.step=2 kV", "'kV' cannot be turned into Å"),
        ("scan.step=2 furlongs", "cannot be turned"),
        ("scan.flyback=2nm", "no unit"),
        ("scan.shape=256", "scan.shape=256x256"),
        ("scan.shape=2.5x3", "integer"),
        ("scan.order=snake", "serpentine"),
    ],
)
def test_a_refusal_gives_the_cause_and_an_example(pair, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        typed(pair)
    assert f"for example {pair.partition('=')[0]}=" in str(refusal.value)


def test_every_setting_has_an_example_that_works():
    partners = ["calibration.ellipse_ratio=1.1", "calibration.ellipse_angle_deg=5"]
    for key, _ in setting_fields():
        assert example(key), key
        assert range_warnings(typed(*partners, f"{key}={example(key)}")) == []


@pytest.mark.parametrize(
    ("key", "value", "unit"),
    [
        ("beam.voltage_kv", 200000, "kV"),
        ("beam.semiangle_mrad", 0.025, "mrad"),
        ("beam.defocus", -2e-8, "Å"),
        ("scan.step", [1, 5e-10], "Å"),
        ("calibration.q_pixel_size", 12.5, "Å⁻¹"),
    ],
)
def test_a_value_in_the_wrong_unit_is_named(key, value, unit):
    (warning,) = range_warnings(validate({key: value}))
    assert key in warning and f"in {unit}," in warning


@pytest.mark.parametrize(
    ("units", "kind", "factor"),
    [
        (["A", "Å", "\u212b", "Angstroms", "[A]", r"$\AA$", r"\xc5", "Å/px"], "length", 1),
        (["nm", "[n_m]", "nanometers", "nm per pixel"], "length", 10),
        (["µm", "μm", "um", "microns", "\\u00B5m", "Âµm"], "length", 1e4),
        (["m", "meters"], "length", 1e10),
        (["1/nm", "nm^-1", "[n_m^-1]", "1 / nm", "nm⁻¹", "nm$^{-1}$", "nm-1"], "reciprocal", 0.1),
        (["k_nm^-1", "inverse nm", "per nm", "1/nanometer"], "reciprocal", 0.1),
        (["A^-1", "1/Å", "Å⁻¹", r"$\AA^{-1}$", "k_A^-1", "inv. Ang"], "reciprocal", 1),
        (["q_A^-1"], "reciprocal", 1 / math.tau),
        (["mrad", "mrads", "milliradians", "mrad/pixel"], "angle", 1e-3),
        (["deg", "2th_deg", "degrees"], "angle", math.pi / 180),
        (["", None, "pixels", "[pix]", "<undefined>", "_None_"], "none", 1),
        (["counts", "1/s"], "other", 1),
    ],
)
def test_units(units, kind, factor):
    assert [unit_kind(unit) for unit in units] == [(kind, factor)] * len(units)
