"""The strain stage on whole scans."""

import numpy as np
import pytest
from scipy.special import erfc

import stream4d
from stream4d.model.errors import InputError
from stream4d.model.settings.layers import validate
from stream4d.stages.strain import Strain
from stream4d_sim import Detector, simulate
from support.bloch import Experiment
from support.peak_lists import fraction_right, lattice
from support.scans import make_scan, run_stages

NAMES = ("strain_exx", "strain_eyy", "strain_exy", "strain_theta")


def analysed(frames, settings=None, references=None):
    return run_stages(make_scan(frames, settings, references), "calibration", "strain")


def maps(source):
    return np.array([source[name] for name in NAMES])


def errors_of(scan, truth):
    errors = maps(scan) - maps(truth)
    return errors - np.nanmedian(errors, axis=(1, 2), keepdims=True)


def stretched(shape=(4, 6), stretch=0.01, **options):
    """A crystal whose last two columns are stretched along x."""
    exx = np.broadcast_to(stretch * (np.arange(shape[1]) >= shape[1] - 2), shape)
    return simulate("crystal", scan_shape=shape, strain={"exx": exx}, dose=1e6, **options)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("rows", [[0, 1], [0], [1]], ids=str)
def test_silicon(data, rows, seed):
    silicon = np.load(data / "multislice" / "silicon_nanobeam.npz")
    frames = np.random.default_rng(seed).poisson(1e6 * silicon["patterns"]).astype(np.uint16)
    truth = np.array([silicon["exx"][rows], silicon["eyy"][rows]])
    limits = np.array([4e-4, 12e-4])[rows]
    region = {"strain.reference": [0, len(rows), 0, 1]}
    for settings, zero in (({}, np.median(truth, axis=(1, 2), keepdims=True)), (region, 0)):
        # One seed has the probe, and the other has to find it.
        probe = {"probe": silicon["probe"]} if seed == 0 or not settings else None
        scan = analysed(frames[rows], settings, probe)
        rms = np.sqrt(np.mean((maps(scan)[:2] - truth + zero) ** 2, axis=(0, 2)))
        assert (rms <= limits).all()
        assert np.abs(np.log2(rms / scan["strain_error"].mean(axis=1))).max() < 1


def true_and_stated_error(experiment, ceiling=1.0):
    """Rms. The camera clips at `ceiling` times the brightest pixel."""
    patterns, truth = experiment.patterns(20, seed=4, samples=11)
    frames = np.random.default_rng(0).poisson(5e5 * patterns).reshape(4, 5, *patterns.shape[1:])
    scan = analysed(np.minimum(frames, int(ceiling * frames.max())).astype(np.uint16))
    errors = maps(scan)[:2].reshape(2, -1) - truth[:2]
    errors -= np.nanmean(errors, axis=1, keepdims=True)
    assert np.isfinite(errors).mean() >= 0.9
    return np.sqrt(np.nanmean(errors**2)), np.sqrt(np.nanmean(scan["strain_error"] ** 2))


THICK = Experiment("GaAs", (1, 1, 0), 200, 1.8, 6, 800)
BENT = Experiment("SrTiO3", (0, 0, 1), 300, 1.6, 6, 400, tilt_mrad=4)


@pytest.mark.parametrize(
    ("experiment", "ceiling"),
    [(THICK, 1.0), (BENT, 1.0), (THICK, 0.1)],
    ids=["thick", "bent", "thick and clipped"],
)
def test_the_stated_error_is_within_a_factor_of_two(experiment, ceiling):
    rms, stated = true_and_stated_error(experiment, ceiling)
    assert 0.5 < rms / stated < 2
    assert rms < 5e-4


@pytest.fixture(scope="module")
def clipped_aluminium():
    return true_and_stated_error(Experiment("Al", (1, 1, 0), 200, 2.4, 7, 500, tilt_mrad=2), 0.2)


def test_clipping_does_not_hide_the_error(clipped_aluminium):
    rms, stated = clipped_aluminium
    assert rms < min(5e-4, 2 * stated)


@pytest.mark.xfail(strict=True, reason="clipping biases the plainer surface more than the one used")
def test_clipping_does_not_inflate_the_error(clipped_aluminium):
    rms, stated = clipped_aluminium
    assert stated < 2 * rms


