"""Counts frames with stempy: `stempy_counting.py FRAMES.npz EVENTS.npy`. Prints the seconds."""

import json
import sys
import time

import numpy as np
from stempy.image import electron_count_frame

given = np.load(sys.argv[1])
frames, dark = given["frames"], given["dark"]
thresholds = {name: float(given[name]) for name in ("background_threshold", "xray_threshold")}
times = []
for _ in range(5):
    began = time.perf_counter()
    events = [electron_count_frame(frame, darkreference=dark, **thresholds) for frame in frames]
    times.append(time.perf_counter() - began)
counted = np.zeros((len(frames), dark.size), np.uint8)
for frame, pixels in zip(counted, events, strict=True):
    frame[np.asarray(pixels.data[0][0])] = 1
np.save(sys.argv[2], counted.reshape(frames.shape))
print(json.dumps(min(times)))
