"""The stages for classes, glasses and phases, on simulated and recorded frames."""

import numpy as np
import pytest

import stream4d
from stream4d.formats.scans import open_scan
from stream4d.model.settings import Settings
from stream4d_sim import Detector, simulate
from support.debye import SILICA
from support.halos import add_disks, gaussian_halo, halo_frames, hexagon
from support.peak_lists import fraction_right
from support.scans import make_scan, run_stages

STAGES = ("calibration", "halo", "classes", "amorphous_strain", "rdf", "fem", "phases")


def analysed(frames, settings=None):
    return run_stages(make_scan(frames, settings), *STAGES)


def said(scan, stage):
    return " ".join([scan.stages[stage].reason, *scan.stages[stage].warnings])


@pytest.mark.parametrize("grains", [2, 3])
def test_twins_and_three_grains(grains):
    specimen = simulate("twins", grains=grains, scan_shape=(14, 18))
    scan = analysed(specimen)
    labels = scan["class_labels"]
    assert fraction_right(labels, specimen.truth["class_labels"]) >= 0.98
    assert scan["class_weights"].shape == (grains, 14, 18)
    assert np.array_equal(scan["class_weights"].argmax(axis=0), labels)
    means = [specimen.datacube()[labels == k].mean(axis=0) for k in range(grains)]
    np.testing.assert_allclose(scan["class_patterns"], means, rtol=1e-5)


def test_count_and_patterns_without_frames():
    specimen = simulate("twins", grains=3, scan_shape=(10, 12))
    scan = analysed(specimen, {"classes.count": 2, "record.raw": False})
    assert set(np.unique(scan["class_labels"])) == {0, 1}
    assert "record.raw" in said(scan, "classes")
    sums = scan["class_patterns"].sum(axis=(1, 2)) @ scan["class_table"]["positions"]
    assert sums == pytest.approx(scan.peaks.data["intensity"].sum(), rel=0.01)


def test_a_strained_crystal_is_one_class_and_its_vacuum_none():
    specimen = simulate("crystal", scan_shape=(12, 14))
    expected = np.where(np.isfinite(specimen.truth["strain_exx"]), 0, -1)
    assert np.array_equal(analysed(specimen)["class_labels"], expected)


def test_tilted_multislice_silicon_is_one_class(data):
    patterns = np.load(data / "multislice" / "silicon_nanobeam.npz")["patterns"]
    scan = analysed(np.random.default_rng(0).poisson(patterns * 1e6).astype(np.uint32))
    assert np.all(scan["class_labels"] == 0)
    assert scan.stages["halo"].status == "skipped"


@pytest.mark.parametrize("name", ["crystal", "gold", "atomic", "vacuum"])
def test_no_glass_costs_no_pass(name):
    scan = run_stages(make_scan(simulate(name, scan_shape=(12, 14))), "calibration")
    read, frames = [], scan.frames

    class Counting:
        def map(self, function, positions):
            read.extend(positions)
            return frames.map(function, positions)

    scan.frames = Counting()
    run_stages(scan, "halo", "amorphous_strain", "rdf", "fem")
    assert len(read) <= 128
    for stage in ("amorphous_strain", "rdf", "fem"):
        assert scan.stages[stage].status == "skipped"
        assert "analyses" in said(scan, stage)


@pytest.mark.parametrize("name", ["twins", "gold"])
def test_disks_too_weak_to_be_found_are_no_halo(name):
    scan = analysed(simulate(name, scan_shape=(16, 20), dose=3e3))
    assert scan.stages["halo"].status == "skipped"


@pytest.mark.parametrize("dose", [200, 1000])
def test_a_glass_is_found_at_a_low_dose(dose):
    scan = analysed(simulate("glass", camera="halo", scan_shape=(12, 12), dose=dose))
    assert np.all(scan["class_labels"] == 0)


def test_a_halo_without_a_direct_beam_is_a_glass():
    scan = analysed(halo_frames((4, 5), background=0, beam_radius=-1, dose=None))
    assert scan["class_table"]["amorphous"].tolist() == [1]


@pytest.mark.parametrize(
    "path", ["rings/au_xgrating_20cm.tif", "crystalline/dd020.dm3", "crystalline/test1.blo"]
)
def test_recorded_crystals_are_no_glass(data, path):
    assert analysed(open_scan(data / path, Settings())).stages["halo"].status == "skipped"


def test_rdf_of_one_recorded_powder_pattern_on_request(data):
    settings = {"analyses": ["rdf"], "calibration.q_pixel_size": 0.01, "rdf.composition": "Au"}
    scan = analysed(open_scan(data / "rings/au_xgrating_20cm.tif", Settings()), settings)
    assert scan["rdf_shells"]["r"][0] == pytest.approx(2.884, abs=0.04)
    assert "does not look amorphous" in said(scan, "rdf")


