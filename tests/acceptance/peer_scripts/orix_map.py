"""What orix reads in an .ang file: INPUT.ang OUTPUT.npz."""

import sys

import numpy as np
from orix import io, plot
from orix.vector import Vector3d

crystal_map = io.load(sys.argv[1])
colours = np.full((3, crystal_map.size, 3), np.nan)
for number, phase in crystal_map.phases:
    if number >= 0:
        for axis, direction in enumerate(np.eye(3)):
            key = plot.IPFColorKeyTSL(phase.point_group.laue, Vector3d(direction))
            orientations = crystal_map[phase.name].orientations
            colours[axis, crystal_map.phase_id == number] = key.orientation2color(orientations)
np.savez(
    sys.argv[2],
    shape=crystal_map.shape,
    names=[crystal_map.phases[int(number)].name for number in crystal_map.phase_id],
    to_crystal=crystal_map.rotations.to_matrix(),
    colours=colours,
)
