"""Runs LiberTEM-live's simulators on loopback until standard input closes.

Usage, in the peer's environment: libertem_cameras.py FOLDER, where FOLDER holds `merlin.hdr` and
`merlin.mib`. Saves the scan as LiberTEM reads it, as `.npy`, and prints the ports as JSON.
"""

import json
import sys
from pathlib import Path

import numpy as np
from libertem.executor.inline import InlineJobExecutor
from libertem.io.dataset.mib import MIBDataSet
from libertem.udf.base import UDFRunner
from libertem.udf.raw import PickUDF
from libertem_live.detectors.dectris.sim import DectrisSim
from libertem_live.detectors.merlin.sim import CameraSim

SCAN_SHAPE = (2, 4)


def save_as_read(header, scan_shape):
    executor = InlineJobExecutor()
    dataset = MIBDataSet(path=str(header), nav_shape=scan_shape).initialize(executor)
    everywhere = np.ones(scan_shape, bool)
    result = UDFRunner([PickUDF()]).run_for_dataset(dataset, executor, roi=everywhere)
    np.save(header.with_suffix(".npy"), result.buffers[0]["intensity"].raw_data)


def main():
    # Both of this one's servers bind loopback.
    dectris = DectrisSim(port=0, zmqport=0, num_mock_frames=4, verbose=False)
    dectris.start()
    dectris.wait_for_listen()
    ports = {"api": dectris.port, "dectris1": dectris.zmqport}
    try:
        header = Path(sys.argv[1], "merlin.hdr")
        save_as_read(header, SCAN_SHAPE)
        any_ports = {"data_port": 0, "control_port": 0, "trigger_port": 0}
        merlin = CameraSim(str(header), SCAN_SHAPE, host="127.0.0.1", **any_ports)
        merlin.start()
        merlin.server_t.wait_for_listen(timeout=120)
        ports["merlin"] = merlin.server_t.sockname[1]
        print(json.dumps(ports), flush=True)
        sys.stdin.read()
    finally:
        dectris.api_server.terminate()


if __name__ == "__main__":
    main()
