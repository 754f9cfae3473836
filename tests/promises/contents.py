"""All that a file holds, as checksums and plain values, read through the public interface."""

import hashlib
import json

import numpy as np

CALIBRATION = [
    *("q_pixel_size", "scan_step", "rotation_deg", "flip"),
    *("ellipse_ratio", "ellipse_angle_deg", "probe_radius"),
]


def checksum(array):
    array = np.ascontiguousarray(array)
    return f"{array.dtype} {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()[:24]}"


def contents(results):
    positions = list(np.ndindex(*results.scan_shape))
    tables = {}
    for name in {"peaks", "electrons"} & set(results):
        cells = [getattr(results, name)(*position) for position in positions]
        tables[name] = [checksum(np.concatenate(cells)), [len(cell) for cell in cells]]
    raw = results.raw_frames
    held = {
        "results": {name: checksum(results[name]) for name in results},
        "types": {name: type(results.result(name)).__name__ for name in results},
        "units": {name: getattr(results.result(name), "units", None) for name in results},
        "tables": tables,
        "datacube": checksum([results.datacube[position] for position in positions]),
        "raw_frames": None if raw is None else checksum(raw[...]),
        "calibration": {name: getattr(results.calibration, name) for name in CALIBRATION},
        "stages": {
            name: {
                member: getattr(stage, member)
                for member in ("status", "reason", "warnings", "values", "seconds")
            }
            for name, stage in results.stages.items()
        },
    }
    described = "scan_id scan_shape frame_shape stats warnings log settings metadata"
    held |= {name: getattr(results, name) for name in described.split()}
    return json.loads(json.dumps(held, default=dict))
