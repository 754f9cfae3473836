"""LiberTEM-blobfinder's fast correlation: `libertem_disks.py GIVEN.npz`.

It is told where to look. Prints seconds per frame and each frame's disks.
"""

import json
import sys
import time

import numpy as np
from libertem_blobfinder.common.correlation import process_frames_fast
from libertem_blobfinder.common.patterns import BackgroundSubtraction

given = np.load(sys.argv[1])
frames, radius, guesses = given["frames"], float(given["radius"]), given["guesses"]
frames = frames.astype(np.float32)  # It takes logarithms in the frames' own type.
pattern = BackgroundSubtraction(radius, search=2 * radius, radius_outer=1.5 * radius)

times = []
for _ in range(5):  # The first compiles.
    began = time.perf_counter()
    refined = process_frames_fast(pattern, frames, guesses)[1]
    times.append(time.perf_counter() - began)
print(json.dumps({"seconds": min(times) / len(frames), "disks": refined.tolist()}))
