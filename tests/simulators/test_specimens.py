"""The specimens hold the truth that they claim, measured here with plain NumPy."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

from stream4d.model.errors import InputError
from stream4d_sim import SPECIMENS, Detector, simulate


def clean(name, scan_shape=(1, 1), *, flaws=None, **options):
    detector = Detector(shot_noise=False, dtype="float32", **(flaws or {}))
    return simulate(name, scan_shape=scan_shape, detector=detector, **options)


def centroid(frame, near=None, radius=None):
    grid = np.indices(frame.shape)
    if near is not None:
        frame = frame * (np.hypot(grid[0] - near[0], grid[1] - near[1]) < radius)
    return (grid * frame).sum(axis=(1, 2)) / frame.sum(dtype=float)


def origin(scan):
    return np.array([scan.truth["origin_x"][0, 0], scan.truth["origin_y"][0, 0]])


def pixel_q(scan):
    offsets = np.indices(scan.start.frame_shape) - origin(scan)[:, None, None]
    return offsets * scan.truth["q_pixel_size"]


@pytest.mark.parametrize("name", SPECIMENS)
def test_frames_depend_only_on_seed_and_index(name):
    flaws = Detector(descan=((0.1, 0), (0, -0.05)), read_noise=1, dark=20, xrays=1, hot_pixels=2)
    options = {"scan_shape": (3, 5), "frame_shape": (40, 52), "detector": flaws}
    scan = simulate(name, **options)
    whole = scan.read(0, 15)
    copy = pickle.loads(pickle.dumps(scan))
    last, first, middle = copy.read(8, 7), copy.read(0, 1), copy.read(1, 7)
    assert np.array_equal(whole, np.concatenate([first, middle, last]))
    assert np.array_equal(whole, simulate(name, **options).datacube().reshape(15, 40, 52))
    assert not np.array_equal(whole, simulate(name, seed=1, **options).read(0, 15))
    assert set(scan.start.settings) == {"scan", "beam"}
    assert not scan.start.references


@pytest.mark.parametrize("name", SPECIMENS)
@pytest.mark.parametrize(("scan_shape", "frame_shape"), [((1, 1), (1, 1)), ((1, 4), (9, 6))])
def test_tiny_scans(name, scan_shape, frame_shape):
    cube = clean(name, scan_shape, frame_shape=frame_shape).datacube()
    assert cube.shape == (*scan_shape, *frame_shape)
    assert np.isfinite(cube).all() and cube.min() >= 0 and cube.any()


@pytest.mark.parametrize(
    ("radius", "bullseye"), [(2.0, False), (3.3, False), (8.0, False), (8.0, True), (15.7, True)]
)
def test_disks_are_drawn_to_a_thousandth_of_a_pixel(radius, bullseye):
    flaws = {"descan": ((0.137, 0), (0.02, 0.113)), "ellipse_ratio": 1.03, "ellipse_angle_deg": 20}
    options = {"frame_shape": (48, 56), "probe_radius": radius, "bullseye": bullseye}
    scan = clean("vacuum", (7, 8), flaws=flaws, dose=1.0, **options)
    frames = scan.read(0, 56)
    truth = np.column_stack([scan.truth["origin_x"].ravel(), scan.truth["origin_y"].ravel()])
    assert np.abs([centroid(frame) for frame in frames] - truth).max() < 1e-3
    assert frames.sum(axis=(1, 2)) == pytest.approx(1, abs=1e-3)
    assert np.allclose(frames[0], scan.truth["probe"])


def reflection(strain=None, **flaws):
    """Where the reflection that would lie 20 px down the rows is drawn."""
    options = {"lattice": [[0.4, 0], [0, 0.5]], "orientation_deg": 0, "q_pixel_size": 0.02}
    scan = clean("crystal", flaws=flaws, strain=strain, background=0, probe_radius=3, **options)
    expected = reflection_guess(flaws) + origin(scan)
    found = centroid(scan.read(0, 1)[0], expected, 9)
    assert np.abs(scan.peaks(0, 0)[:, :2] - found).max(axis=1).min() < 1e-3
    return found - origin(scan)


def reflection_guess(flaws):
    angle = np.radians(flaws.get("rotation_deg", 0))
    guess = 20 * np.array([np.cos(angle), -np.sin(angle)])
    return guess[::-1] if flaws.get("flip") else guess


def test_strain_is_in_real_space():
    assert reflection({"exx": 0.05}) == pytest.approx([20 / 1.05, 0], abs=1e-3)
    assert reflection({"exy": 0.01}) == pytest.approx([20.002, -0.2], abs=1e-3)
    # A positive angle turns x towards y, in real and reciprocal space alike.
    assert reflection({"theta": 0.02}) == pytest.approx([19.996, 0.4], abs=1e-3)


@pytest.mark.parametrize("flip", [False, True])
def test_swapping_then_rotating_the_detector_gives_scan_axes(flip):
    x, y = reflection(rotation_deg=30, flip=flip)
    turned = (complex(y, x) if flip else complex(x, y)) * np.exp(1j * np.radians(30))
    assert turned == pytest.approx(20, abs=1e-3)


def test_the_ellipse_is_long_along_its_angle():
    scan = clean("vacuum", flaws={"ellipse_ratio": 1.05, "ellipse_angle_deg": 25}, probe_radius=30)
    spread = np.cov(pixel_q(scan).reshape(2, -1), aweights=scan.read(0, 1).ravel())
    values, vectors = np.linalg.eigh(spread)
    assert np.sqrt(values[1] / values[0]) == pytest.approx(1.05, abs=1e-4)
    assert np.degrees(np.arctan(vectors[1, 1] / vectors[0, 1])) == pytest.approx(25, abs=0.01)


def test_uneven_disks_pull_the_centroid_but_stay_in_place():
    even, uneven = (clean("crystal", uneven=u, background=0) for u in (0, 0.8))
    assert np.array_equal(even.peaks(0, 0), uneven.peaks(0, 0))
    assert np.abs(centroid(uneven.read(0, 1)[0], origin(even), 9) - origin(even)).max() > 0.5


def test_the_default_crystal_has_strain_and_vacuum():
    scan = clean("crystal", (20, 28), frame_shape=(48, 56))
    vacuum, exx = scan.truth["vacuum"], scan.truth["strain_exx"]
    assert 0.01 < vacuum.mean() < 0.1
    assert np.array_equal(np.isnan(exx), vacuum)
    assert np.nanmax(exx) > 0.01 and np.nanmin(exx) < -0.01 and abs(np.nanmedian(exx)) < 1e-3
    assert np.allclose(scan.datacube()[vacuum], scan.truth["probe"] * scan.truth["dose"], atol=1e-3)


def test_twins_share_one_row_of_disks():
    scan = clean("twins", (6, 8), grains=2)
    first, second = (
        scan.peaks(*np.argwhere(scan.truth["class_labels"] == label)[0])[:, :2] - origin(scan)
        for label in (0, 1)
    )
    shared = first[np.abs(first[:, None] - second).max(axis=2).min(axis=1) < 1e-6]
    lengths = np.hypot(*shared.T) * scan.truth["q_pixel_size"]
    assert np.isclose(lengths, 3**0.5 / 5.431).sum() == 2
    assert len(shared) < len(first) / 2


def test_many_grains_all_differ():
    truth = clean("twins", (64, 48), grains=80).truth
    assert np.bincount(truth["class_labels"].ravel(), minlength=80).min() > 10
    assert np.diff(np.sort(truth["orientations_deg"] % 180)).min() > 2


def test_gold_has_the_rings_of_fcc():
    scan = clean("gold", (8, 10), background=0)
    q, mean = np.hypot(*pixel_q(scan)), scan.read(0, 80).mean(axis=0)
    for squares in (8, 16):
        ring = np.abs(q - squares**0.5 / 4.0782) < 0.055
        assert np.average(q[ring], weights=mean[ring]) == pytest.approx(squares**0.5 / 4.0782, 3e-3)
    peaks = np.concatenate([scan.peaks(row, 0)[1:, :2] for row in range(8)]) - origin(scan)
    squares = (np.hypot(*peaks.T) * scan.truth["q_pixel_size"] * 4.0782) ** 2
    assert squares == pytest.approx(squares.round())
    assert set(squares.round()[squares < 21]) == {3, 4, 8, 11, 12, 16, 19, 20}


def test_the_glass_transforms_back_to_its_shells():
    import gemmi

    scan = clean("glass", frame_shape=(320, 336), q_pixel_size=0.02, probe_radius=0.8)
    radii = np.hypot(*pixel_q(scan)).ravel()
    bins = np.rint(radii / 0.01).astype(int)
    counts = np.maximum(np.bincount(bins), 1)
    q, intensity = (
        np.bincount(bins, w)[10:300] / counts[10:300] for w in (radii, scan.read(0, 1).ravel())
    )
    ratio = (
        intensity / np.array([gemmi.Element("Si").c4322.calculate_sf(v * v / 4) for v in q]) ** 2
    )
    structure = ratio / ratio[q > 1.7].mean()
    q, structure = np.r_[np.arange(10) * 0.01, q], np.r_[np.zeros(10), structure]
    r = np.arange(1.9, 4.3, 0.005)
    reduced = (
        8 * np.pi * np.sin(2 * np.pi * np.outer(r, q)) @ (q * (structure - 1) * np.gradient(q))
    )
    g = 1 + reduced / (4 * np.pi * r * 0.05)
    bonded = 4 * np.pi * r**2 * 0.05 * g * (r < 2.8) * 0.005
    assert np.average(r, weights=bonded) == pytest.approx(2.35, abs=0.01)
    assert r[(g * (r > 3)).argmax()] == pytest.approx(3.84, abs=0.04)
    assert bonded.sum() == pytest.approx(4, abs=0.15)


def test_a_stretched_glass_has_a_narrower_halo():
    plain, stretched = (
        clean("glass", camera="halo", strain=strain, flaws={"origin": (48, 56)}).read(0, 1)[0]
        for strain in (None, {"exx": 0.1})
    )
    assert stretched[48 + 30, 56] == pytest.approx(plain[48 + 33, 56], rel=1e-4)
    assert stretched[48, 56 + 30] == pytest.approx(plain[48, 56 + 30], rel=1e-4)


def test_halo_variation_and_crystallites():
    scan = clean("glass", (4, 5), camera="halo", halo_variation=0.2, crystallites=0.1)
    ring = scan.datacube()[:, :, np.abs(np.hypot(*pixel_q(scan)) - 0.32) < 0.01]
    medians = np.median(ring, axis=-1)
    assert medians.var() / medians.mean() ** 2 == pytest.approx(0.04, abs=1e-3)
    lit = [[len(scan.peaks(row, col)) > 1 for col in range(5)] for row in range(4)]
    assert scan.truth["crystallites"].sum() == 2
    assert not (lit & ~scan.truth["crystallites"]).any() and np.any(lit)


def test_layers_have_disks_or_a_halo():
    scan = clean("layered", (9, 4))
    layers = scan.truth["layers"]
    disks = np.array([len(scan.peaks(*at)) for at in np.ndindex(9, 4)]).reshape(9, 4)
    ring = np.abs(np.hypot(*pixel_q(scan)) - 0.56) < 0.01
    halo = np.percentile(scan.datacube()[:, :, ring], 20, axis=-1)
    assert np.array_equal(disks == 1, layers == 2)
    assert halo[layers == 0].max() < halo[layers == 1].min() < halo[layers == 2].min()


@pytest.mark.parametrize("flaws", [{}, {"rotation_deg": 200, "flip": True}])
@pytest.mark.parametrize("defocus", [0, 40])
def test_the_centre_of_mass_is_the_gradient_of_the_blurred_phase(flaws, defocus):
    scan = clean(
        "atomic",
        (18, 22),
        step=0.1,
        defocus=defocus,
        flaws=flaws,
        frame_shape=(72, 80),
        q_pixel_size=0.05,
    )
    cube = scan.datacube().astype(float)
    x, y = np.einsum("ijxy,axy->aij", cube, pixel_q(scan)) / cube.sum(axis=(2, 3))
    com = (y + 1j * x if flaws else x + 1j * y) * np.exp(
        1j * np.radians(scan.truth["rotation_deg"])
    )
    along_x, along_y = np.gradient(scan.truth["phase_blurred"], 0.1)
    expected = ((along_x + 1j * along_y) / (2 * np.pi))[1:-1, 1:-1]
    assert np.linalg.norm(com[1:-1, 1:-1] - expected) < 0.06 * np.linalg.norm(expected)
    assert scan.truth["phase"].min() > -1e-6


@pytest.mark.parametrize(
    ("options", "along_x", "along_y"),
    [({"defocus": 50}, 50, 50), ({"defocus": 50, "astigmatism": 20}, 70, 30)],
)
def test_an_underfocused_ray_meets_the_specimen_before_the_axis(options, along_x, along_y):
    """Tilted by k, it crosses at −λ × defocus × k, so its image is shifted the other way."""
    scan = clean(
        "atomic", (30, 30), step=0.1, flaws={"origin": (28, 32)}, peak_phase=0.01, **options
    )
    cube = scan.datacube().astype(float)
    slopes = np.stack(np.gradient(cube[:, :, 28, 32], 0.1), axis=-1).reshape(-1, 2)
    per_defocus = 0.04176 * scan.truth["q_pixel_size"]
    for (dx, dy), defocus in (((1, 0), along_x), ((0, 1), along_y)):
        change = (cube[:, :, 28 + dx, 32 + dy] - cube[:, :, 28 - dx, 32 - dy]) / 2
        shift = -np.linalg.lstsq(slopes, change.ravel(), rcond=None)[0]
        assert shift / per_defocus == pytest.approx([dx * defocus, dy * defocus], abs=6)


def test_offset_flyback_and_repeats():
    layout = {"offset": 3, "flyback": 1, "frames_per_position": 2}
    scan = clean("crystal", (3, 4), frame_shape=(32, 40), **layout)
    plain = clean("crystal", (3, 4), frame_shape=(32, 40)).datacube()
    assert scan.start.frame_count == 3 + 3 * 9
    assert layout.items() < scan.start.settings["scan"].items()
    assert np.allclose(scan.datacube(), plain)
    assert np.allclose(scan.read(3 + 9 + 4, 2), plain[1, 2] / 2)
    totals = scan.read(0, 30).sum(axis=(1, 2))
    assert np.flatnonzero(totals > 2 * np.median(totals)).tolist() == [0, 1, 2, 11, 20, 29]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("silver", {}, "choose from crystal"),
        ("gold", {"defocus": 3}, "no option 'defocus'"),
        ("gold", {"grain_size": "big"}, "grain_size"),
        ("crystal", {"dose": -1}, "dose"),
        ("crystal", {"scan_shape": (0, 3)}, "empty"),
        ("crystal", {"strain": {"exx": np.zeros(3)}}, "does not fit"),
        ("crystal", {"strain": "wavy"}, "unknown strain field"),
        ("crystal", {"lattice": [[1, 0], [2, 0]]}, "independent"),
        ("glass", {"camera": "long"}, "unknown camera"),
    ],
)
def test_bad_input_is_named(name, options, message):
    with pytest.raises(InputError, match=message):
        simulate(name, **options)


def test_listing_the_specimens_loads_no_numba():
    code = "import sys, stream4d_sim.senders; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
