"""Three images and CoM from a DECTRIS V1 stream with LiberTEM-live.

`libertem_stream.py PORT IN.npz OUT.npy` takes one series per connection, with each of several
arrangements, and prints the `time.monotonic` at which each had its results.
"""

import json
import logging
import os
import sys
import time

import numpy as np
from libertem.executor.pipelined import PipelinedExecutor
from libertem.udf.masks import ApplyMasksUDF
from libertem_live.api import LiveContext

# (frames per partition, frames per stack). The first absorbs compilation.
ARRANGEMENTS = [(1024, 24), (1024, 24), (4096, 24), (512, 8), (2048, 64)]


class Configuration:
    """Stands in for the camera's REST API, from which LiberTEM takes the frames' format."""

    def __init__(self, rows: int, cols: int) -> None:
        self.values = {
            "y_pixels_in_detector": rows,
            "x_pixels_in_detector": cols,
            "bit_depth_image": 16,
        }

    def detectorConfig(self, name: str) -> dict[str, int]:
        return {"value": self.values[name]}

    def setStreamConfig(self, name: str, value: str) -> None:
        """The benchmark's camera always streams."""


def main() -> None:
    logging.disable(logging.WARNING)
    port, given = int(sys.argv[1]), np.load(sys.argv[2])
    shape = given["masks"].shape[1:]
    masks = np.concatenate([given["masks"], np.ones((1, *shape)), np.indices(shape)])
    masks = masks.astype(np.float32)
    spec = PipelinedExecutor.make_spec(cpus=range(os.cpu_count()), cudas=[])
    finished = []
    with LiveContext(executor=PipelinedExecutor(spec, startup_timeout=300)) as context:
        for per_partition, per_stack in ARRANGEMENTS:
            with context.make_connection("dectris").open(
                api_host="127.0.0.1",
                api_port=port,
                data_host="127.0.0.1",
                data_port=port,
                buffer_size=512,
                bytes_per_frame=int(given["message_bytes"]),
                frame_stack_size=per_stack,
            ) as connection:
                connection.get_api_client = lambda: Configuration(*shape)
                acquisition = context.make_acquisition(
                    conn=connection,
                    pending_aq=connection.wait_for_acquisition(timeout=60),
                    nav_shape=tuple(given["scan_shape"].tolist()),
                    frames_per_partition=per_partition,
                )
                udf = ApplyMasksUDF(lambda: masks, use_sparse=False, use_torch=False)
                sums = context.run_udf(dataset=acquisition, udf=udf)["intensity"].data
                finished.append(time.monotonic())
    np.save(sys.argv[3], sums)
    print(json.dumps(finished))


if __name__ == "__main__":
    main()
