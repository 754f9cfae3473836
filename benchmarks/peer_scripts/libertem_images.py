"""Three images, CoM and the summed pattern with LiberTEM: `libertem_images.py IN.npz OUT.npz`.

Prints the seconds of its quickest arrangement: all six masks in one matrix product, with the
best of several tile shapes.
"""

import json
import logging
import sys
import time

import numpy as np
from libertem.api import Context
from libertem.executor.inline import InlineJobExecutor
from libertem.udf.masks import ApplyMasksUDF
from libertem.udf.sum import SumUDF

logging.disable(logging.WARNING)  # Its advice on sending masks to workers: there are none here.
given = np.load(sys.argv[1])
frames, detectors = given["frames"], given["masks"]
rows, cols = frames.shape[1:]
masks = np.concatenate([detectors, np.ones((1, rows, cols)), np.indices((rows, cols))])
masks = masks.astype(np.float32)
context = Context(executor=InlineJobExecutor(inline_threads=1))
times = []
largest_tile = 2**18
shapes = [(depth, min(rows, largest_tile // depth // cols), cols) for depth in (4, 16, 28, 64)]
for tiles in (None, *shapes):
    dataset = context.load("memory", data=frames, sig_dims=2, num_partitions=1, tileshape=tiles)
    for _ in range(3):
        udfs = [ApplyMasksUDF(lambda: masks, use_sparse=False, use_torch=False), SumUDF()]
        began = time.perf_counter()
        sums, pattern = context.run_udf(dataset, udfs)
        times.append(time.perf_counter() - began)
np.savez(sys.argv[2], sums=sums["intensity"].raw_data, pattern=pattern["intensity"].data)
print(json.dumps(min(times)))