@pytest.mark.parametrize("flip", [False, True])
def test_strain_is_in_scan_axes(flip):
    specimen = stretched(detector=Detector(rotation_deg=30, flip=flip))
    scan = analysed(specimen, {"calibration": {"rotation_deg": 30, "flip": flip}})
    assert maps(scan)[:, :, -2:].mean(axis=(1, 2)) == pytest.approx([0.01, 0, 0, 0], abs=2e-4)


def test_a_blank_frame_is_nan_and_the_rest_finite():
    frames = simulate("crystal", scan_shape=(8, 8), vacuum=False).datacube()
    frames[3, 5] = 0
    scan = analysed(frames)
    for name in (*NAMES, "strain_error"):
        assert np.argwhere(~np.isfinite(scan[name])).tolist() == [[3, 5]]


@pytest.mark.parametrize(
    "options",
    [
        {"uneven": 1.0},
        {"dose": 5e3},
        {"probe_radius": 1.6, "edge_width": 1.0},
        {
            "detector": Detector(
                descan=((0.2, 0.05), (-0.04, 0.2)),
                beamstop=9,
                gain=37,
                dark=100,
                read_noise=8,
                hot_pixels=20,
                dtype="float32",
            )
        },
    ],
    ids=["uneven", "faint", "spots", "camera"],
)
def test_simulated_device(options):
    specimen = simulate("crystal", scan_shape=(12, 14), **options)
    scan = analysed(specimen, {"calibration.rotation_deg": 0})
    assert np.array_equal(np.isnan(scan["strain_exx"]), np.isnan(specimen.truth["strain_exx"]))
    assert 0.6 < np.nanstd(errors_of(scan, specimen.truth)[:2] / scan["strain_error"]) < 1.6
    assert scan.stages["strain"].values["refined_fraction"] > 0.95


def test_patterned_probe():
    specimen = stretched(bullseye=True, probe_radius=8, frame_shape=(176, 192))
    scan = analysed(specimen, {"calibration.rotation_deg": 0}, {"probe": specimen.truth["probe"]})
    assert errors_of(scan, specimen.truth).std() < 2e-4


def test_twins_are_grains_with_their_own_lattices():
    specimen = simulate("twins", scan_shape=(12, 14))
    scan = analysed(specimen)
    pairs = set(zip(scan["strain_grains"].flat, specimen.truth["class_labels"].flat, strict=True))
    assert len(pairs) == len(scan["strain_lattices"]) == 3
    assert scan["strain_lattices"]["positions"].sum() == 12 * 14
    assert np.abs(maps(scan)).max() < 0.004


def test_layered_specimen():
    specimen = simulate("layered", scan_shape=(16, 14))
    scan = analysed(specimen, {"strain.reference": [0, 2, 0, 14]})
    crystal, crystallites, glass = (specimen.truth["layers"] == layer for layer in range(3))
    assert np.abs(errors_of(scan, specimen.truth)[:, crystal]).max() < 0.002
    assert np.isnan(scan["strain_exx"][glass]).all()
    # Crystallites within a few degrees of the crystal count as turned parts of it.
    assert np.isnan(scan["strain_exx"][crystallites]).mean() > 0.8
    assert not (np.abs(maps(scan)[:3, crystallites]) > 0.002).any()


@pytest.mark.parametrize("name", ["gold", "glass", "vacuum", "atomic"])
def test_other_specimens_are_skipped(name):
    report = run_stages(make_scan(simulate(name, scan_shape=(12, 14))), "strain").stages["strain"]
    assert report.status == "skipped"
    assert "disks." in report.reason


@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (2, 2)])
def test_tiny_scans(shape):
    scan = analysed(simulate("crystal", scan_shape=shape, strain=None))
    assert np.abs(maps(scan)).max() < 0.002
    assert len(scan["strain_lattices"]) == 1


def test_without_frames_the_live_peaks_serve():
    specimen = stretched()
    scan = analysed(specimen, {"record.raw": False})
    assert errors_of(scan, specimen.truth).std() < 3e-4
    assert any("record.raw=true" in warning for warning in scan.stages["strain"].warnings)


