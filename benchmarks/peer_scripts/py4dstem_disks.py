"""py4DSTEM's disk finding: `py4dstem_disks.py GIVEN.npz parabolic|fourier`.

Prints seconds per frame and each frame's disks.
"""

import json
import sys
import time

import numpy as np
import py4DSTEM

given = np.load(sys.argv[1])
frames, radius = given["frames"], float(given["radius"])
kernel = py4DSTEM.Probe(given["probe"]).get_kernel(mode="sigmoid", radii=(radius, 2 * radius))
options = {
    "subpixel": {"parabolic": "poly", "fourier": "multicorr"}[sys.argv[2]],
    "sigma_cc": 0,
    "minPeakSpacing": 2 * radius,
    "minRelativeIntensity": float(given["least"]),
    "edgeBoundary": 2,
}

times = []
for _ in range(3):
    began = time.perf_counter()
    found = py4DSTEM.braggvectors.find_Bragg_disks(frames, kernel, **options)
    times.append(time.perf_counter() - began)
disks = [np.column_stack([peaks.data["qx"], peaks.data["qy"]]).tolist() for peaks in found]
print(json.dumps({"seconds": min(times) / len(frames), "disks": disks}))
