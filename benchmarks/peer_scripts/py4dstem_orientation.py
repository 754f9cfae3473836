"""py4DSTEM's beam directions in copper, from disks, with a 2° plan: INPUT.npz OUTPUT.npy.

The output is (settings, patterns, 3), for each of several settings.
"""

import contextlib
import json
import sys
import time

import matplotlib
import numpy as np

matplotlib.use("Agg")
import py4DSTEM

SITES = [[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
SETTINGS = (
    {},
    {"power_intensity": 0.125, "power_intensity_experiment": 0.125, "corr_kernel_size": 0.05},
    {"power_intensity": 0.5, "power_intensity_experiment": 0.5, "corr_kernel_size": 0.05},
)
FIELDS = [("qx", "f8"), ("qy", "f8"), ("intensity", "f8")]


def main() -> None:
    given = np.load(sys.argv[1])
    patterns = np.split(given["disks"], given["offsets"][1:-1])
    directions, seconds = np.full((len(SETTINGS), len(patterns), 3), np.nan), []
    with contextlib.redirect_stdout(sys.stderr):
        for found, settings in zip(directions, SETTINGS, strict=True):
            crystal = py4DSTEM.process.diffraction.Crystal(SITES, 29, 3.615)
            crystal.calculate_structure_factors(float(given["q_limit"]))
            crystal.orientation_plan(accel_voltage=200e3, progress_bar=False, **settings)
            began = time.perf_counter()
            for n, rows in enumerate(patterns):
                peaks = py4DSTEM.PointList(np.ascontiguousarray(rows).view(FIELDS).ravel())
                match = crystal.match_single_pattern(peaks, min_number_peaks=2, verbose=False)
                found[n] = match.matrix[0][:, 2]
            seconds.append((time.perf_counter() - began) / len(patterns))
    np.save(sys.argv[2], directions)
    print(json.dumps(min(seconds)))


main()