def test_the_layered_specimen_comes_out_as_its_layers(tmp_path):
    specimen = simulate("layered", scan_shape=(24, 16), grains=5)
    layers = specimen.truth["layers"]
    with stream4d.analyze(specimen, tmp_path / "a.emd", {"analyses": ["phases"]}) as results:
        assert fraction_right(results["phase_labels"], layers) >= 0.99
        labels, table = results["class_labels"], results["class_table"]
        assert np.all(labels[layers == 0] == 0)
        assert np.array_equal(table["amorphous"][labels] == 1, layers == 2)
        assert np.mean(results["class_weights"][-1][layers == 2]) == pytest.approx(
            2 * np.mean(results["class_weights"][-1][layers == 1]), rel=0.1
        )
        assert len(results["class_patterns"]) == len(table)
        assert results.stages["phases"].values["phase_1"] == "crystallites in glass 0"


def test_amorphous_strain_of_layers_is_nan_in_the_crystal_and_unbiased_beside_grains():
    specimen = simulate(
        "layered", scan_shape=(18, 12), grains=5, dose=3e6, detector=Detector(dtype="float32")
    )
    scan, layers = analysed(specimen), specimen.truth["layers"]
    assert np.array_equal(np.isnan(scan["amorphous_exx"]), layers == 0)
    for layer in (1, 2):
        assert abs(scan["amorphous_dilation"][layers == layer].mean()) < 0.001


def test_two_glasses_each_have_a_class_and_a_reference():
    frames = np.concatenate([halo_frames((5, 6)), halo_frames((3, 6), gaussian_halo(35, 3.5))])
    frames[0, 0] = 0
    scan = analysed(frames)
    expected = np.repeat([0, 1], [30, 18]).reshape(8, 6)
    expected[0, 0] = -1
    assert np.array_equal(scan["class_labels"], expected)
    assert np.array_equal(np.isnan(scan["amorphous_exx"]), expected < 0)
    assert np.nanmax(np.abs(scan["amorphous_exx"])) < 0.002
    assert "several glasses" in said(scan, "fem")


HARD_DETECTOR = {
    "descan": ((0.3, 0.05), (-0.1, 0.15)),
    "ellipse_ratio": 1.03,
    "ellipse_angle_deg": 25,
    "rotation_deg": 30,
    "flip": True,
    "hot_pixels": 6,
}


@pytest.mark.parametrize("detector", [{}, HARD_DETECTOR, {**HARD_DETECTOR, "beamstop": 9}])
def test_amorphous_strain_in_scan_axes(detector):
    truth = np.zeros((3, 3, 24))
    truth[0, 1] = truth[2, 2] = 0.01
    specimen = simulate(
        "glass",
        camera="halo",
        scan_shape=(3, 24),
        dose=3e6,
        strain=dict(zip(("exx", "eyy", "exy"), truth, strict=True)),
        detector=Detector(dtype="float32", **detector),
    )
    known = {f"calibration.{key}": detector[key] for key in ("rotation_deg", "flip") if detector}
    scan = analysed(specimen, {"strain.reference": [0, 1, 0, 24], **known})
    errors = np.array([scan[f"amorphous_{name}"] for name in ("exx", "eyy", "exy")]) - truth
    assert np.abs(errors.mean(axis=2)).max() < 0.0006
    assert np.sqrt(np.mean(errors**2)) < 0.0008
    assert ("calibration.rotation_deg" in said(scan, "amorphous_strain")) == (not detector)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"background": 0.1, "crystallites": 0.2, "detector": Detector(beamstop=7, **HARD_DETECTOR)},
    ],
    ids=["plain", "mixed, behind a beamstop"],
)
def test_rdf_of_amorphous_silicon(options):
    specimen = simulate("glass", scan_shape=(6, 8), **options)
    scan = analysed(specimen, specimen.suggested_settings)
    r, g, values = scan["rdf_r"], scan["rdf_g"], scan.stages["rdf"].values
    assert r[g.argmax()] == pytest.approx(2.35, abs=0.03)
    assert values["second_shell_A"] == pytest.approx(3.84, abs=0.08)
    assert values["first_coordination"] == pytest.approx(4, abs=0.4)
    np.testing.assert_allclose(
        scan["rdf_reduced"][200:], (4 * np.pi * r * 0.05 * (g - 1))[200:], atol=1e-9
    )


