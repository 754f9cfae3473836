"""Calibration and glass analyses of bare Gaussian rings, with and without a direct beam."""

import gemmi
import numpy as np
import pytest

from support import textbook as draw
from support.debye import paracrystalline_silicon
from support.scans import make_scan, run_stages

SHAPE, CENTER = (128, 128), (62.7, 64.6)


def calibrated(pattern, settings=None):
    return run_stages(make_scan(draw.scan_of((2, 2), lambda *_: pattern), settings), "calibration")


def behind_beamstop(pattern):
    x, y = np.indices(SHAPE) - np.reshape(CENTER, (2, 1, 1))
    return pattern * ~((np.hypot(x, y) < 9) | ((np.abs(x) < 4) & (y > 0)))


@pytest.mark.parametrize("width", [1.5, 2.5, 4])
@pytest.mark.parametrize("beam", [0, 10])
def test_ellipse_of_one_ring(width, beam):
    ring = draw.rings(SHAPE, CENTER, [41], width, distortion=draw.stretch(1.05, 25))
    found = calibrated(100 * (ring + beam * draw.disk(SHAPE, CENTER, 4))).calibration
    assert found.ellipse_ratio == pytest.approx(1.05, abs=0.002)
    assert found.ellipse_angle_deg == pytest.approx(25, abs=0.5)


def test_a_slightly_oval_halo_is_distortion_only_in_a_standard():
    halo = draw.rings(SHAPE, CENTER, [41], 4, distortion=draw.stretch(1.01, 25))
    assert calibrated(100 * halo).calibration.ellipse_ratio is None
    standard = calibrated(100 * halo, {"calibration.standard": "amorphous"})
    assert standard.calibration.ellipse_ratio == pytest.approx(1.01, abs=0.002)


def test_equally_bright_rings_are_no_patterned_probe():
    gold = draw.rings(SHAPE, CENTER, draw.GOLD_Q[:4] / 0.0211, 1.3, None, draw.stretch(1.02, 25))
    found = calibrated(100 * gold, {"calibration.standard": "Au"}).calibration
    assert found.probe_radius is None
    assert found.ellipse_ratio == pytest.approx(1.02, abs=0.002)


@pytest.mark.parametrize(
    ("size", "width", "heights", "cover"),
    [
        (0.015, 1.0, [1, 0.5, 0.35, 0.4], np.asarray),
        (0.018, 0.8, [1, 0.5, 0.35, 0.4], behind_beamstop),
        (0.014, 1.5, [1, 1, 1, 1], behind_beamstop),
    ],
)
def test_gold_with_a_dark_centre_keeps_its_first_ring(size, width, heights, cover):
    gold = draw.rings(SHAPE, CENTER, draw.GOLD_Q[:4] / size, width, heights, draw.stretch(1.03, 40))
    scan = calibrated(cover(100 * gold), {"calibration.standard": "Au"})
    assert scan.calibration.q_pixel_size == pytest.approx(size, rel=0.002)
    assert scan.calibration.ellipse_ratio == pytest.approx(1.03, abs=0.002)
    assert (scan["origin_x"][0, 0], scan["origin_y"][0, 0]) == pytest.approx(CENTER, abs=0.03)


def test_amorphous_strain_of_a_bare_halo():
    shear = draw.deformed(np.eye(2), exy=0.01).T
    frames = draw.scan_of(
        (2, 2), lambda _, j: 100 * draw.rings(SHAPE, CENTER, [35], 4, None, shear if j else None)
    )
    scan = make_scan(frames, {"strain.reference": [0, 2, 0, 1]})
    run_stages(scan, "calibration", "halo", "amorphous_strain")
    strain = [scan[f"amorphous_{name}"][0, 1] for name in ("exx", "eyy", "exy")]
    assert strain == pytest.approx([0, 0, 0.01], abs=2e-4)


def test_fem_of_a_bare_halo():
    halo = 50 * draw.rings((64, 64), (32, 32), [20], 3)
    frames = draw.counts(draw.scan_of((8, 8), lambda i, j: halo * (0.8, 1.2)[(i + j) % 2]))
    scan = run_stages(make_scan(frames), "calibration", "halo", "fem")
    top = np.abs(scan["fem_q"] - 20).argmin()
    assert (scan["fem_mean"][top], scan["fem_median"][top]) == pytest.approx((0.04, 0.04), abs=3e-3)


def silicon_intensity(q):
    """Shells of 4 and 12 atoms, then a continuum of 0.05 atoms per Å³."""
    r = np.arange(0.005, 12, 0.01)
    excess = 4 * np.pi * r**2 * 0.05 * (np.tanh((r - 4.3) / 0.3) - 1) / 2
    for atoms, radius, sigma in ((4, 2.35, 0.08), (12, 3.84, 0.25)):
        excess += atoms * np.exp(-0.5 * ((r - radius) / sigma) ** 2) / sigma / np.sqrt(2 * np.pi)
    structure = 1 + 0.01 * np.sinc(2 * np.outer(q, r)) @ excess
    table = gemmi.Element("Si").c4322
    factor = np.exp(-np.outer(q**2 / 4, table.b)) @ np.array(table.a)
    return factor**2 * structure.clip(0)


@pytest.mark.parametrize("blank", [5, 9])
def test_rdf_keeps_a_first_halo_that_borders_the_blank_centre(blank):
    distance, q = draw.radii(SHAPE, CENTER), np.linspace(0, 2.5, 1000)
    pattern = 100 * np.interp(0.025 * distance, q, silicon_intensity(q)) * (distance >= blank)
    settings = {"calibration.q_pixel_size": 0.025, "rdf.composition": "Si", "rdf.density": 0.05}
    values = run_stages(calibrated(pattern, settings), "halo", "rdf").stages["rdf"].values
    assert values["first_shell_A"] == pytest.approx(2.35, abs=0.03)
    assert values["second_shell_A"] == pytest.approx(3.84, abs=0.08)
    assert values["first_coordination"] == pytest.approx(4, abs=0.4)


@pytest.mark.parametrize(("size", "beam", "tail"), [(0.02, 3, 0), (0.02, 5, 4), (0.016, 4, 5)])
def test_rdf_of_a_sharp_first_halo_beside_a_direct_beam(size, beam, tail):
    distance, q = draw.radii((160, 160), (80.3, 78.6)), np.linspace(0.001, 2.5, 1000)
    sharp = paracrystalline_silicon(q)
    pattern = np.interp(size * distance, q, sharp / sharp.max())
    pattern += 300 * draw.disk(pattern.shape, (80.3, 78.6), beam)
    pattern += 200 * np.exp(-((distance / tail) ** 2)) if tail else 0
    settings = {"calibration.q_pixel_size": size, "rdf.composition": "Si", "rdf.density": 0.05}
    scan = make_scan(draw.counts(draw.scan_of((2, 2), lambda *_: 3000 * pattern)), settings)
    run_stages(scan, "calibration", "halo", "rdf")
    assert scan["rdf_structure_factor"].min() >= 0
    assert np.nanmin((scan["rdf_intensity"] - scan["rdf_background"]) / scan["rdf_atomic"]) > -0.05
    assert scan.stages["rdf"].values["first_coordination"] == pytest.approx(4, abs=0.4)
