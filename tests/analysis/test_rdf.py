"""Radial distributions recovered from Debye sums over atomic models."""

from functools import cache

import numpy as np
import pytest

from stream4d.analysis.glass import coordination_number, radial_distribution
from stream4d.model.errors import InputError
from stream4d.model.formula import parse_formula
from stream4d.model.settings.layers import validate
from support.debye import CARBON, NICKEL, SILICA, SILICON, paracrystalline_silicon

Q = np.arange(0.005, 2.0, 0.01)
NETWORKS = {network.formula: network for network in (SILICON, SILICA, CARBON, NICKEL)}
BACKGROUNDS = {
    "none": 0.0,
    "negative": -0.3,
    "thermal": 8 / (1 + (Q / 0.35) ** 2) ** 2 + 0.2,
    "inelastic": 0.2 / (Q**2 + 0.01),
}


@cache
def profile(formula):
    """With a direct beam and noise, in units of the intensity near 1 Å⁻¹."""
    values = NETWORKS[formula].profile(Q)
    noise = np.random.default_rng(0).normal(0, 0.003, len(Q))
    return values / values[80:120].mean() + 1e4 * (Q < 0.04) + noise


def peak(rdf, low, high):
    inside = (rdf.r > low) & (rdf.r < high)
    return rdf.r[inside][rdf.g[inside].argmax()]


@pytest.mark.parametrize("blank", [0.0, 0.17])
@pytest.mark.parametrize("background", BACKGROUNDS)
@pytest.mark.parametrize("q_max", [1.4, 2.0])
def test_silicon(q_max, background, blank):
    intensity = (profile("Si") + BACKGROUNDS[background]) * (blank < Q)
    rdf = radial_distribution(Q[q_max > Q], intensity[q_max > Q], composition="Si", density=0.05)
    assert peak(rdf, 0, 3) == pytest.approx(2.35, abs=0.03)
    assert peak(rdf, 3, 4.5) == pytest.approx(3.84, abs=0.08)
    assert rdf.shells["r"][:2] == pytest.approx([2.35, 3.84], abs=0.08)
    assert rdf.shells["coordination"][0] == pytest.approx(4, abs=0.4)
    assert coordination_number(rdf.r, rdf.g, 0.05, inner=1.9, outer=2.9) == pytest.approx(
        4, abs=0.4
    )
    assert np.abs(rdf.g[rdf.r < 1.7]).max() < 0.25
    assert rdf.g[rdf.r > 10] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("background", BACKGROUNDS)
def test_a_sharp_first_halo_beside_the_direct_beam(background):
    values = paracrystalline_silicon(Q)
    intensity = values / values[80:120].mean() + 1e4 * (Q < 0.04) + BACKGROUNDS[background]
    rdf = radial_distribution(Q, intensity, composition="Si", density=0.05)
    assert rdf.structure_factor.min() >= 0
    assert rdf.shells["r"][0] == pytest.approx(2.35, abs=0.03)
    assert rdf.shells["coordination"][0] == pytest.approx(4, abs=0.4)


# In silica, 4 × 1/3 of the atoms see oxygen and 2 × 2/3 silicon, each pair weighted by
# f(Si) f(O) / ⟨f⟩², which is about 1.05.
@pytest.mark.parametrize(("formula", "atoms"), [("SiO2", 2.8), ("C", 4), ("Ni", 12)])
def test_other_compositions(formula, atoms):
    network = NETWORKS[formula]
    rdf = radial_distribution(
        Q, profile(formula) + 0.5, composition=formula, density=network.density
    )
    assert rdf.shells["r"][0] == pytest.approx(network.first_shell, abs=0.02)
    assert rdf.shells["coordination"][0] == pytest.approx(atoms, rel=0.1)


def test_without_density_or_composition():
    estimated = radial_distribution(Q, profile("Si"), composition="Si")
    assert estimated.density == pytest.approx(0.05, rel=0.15)
    bare = radial_distribution(Q, profile("Ni"))
    assert bare.g is None
    assert bare.shells["r"][0] == pytest.approx(2.49, abs=0.03)


def test_an_aperture_and_noise_end_the_range():
    shadowed = np.where(Q < 1.6, profile("Si"), 0.01)
    rdf = radial_distribution(Q, shadowed, composition="Si", density=0.05)
    assert 1.45 < rdf.q[-1] < 1.6
    assert rdf.shells["coordination"][0] == pytest.approx(4, abs=0.4)
    noisy = radial_distribution(Q, profile("Si"), composition="Si", noise=np.full(len(Q), 0.3))
    assert noisy.q[-1] < 1.8
    assert radial_distribution(Q, profile("Si"), q_range=(0.2, 1.5)).q[-1] == pytest.approx(1.495)


@pytest.mark.parametrize(
    ("formula", "fractions"),
    [
        ("SiO₂", {"Si": 1 / 3, "O": 2 / 3}),
        ("Zr0.55 Cu.45", {"Zr": 0.55, "Cu": 0.45}),
        ("Ca3(PO4)2", {"Ca": 3 / 13, "P": 2 / 13, "O": 8 / 13}),
    ],
)
def test_formulas(formula, fractions):
    assert parse_formula(formula) == pytest.approx(fractions)


@pytest.mark.parametrize("formula", ["silicon", "Xx2", "Si(O2", "Si)", "2Si", "Si0", "Og"])
def test_bad_formulas(formula):
    with pytest.raises(InputError, match="not a chemical formula"):
        parse_formula(formula)
    with pytest.raises(InputError, match=r"rdf\.composition.*not a chemical formula"):
        validate({"rdf": {"composition": formula}})


@pytest.mark.parametrize(
    ("q", "intensity"), [(Q[::-1], Q), (Q, Q[1:]), (Q, 0 * Q), (Q, np.nan * Q), (Q[:5], Q[:5])]
)
def test_bad_profiles(q, intensity):
    with pytest.raises(InputError):
        radial_distribution(q, intensity)