@pytest.fixture(scope="module")
def silica_frame():
    """One pattern with a blank centre, a background and negative pixels."""
    x, y = np.indices((240, 260))
    q, table = 0.015 * np.hypot(x - 117.4, y - 133.2), np.arange(0, 3, 0.005)
    frame = 300 * np.interp(q, table, SILICA.profile(table)) + 150 * np.exp(-q / 0.3) - 10
    frame += np.random.default_rng(0).normal(0, 12, q.shape)
    return np.where(q < 0.13, 0, frame).astype(np.float32)[None, None]


def test_rdf_of_one_frame_of_silica(silica_frame):
    rdf = {"composition": "SiO2", "density": SILICA.density}
    scan = analysed(silica_frame, {"calibration.q_pixel_size": 0.015, "rdf": rdf})
    assert scan["rdf_shells"]["r"][0] == pytest.approx(1.61, abs=0.03)
    assert scan["rdf_shells"]["coordination"][0] == pytest.approx(2.8, rel=0.15)
    assert "scan.shape" in said(scan, "fem")


def test_rdf_names_what_it_lacks(silica_frame):
    scan = analysed(silica_frame)
    assert "calibration.q_pixel_size" in said(scan, "rdf")
    assert "halo_profile" in scan
    assert "rdf_r" not in scan
    scan = analysed(silica_frame, {"calibration.q_pixel_size": 0.015})
    assert "rdf.composition" in said(scan, "rdf")
    assert "rdf.density" in said(scan, "rdf")
    assert "rdf_g" not in scan
    assert scan["rdf_r"][scan["rdf_reduced"].argmax()] == pytest.approx(1.61, abs=0.05)


@pytest.mark.parametrize(
    ("dose", "detector"),
    [(1e6, {}), (1e4, {"gain": 20.0, "read_noise": 5.0, "dark": 100.0, "references": True})],
)
def test_fem_of_a_halo_that_varies_by_a_fifth(dose, detector):
    specimen = simulate(
        "glass",
        camera="halo",
        scan_shape=(16, 20),
        halo_variation=0.2,
        dose=dose,
        detector=Detector(**detector),
    )
    scan = analysed(specimen, specimen.suggested_settings)
    halo = np.abs(scan["fem_q"] - 0.32) < 0.04
    assert scan["fem_mean"][halo].mean() == pytest.approx(0.04, abs=0.003)
    assert scan["fem_median"][halo].mean() == pytest.approx(0.04, abs=0.003)
    assert scan.stages["fem"].values["counts_per_electron"] == pytest.approx(
        detector.get("gain", 1), rel=0.03
    )


@pytest.mark.parametrize("disks", [True, False])
def test_crystallites_show_in_the_mean_curve_alone(disks):
    frames = halo_frames(
        (10, 12), amount=np.tile([0.8, 1.2], 6), background=np.tile([0.24, 0.36], 6), dose=1e6
    )
    for turn, position in enumerate([(1, 2), (4, 7), (8, 3), (9, 10)]):
        add_disks(frames, position, [*hexagon(27, 17 * turn), *hexagon(40, 30 + 17 * turn)], 1500)
    scan = analysed(frames, {"disks.enabled": disks})
    q = scan["fem_q"]
    assert "calibration.q_pixel_size" in said(scan, "fem")
    assert scan["fem_median"][(q > 12) & (q < 45)] == pytest.approx(0.04, abs=0.005)
    assert np.all(np.interp([27, 40], q, scan["fem_mean"]) > 0.15)
    assert np.interp([16, 33.5], q, scan["fem_mean"]) == pytest.approx(0.04, abs=0.005)


def test_threads_change_nothing():
    frames = halo_frames((20, 24), dose=1e5).astype(np.uint16)
    one, many = (run_stages(make_scan(frames, threads=n), *STAGES) for n in (1, 3))
    for name in ("amorphous_exx", "fem_mean", "class_patterns"):
        np.testing.assert_allclose(one[name], many[name], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("analyses", ["auto", list(STAGES)])
@pytest.mark.parametrize(
    "frames",
    [
        np.ones((2, 3, 16, 16), np.uint16),
        np.ones((1, 1, 1, 1), np.float32),
        np.random.default_rng(0).poisson(5, (2, 2, 3, 4)).astype(np.uint16),
        np.random.default_rng(0).normal(size=(3, 3, 40, 40)).astype(np.float32),
        np.pad(np.ones((1, 4, 1, 1), np.uint8), ((0, 0), (0, 0), (9, 30), (20, 20))),
    ],
    ids=["constant", "one pixel", "tiny", "noise", "dot"],
)
def test_degenerate_scans_give_no_false_results(frames, analyses):
    scan = analysed(frames, {"analyses": analyses, "calibration.q_pixel_size": 0.02})
    assert not {"class_labels", "amorphous_exx", "rdf_g"} & set(scan.results)
