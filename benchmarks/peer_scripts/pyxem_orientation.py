"""pyxem's beam directions in copper, from frames, with a 1° library: INPUT.npz OUTPUT.npy.

The output is (settings, patterns, 3), for each of several settings.
"""

import contextlib
import itertools
import json
import sys
import time

import numpy as np
import pyxem
from diffpy.structure import Atom, Lattice, Structure
from diffsims.generators.simulation_generator import SimulationGenerator
from orix.crystal_map import Phase
from orix.sampling import get_sample_reduced_fundamental
from orix.vector import Vector3d
from scipy.ndimage import gaussian_filter

SITES = [[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
EXCITATIONS, POWERS = (0.05, 0.1), (0.25, 0.5)


def polar(given: dict) -> pyxem.signals.PolarDiffraction2D:
    """Without the background and the direct beam, as pyxem's guide advises."""
    frames, size = given["frames"].astype(np.float32), float(given["q_pixel_size"])
    frames = gaussian_filter(frames, (0, 1, 1)) - gaussian_filter(frames, (0, 5, 5))
    signal = pyxem.signals.ElectronDiffraction2D(frames.clip(0)[None])
    signal.calibration(center=tuple(given["origin"][::-1]), scale=size)  # column first
    limit = float(given["q_limit"])
    return signal.get_azimuthal_integral2d(
        npt=round(limit / size), npt_azim=360, radial_range=(0.2, limit), mean=True
    )


def main() -> None:
    given = dict(np.load(sys.argv[1]))
    structure = Structure([Atom("Cu", site) for site in SITES], Lattice(*[3.615] * 3, *[90] * 3))
    phase, directions, seconds = Phase("Cu", 225, structure=structure), [], []
    rotations = get_sample_reduced_fundamental(1, point_group=phase.point_group)
    with contextlib.redirect_stdout(sys.stderr):
        images = polar(given)
        for excitation, power in itertools.product(EXCITATIONS, POWERS):
            library = SimulationGenerator(200, minimum_intensity=1e-4).calculate_diffraction2d(
                phase,
                rotations,
                reciprocal_radius=float(given["q_limit"]),
                max_excitation_error=excitation,
                with_direct_beam=False,
            )
            for spots in library.coordinates:
                spots.intensity = spots.intensity**power
            began = time.perf_counter()
            best = (images**power).get_orientation(library, n_best=1, frac_keep=1).data
            seconds.append((time.perf_counter() - began) / best.shape[1])
            directions.append((rotations[best[0, :, 0, 0].astype(int)] * Vector3d.zvector()).data)
    np.save(sys.argv[2], directions)
    print(json.dumps(min(seconds)))


main()
