"""Amorphous specimens: their phases, strain, radial distribution and fluctuations."""

from stream4d.analysis.glass.fem import Fluctuations, fem_sums, fluctuations
from stream4d.analysis.glass.halo import Halo, find_halo
from stream4d.analysis.glass.noise import ShotNoise, measure_shot_noise
from stream4d.analysis.glass.phases import Glasses, find_glasses
from stream4d.analysis.glass.rdf import RadialDistribution, coordination_number, radial_distribution
from stream4d.analysis.glass.rings import RingGrid, Rings
from stream4d.analysis.glass.strain import HaloModel, ellipse_strain, halo_model

__all__ = [
    "Fluctuations",
    "Glasses",
    "Halo",
    "HaloModel",
    "RadialDistribution",
    "RingGrid",
    "Rings",
    "ShotNoise",
    "coordination_number",
    "ellipse_strain",
    "fem_sums",
    "find_glasses",
    "find_halo",
    "fluctuations",
    "halo_model",
    "measure_shot_noise",
    "radial_distribution",
]
