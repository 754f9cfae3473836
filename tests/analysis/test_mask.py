"""The detector's mask, on patterns drawn with a known shadow."""

import numpy as np
import pytest
from scipy import ndimage

from stream4d.analysis.survey.mask import find_mask, without_tracks
from stream4d.formats.scans import open_scan

SHAPE, BEAM = (136, 152), (71.3, 68.6)
X, Y = np.indices(SHAPE) - np.reshape(BEAM, (2, 1, 1))
R = np.hypot(X, Y)


def disk(x, y, radius):
    return (1 - np.tanh((np.hypot(X - x, Y - y) - radius) / 0.7)) / 2


def ring(radius, width):
    return np.exp(-0.5 * ((R - radius) / width) ** 2)


def lattice(radius, spacing):
    steps = np.indices((9, 9)).reshape(2, -1).T - 4
    g = spacing * steps @ [[0.95, 0.31], [0.2, 0.98]]
    return sum(disk(x, y, radius) * 300 * np.exp(-np.hypot(x, y) / 30) for x, y in g)


def bullseye(radius):
    spokes = (np.abs(X) > 1.5) & (np.abs(Y) > 1.5)
    return 500 * disk(0, 0, radius) * (np.cos(R / radius * 6 * np.pi) > 0) * spokes


TAIL = 3000 * disk(0, 0, 3) + 200 * np.exp(-R / 6)
SPECIMENS = {
    "glass": TAIL + 30 * ring(30, 4) + 9 * ring(54, 7) + 25 * np.exp(-R / 35),
    "powder": TAIL + 90 * ring(26, 1) + 40 * ring(31, 1) + 30 * ring(44, 1) + 9 * np.exp(-R / 50),
    "spots": TAIL + lattice(3, 21) + 12 * np.exp(-R / 40),
    "crowded disks": TAIL + lattice(8, 19) + 20 * np.exp(-R / 40),
}
UNSHADOWED = SPECIMENS | {
    "lone disk": 500 * disk(0, 0, 12),
    "bright field": 200 * disk(0, 0, 60),
    "cut bright field": 200 * disk(0, 0, 80) * (1 + X / 300),
    "bullseye": bullseye(30),
    "disks on nothing": lattice(8, 17),
    "spots on nothing": lattice(1.5, 17),
    "rings on nothing": 100 * ring(30, 1.5) + 25 * ring(58, 1.5),
    "fibre": TAIL + (30 * ring(30, 4) + 9 * np.exp(-R / 35)) * (0.1 + (X / (R + 1)) ** 2),
    "lopsided": SPECIMENS["glass"] * np.exp(X / 25),
    "flat": np.full(SHAPE, 5.0),
}


def stop(kind, angle):
    """True in the shadow."""
    along = X * np.cos(np.radians(angle)) + Y * np.sin(np.radians(angle))
    across = np.abs(Y * np.cos(np.radians(angle)) - X * np.sin(np.radians(angle)))
    return {
        "round": (R < 10) | ((along > 0) & (across < 4)),
        "off centre": (np.hypot(along + 3, across) < 13) | ((along > 0) & (across < 3)),
        "pointed": across < np.minimum(1.7 * np.sqrt((along + 16).clip(0)), 9),
        "wedge": (R < 7) | (across < 0.3 * along),
        "wire": across < 5,
    }[kind]


def record(light, camera="counting", count=16, seed=0):
    rng = np.random.default_rng(seed)
    if camera == "ideal":
        return np.repeat(light[None].astype(np.float32), count, axis=0)
    frames = rng.poisson(light, (count, *light.shape)).astype(np.float32)
    if camera == "counting":
        return frames
    core, glow = (ndimage.gaussian_filter(frames, (0, width, width)) for width in (1.0, 4.0))
    return 7 * core + glow + 100 + rng.normal(0, 3, frames.shape).astype(np.float32)


