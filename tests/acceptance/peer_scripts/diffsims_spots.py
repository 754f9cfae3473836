"""Kinematic spots of titanium by diffsims, at random orientations: OUTPUT.npz COUNT."""

import sys

import numpy as np
from diffpy.structure import Atom, Lattice, Structure
from diffsims.generators.simulation_generator import SimulationGenerator
from orix.crystal_map import Phase
from orix.quaternion import Rotation

atoms = [Atom("Ti", [1 / 3, 2 / 3, 0.25]), Atom("Ti", [2 / 3, 1 / 3, 0.75])]
phase = Phase("Ti", 194, structure=Structure(atoms, Lattice(2.9508, 2.9508, 4.6855, 90, 90, 120)))
rotations = Rotation(np.random.default_rng(0).normal(size=(int(sys.argv[2]), 4))).unit
patterns = SimulationGenerator(200, minimum_intensity=1e-3).calculate_diffraction2d(
    phase, rotations, reciprocal_radius=1.6, max_excitation_error=0.04, with_direct_beam=False
)
spots = [
    np.column_stack([np.full(own.size, n), own.data, own.intensity, own.hkl])
    for n, own in enumerate(patterns.coordinates)
]
np.savez(sys.argv[1], euler=rotations.to_euler(), spots=np.concatenate(spots))
