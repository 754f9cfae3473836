"""py4DSTEM's disks and strain, in its fastest subpixel mode: INPUT.npz ROWS OUTPUT.npy.

The input's line of frames is repeated for ROWS rows. The output holds exx and eyy.
"""

import contextlib
import json
import sys
import time

import matplotlib
import numpy as np

matplotlib.use("Agg")
import py4DSTEM


def main() -> None:
    given, rows = np.load(sys.argv[1]), int(sys.argv[2])
    line, radius, origin = given["frames"], float(given["radius"]), tuple(given["origin"])
    datacube = py4DSTEM.DataCube(np.broadcast_to(line, (rows, *line.shape)))
    probe = py4DSTEM.Probe(given["probe"])
    with contextlib.redirect_stdout(sys.stderr):
        began = time.perf_counter()
        kernel = probe.get_kernel(mode="sigmoid", origin=origin, radii=(radius, 2 * radius))
        disks = datacube.find_Bragg_disks(
            template=kernel,
            subpixel="poly",
            sigma=0,
            minPeakSpacing=2 * radius,
            minRelativeIntensity=1e-3,
            edgeBoundary=int(radius),
            maxNumPeaks=70,
        )
        found = time.perf_counter()
        disks.calibration.set_origin(origin)
        disks.calibration.set_QR_rotation_degrees(0)
        disks.calibration.set_QR_flip(False)
        disks.setcal()
        strain = py4DSTEM.StrainMap(braggvectors=disks)
        strain.choose_basis_vectors(minSpacing=radius, maxNumPeaks=20)
        strain.set_max_peak_spacing(radius / 2)
        strain.fit_basis_vectors()
        strain.get_strain()
        ended = time.perf_counter()
    np.save(sys.argv[3], np.asarray(strain.data[:2]))
    print(json.dumps({"disks": found - began, "strain": ended - found}))


main()