def assert_covers(found, shadow, most=2.6):
    assert found.margin > 1
    assert found.pixels[shadow].mean() > 0.97
    assert found.pixels.sum() < most * shadow.sum()


@pytest.mark.parametrize("specimen", SPECIMENS)
@pytest.mark.parametrize(
    ("kind", "angle", "camera", "count"),
    [
        ("round", 15, "counting", 1),
        ("off centre", 135, "scintillator", 16),
        ("pointed", 270, "scintillator", 4),
        ("wedge", 200, "ideal", 1),
        ("wire", 80, "counting", 16),
    ],
)
def test_a_beamstop_is_masked_with_its_tip(specimen, kind, angle, camera, count):
    shadow = stop(kind, angle)
    mask = find_mask(record(SPECIMENS[specimen] * ~shadow, camera, count))
    # Disks that nearly touch leave little background to see the edge and the middle by.
    crowded = specimen == "crowded disks"
    assert_covers(mask.beamstop, shadow, most=4 if crowded else 2.6)
    assert mask.beamstop.pixels[shadow & (R < 16)].all()
    assert crowded or np.hypot(*np.subtract(mask.tip, BEAM)) < 4
    assert not (mask.aperture.pixels | mask.blank.pixels).any()


@pytest.mark.parametrize(("softness", "leak"), [(2.5, 0), (0.7, 0.02), (0.7, 0.25)])
def test_a_soft_or_thin_beamstop_is_masked_with_its_penumbra(softness, leak):
    shadow = stop("round", 310)
    passed = leak + (1 - leak) * ndimage.gaussian_filter(1.0 * ~shadow, softness)
    mask = find_mask(record(SPECIMENS["glass"] * passed))
    assert_covers(mask.beamstop, passed < 0.9, most=2)
    assert mask.beamstop.pixels[R < 10].all()


def test_a_beamstop_beside_the_beam_leaves_the_beam():
    shadow = (np.abs(Y) < 5) & (X > 14)
    mask = find_mask(record(SPECIMENS["glass"] * ~shadow))
    assert_covers(mask.beamstop, shadow)
    assert mask.tip is None and not mask.hidden[R < 8].any()


def test_a_beamstop_shows_in_a_few_thousand_electrons():
    shadow = stop("pointed", 40)
    mask = find_mask(record(0.04 * SPECIMENS["glass"] * ~shadow, count=1))
    assert mask.beamstop.pixels[shadow].mean() > 0.9 and mask.hidden.mean() < 0.25


@pytest.mark.parametrize("name", UNSHADOWED)
@pytest.mark.parametrize(("camera", "count"), [("ideal", 1), ("counting", 1), ("scintillator", 16)])
def test_no_shadow_or_track_is_invented(name, camera, count):
    frames = record(UNSHADOWED[name], camera, count)
    mask = find_mask(frames)
    assert not mask.hidden.any() and mask.floor is None
    assert not without_tracks(frames)[1].any()


@pytest.mark.parametrize("specimen", ["glass", "powder", "spots"])
@pytest.mark.parametrize(
    ("camera", "oval", "soft"), [("counting", 1.04, 0.5), ("scintillator", 1, 0.5), ("ideal", 1, 3)]
)
def test_an_aperture_is_masked_beside_a_beamstop(specimen, camera, oval, soft):
    beyond, shadow = np.hypot((X + 8) * oval, Y - 5) > 72, stop("pointed", 100)
    passed = ndimage.gaussian_filter(1.0 * ~beyond, soft)
    mask = find_mask(record(SPECIMENS[specimen] * passed * ~shadow, camera))
    assert_covers(mask.aperture, passed < 0.8, most=1.5)
    assert_covers(mask.beamstop, shadow & ~mask.aperture.pixels)
    assert mask.floor == pytest.approx(100 if camera == "scintillator" else 0, abs=1.5)