def test_reference_from_another_file(tmp_path):
    def scan_of(strain, rotation, pixel):
        detector = Detector(rotation_deg=rotation)
        options = {"strain": strain, "detector": detector, "q_pixel_size": pixel, "dose": 1e6}
        settings = {"calibration.rotation_deg": rotation, "calibration.q_pixel_size": pixel}
        return simulate("crystal", scan_shape=(2, 3), **options).datacube(), settings

    frames, settings = scan_of(None, 0, 0.016)
    stream4d.analyze(frames, tmp_path / "relaxed.emd", settings | {"analyses": ["strain"]}).close()
    frames, settings = scan_of({"exx": 0.02, "exy": -0.01}, 40, 0.018)
    scan = analysed(frames, settings | {"strain.reference_file": tmp_path / "relaxed.emd"})
    assert maps(scan).mean(axis=(1, 2)) == pytest.approx([0.02, 0, -0.01, 0], abs=3e-4)


def test_bad_references():
    specimen = simulate("crystal", scan_shape=(12, 14))
    with pytest.raises(InputError, match="outside the 12×14 scan"):
        Strain().run(make_scan(specimen, {"strain.reference": [12, 14, 0, 2]}))
    report = analysed(specimen, {"strain.reference": [0, 1, 13, 14]}).stages["strain"]
    assert (report.status, "holds no crystal" in report.reason) == ("skipped", True)
    with pytest.raises(InputError, match="only one"):
        validate({"strain": {"reference": [0, 1, 0, 1], "reference_vectors": [[1, 0], [0, 1]]}})
    with pytest.raises(InputError, match="parallel"):
        validate({"strain": {"reference_vectors": [[1, 2], [2, 4]]}})


@pytest.mark.parametrize("seed", [0, 3])
def test_the_grains_of_a_polycrystal_are_its_classes_and_their_likeness_is_no_strain(seed):
    steel = simulate("steel", scan_shape=(32, 40), seed=seed)
    scan = run_stages(make_scan(steel.datacube()), "strain", "classes")
    grains, mapped = scan["strain_grains"], scan["strain_grains"] >= 0
    assert mapped.mean() > 0.5
    for others in (steel.truth["grains"], scan["class_labels"]):
        assert fraction_right(grains[mapped], others[mapped]) > 0.98
    *strain, _, error = scan["strain_per_grain"][:, mapped]
    assert np.mean(np.abs(strain) > 0.005 + 3 * error) < 0.003


def test_a_subgrain_is_a_grain_and_a_class_and_keeps_its_rotation():
    theta = np.broadcast_to(np.radians(5) * (np.arange(12) >= 8), (8, 12))
    specimen = simulate("crystal", scan_shape=(8, 12), strain={"theta": theta}, dose=1e6)
    scan = run_stages(make_scan(specimen, {"calibration.rotation_deg": 0}), "strain", "classes")
    assert np.array_equal(scan["strain_grains"], theta > 0)
    assert np.array_equal(scan["class_labels"], theta > 0)
    assert np.abs(scan["strain_theta"] - theta).max() < 1e-3
    assert any("grains 0, 1 are measured" in text for text in scan.stages["strain"].warnings)


def crescents(dark_side):
    """A square lattice. In column 0 only a crescent of each diffracted disk is lit."""
    x, y = np.indices((120, 132))
    places, frames = x - 58.3 + 1j * (y - 67.6), np.full((5, 8, 120, 132), 1.0)
    for spot in lattice(24, 26j, 17, reach=56):
        disk = erfc((abs(places - spot) - 4) / 0.8) / 2
        outwards = ((places - spot) * np.exp(-1j * np.angle(spot))).real / 4
        for column, lean in enumerate([0.05, 1, 1.5, 2, 2, 3, 3, 4] if spot else [1e9] * 8):
            lit = ((lean - dark_side * outwards).clip(0) / (lean + 1)) ** 2
            frames[:, column] += 400 * disk * lit
    return np.random.default_rng(0).poisson(frames).astype(np.uint16)


@pytest.mark.parametrize("dark_side", [1, -1])
def test_crescents_that_all_lean_one_way_are_no_strain(dark_side):
    assert np.abs(maps(analysed(crescents(dark_side)))[:2]).max() < 0.005
