"""Recordings and records with one result of every kind, for the tests of the EMD file."""

import h5py
import numpy as np

from stream4d.formats.emd import verify, write_record
from stream4d.formats.packing import pack_setup
from stream4d.model.calibration import Calibration
from stream4d.model.correction import Correction
from stream4d.model.data import (
    ELECTRON_DTYPE,
    PEAK_DTYPE,
    Curve,
    DiffractionSlice,
    PointList,
    PointListArray,
    RealSlice,
)
from stream4d.model.probe import Beam
from stream4d.model.record import ScanRecord, StageReport
from stream4d.model.settings import Settings
from stream4d.model.setup import Setup

SCAN, FRAME = (3, 5), (48, 64)
CALIBRATION = Calibration(q_pixel_size=0.01, scan_step=2.0, probe_radius=2.5)


def make_frames(scan=SCAN, frame=FRAME):
    return np.random.default_rng(0).integers(0, 100, (*scan, *frame), dtype=np.uint16)


def make_points(dtype, counts, frame=FRAME):
    rng = np.random.default_rng(1)
    table = np.zeros(counts.sum(), dtype)
    for name, top in zip(dtype.names, (*frame, 100), strict=False):
        table[name] = rng.uniform(0, top - 1, table.size)
    return PointListArray.from_counts(table, counts, counts.shape)


def make_results(scan=SCAN, frame=FRAME):
    rng = np.random.default_rng(2)
    rows, cols = np.indices(scan)
    table = np.zeros(4, [("data_x", "f8"), ("h/k", "i4"), ("g", "f4", 2), ("ok", "?")])
    table["data_x"], table["g"] = np.arange(4), rng.random((4, 2))
    return {
        "valid": RealSlice(rows + cols != 3),
        "image_bf": RealSlice(rng.random(scan), "counts"),
        "image_bf_2": RealSlice(rng.random(scan), "counts"),
        "data_x": RealSlice(np.where(rows == cols, np.nan, 1.0)),
        "class_labels": RealSlice(rows - cols),
        "class_weights": RealSlice(rng.random((2, *scan)), labels=("α", "β")),
        "class_patterns": DiffractionSlice(rng.random((2, *frame), np.float32)),
        "origin_x": RealSlice(20 + 0.1 * rows, "pixels"),
        "origin_y": RealSlice(30 - 0.05 * cols, "pixels"),
        "dp_mean": DiffractionSlice(rng.random(frame), "counts"),
        "probe": DiffractionSlice(np.outer([1, 2, 1], [1, 2, 1]).astype(np.float32) / 16),
        "rdf_r": Curve(0.5 * np.arange(9), "Å"),
        "rdf_reduced": Curve(rng.random(9), "Å⁻²", "rdf_r"),
        "rdf_by_class": Curve(rng.random((2, 9)), axis="rdf_r"),
        "lattice": PointList(table),
        "no_rows": PointList(table[:0]),
        "peaks": make_points(PEAK_DTYPE, (rows + cols) % 4, frame),
        "electrons": make_points(ELECTRON_DTYPE, 7 * ((rows + cols + 1) % 3), frame),
    }


def packed_setup(scan, frame):
    bad = np.zeros(frame, bool)
    correction = Correction(bad, bad, (0, frame[0], 0, frame[1]))
    return pack_setup(Setup(Settings(), scan, correction, Beam((1.0, 2.0)), {}))


def make_record(scan=SCAN, frame=FRAME, **changes):
    fields = {
        "scan_id": "scan/1",
        "scan_shape": scan,
        "frame_shape": frame,
        "results": make_results(scan, frame),
        "calibration": CALIBRATION,
        "stages": {
            "rdf": StageReport("done", values={"peak": 2.35}, results=("rdf_r",)),
            "ssb": StageReport("skipped", "set beam.voltage_kv", ("odd",)),
        },
        "stats": {"frames_expected": 15, "frames_received": 14, "frames_lost": 1},
        "settings": {"scan": {"shape": list(scan)}, "beam": {"voltage_kv": 200.0}},
        "metadata": {"sample": {"name": "Si", "data_rate": 3}, "user": {"name": "Zoë"}},
        "warnings": ("one frame was lost",),
        "log": ("started", "ended"),
        "setup": packed_setup(scan, frame),
    }
    return ScanRecord(**{**fields, **changes})


def write_file(path, record, **recording):
    """A finished file whose `/recording` holds the given datasets."""
    with h5py.File(path, "w") as file:
        for name, array in recording.items():
            file[f"recording/{name}"] = array
    write_record(path, record)
    verify(path, record)
    return path