@pytest.mark.parametrize("count", [1, 16])
@pytest.mark.parametrize("camera", ["counting", "scintillator", "dark subtracted"])
def test_blank_borders_and_crosses(camera, count):
    blank = np.zeros(SHAPE, bool)
    blank[[0, 1, 2, 70, 71]] = blank[:, [66, 67, 68, 69, 151]] = True
    frames = record(SPECIMENS["spots"], camera, count) * ~blank
    if camera == "dark subtracted":
        frames -= np.random.default_rng(1).normal(100, 2, SHAPE)
    mask = find_mask(frames)
    np.testing.assert_array_equal(mask.hidden, blank)


def test_a_large_frame_is_binned():
    shadow = stop("round", 160)
    light, large = (np.kron(a, np.ones((7, 7)))[:-3, :-2] for a in (SPECIMENS["glass"], shadow))
    mask = find_mask(record(light * (1 - large) / 49, count=2))
    assert_covers(mask.beamstop, large > 0)
    assert mask.tip == pytest.approx(7 * np.array(BEAM) + 3, abs=7)


def test_a_given_beamstop_is_taken_and_an_empty_one_stops_the_search():
    frames = record(SPECIMENS["glass"] * ~stop("round", 0))
    np.testing.assert_array_equal(find_mask(frames, beamstop=R < 5).hidden, R < 5)
    assert not find_mask(frames, beamstop=R < 0).hidden.any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 40), (1, 33, 32), (5, 40, 48)])
@pytest.mark.parametrize("fill", ["zeros", "noise", "sparse", "nan"])
def test_featureless_frames_have_no_mask(shape, fill):
    rng = np.random.default_rng(0)
    frames = {
        "zeros": np.zeros(shape),
        "noise": rng.normal(size=shape),
        "sparse": rng.poisson(0.01, shape),
        "nan": np.full(shape, np.nan),
    }[fill].astype(np.float32)
    assert not find_mask(frames).hidden.any() and not without_tracks(frames)[1].any()


def track(row, col, angle, length=18):
    image, steps = np.zeros(SHAPE, np.float32), np.arange(length)
    rows, cols = row + steps * np.cos(angle), col + steps * np.sin(angle) + 2 * np.sin(steps / 7)
    image[rows.astype(int), cols.astype(int)] = np.linspace(400, 1500, length)
    return image


@pytest.mark.parametrize("count", [1, 4, 24])
@pytest.mark.parametrize("blur", [0, 1.2])
def test_cosmic_rays_are_cleaned_and_a_small_grains_spots_are_kept(count, blur):
    clean = record(SPECIMENS["spots"] / 4, count=count)
    clean[-1] += 400 * (disk(30, -41, 2) + disk(-30, 41, 2))
    frames = clean.copy()
    frames[0] += ndimage.gaussian_filter(track(10, 20, 0.4) + track(100, 130, 2.2), blur)
    cleaned, replaced = without_tracks(frames)
    assert np.flatnonzero(replaced).tolist() == [0]
    assert np.abs(cleaned - clean).sum() < 0.15 * np.abs(frames - clean).sum()


def test_an_x_ray_is_cleaned_but_single_electrons_are_not():
    frames = 200 * record(SPECIMENS["glass"] / 3000, count=32)
    assert without_tracks(frames)[0] is frames
    frames[5, 20, 30:32] = 1e5
    cleaned, replaced = without_tracks(frames)
    assert np.flatnonzero(replaced).tolist() == [5] and cleaned.max() < 2000


@pytest.mark.parametrize("name", ["crystalline/dd020.dm3", "crystalline/test1.blo"])
def test_recorded_patterns_without_a_shadow(data, name):
    assert not find_mask(open_scan(data / name).read(0, 1).astype(np.float32)).hidden.any()


def test_the_soft_borders_of_recorded_gold_rings(data):
    hidden = find_mask(open_scan(data / "rings/au_xgrating_20cm.tif").read(0, 1)).hidden
    assert hidden[:11].all() and hidden[:, -8:].all() and not hidden[13:, :-10].any()
