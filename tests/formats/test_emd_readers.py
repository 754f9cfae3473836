"""Other people's programs open the file, and see the right shapes, scales and units."""

import json
import subprocess

import emdfile
import numpy as np
import pytest
from rsciio import emd

from stream4d.formats.emd import replace_record
from stream4d.model.calibration import Calibration
from stream4d.model.data import Curve, DiffractionSlice, PointListArray, RealSlice
from support.records import FRAME, SCAN, make_frames, make_record, make_results, write_file

ARRAYS = {
    name: result.data
    for name, result in make_results().items()
    if isinstance(result, RealSlice | DiffractionSlice | Curve)
}
ODD_METADATA = {
    "microscope": {"a/b": "x\0y", "": None, ".": b"\xff\0", "data": [1, 2.5], "n": 10**30},
    "sample": {"emd_group_type": 1, "nested": {"list": [{"a": 1}, "b"], "empty": []}},
    "user": {1: "\ud800", "names": ["a", "b"], "flags": [True, False], "big": [2**63, -1]},
    "comments": {"long": "x" * 100_000, "pointlist": {}},
    "original": {f"tag {number}": number for number in range(1000)},
}
ODD_RESULTS = {
    "datacube": RealSlice(np.ones(SCAN)),
    "a/b": RealSlice(np.ones((7, 9), np.float16)),
    "wave": RealSlice(np.ones(SCAN, complex)),
    "no_classes": RealSlice(np.ones((0, *SCAN))),
    "one_class": RealSlice(np.ones((1, *SCAN))),
    "four_axes": DiffractionSlice(np.ones((2, 2, 3, 4))),
    "empty_curve": Curve(np.zeros(0)),
    "number": Curve(np.array(3.0)),
    "peaks": PointListArray.from_counts(
        make_results()["peaks"].data[:0], np.zeros(SCAN, int), SCAN
    ),
}
TILTED = Calibration(0.01, 2.0, 30.0, True, 1.05, 25.0, 2.5)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("emd")
    odd = make_record(metadata=ODD_METADATA, results=ODD_RESULTS, calibration=Calibration())
    written = {
        "usual": write_file(folder / "usual.emd", make_record(), frames=make_frames()),
        "tilted": write_file(folder / "tilted.emd", make_record(), frames=make_frames()),
        "line": write_file(folder / "line.emd", make_record((1, 5)), frames=make_frames((1, 5))),
        "odd": write_file(folder / "odd.emd", odd),
    }
    replace_record(written["tilted"], make_record(calibration=TILTED))
    return written


def test_rosettasciio(files):
    read = {
        name: {signal["metadata"]["General"]["title"]: signal for signal in emd.file_reader(path)}
        for name, path in files.items()
    }

    def axes(signal):
        return [(axis["size"], round(axis["scale"], 9), axis["units"]) for axis in signal["axes"]]

    signals = read["usual"]
    assert set(signals) == set(read["tilted"]) == {"datacube", *ARRAYS}
    for name, array in {**ARRAYS, "datacube": make_frames()}.items():
        np.testing.assert_array_equal(signals[name]["data"], array)
    scan, frame = [(3, 2, "Å"), (5, 2, "Å")], [(48, 0.01, "1 / Å"), (64, 0.01, "1 / Å")]
    assert axes(signals["datacube"]) == scan + frame
    assert axes(signals["class_weights"])[1:] == scan
    assert axes(signals["class_patterns"])[1:] == frame
    assert axes(signals["rdf_reduced"]) == [(9, 0.5, "Å")]
    assert axes(read["line"]["datacube"])[0] == (1, 2, "Å")
    assert signals["datacube"]["original_metadata"]["user"] == {"name": "Zoë"}
    assert len(read["odd"]) == len(ODD_RESULTS) - 1


def test_emdfile(files):
    read = {name: emdfile.read(str(path), emdpath="plain") for name, path in files.items()}
    tree = read["usual"]
    for name, array in {**ARRAYS, "datacube": make_frames()}.items():
        np.testing.assert_array_equal(tree.tree(name).data, array)
    cube = tree.tree("datacube")
    assert [dim[1] - dim[0] for dim in cube.dims] == pytest.approx([2, 2, 0.01, 0.01])
    assert list(cube.dim_units) == ["A", "A", "A^-1", "A^-1"]
    assert [len(dim) for dim in read["line"].tree("datacube").dims] == [1, 5, *FRAME]
    for name, ours in (("braggvectors", "peaks"), ("electrons", "electrons")):
        np.testing.assert_array_equal(tree.tree(name)[1, 2].data, make_results()[ours][1, 2])
    assert list(tree.tree("lattice").data["data_x"]) == [0, 1, 2, 3]
    assert len(tree.tree("no_rows")) == 0
    assert tree.metadata["sample"]["data_rate"] == 3
    assert tree.metadata["calibration"]["Q_pixel_size"] == 0.01
    assert read["odd"].metadata["user"]["names"] == ["a", "b"]


PY4DSTEM = """
import json, sys
import ncempy.io.emd, numpy as np, py4DSTEM

usual, tilted, line, odd = (py4DSTEM.read(path, verbose=False) for path in sys.argv[1:])
cube, probe, vectors = usual.tree("datacube"), usual.tree("probe"), tilted.tree("braggvectors")
peaks = vectors.cal[1, 2]
report = {
    "classes": {name: type(usual.tree(name)).__name__ for name in usual.treekeys},
    "shapes": [cube.shape, line.tree("datacube").shape, usual.tree("class_weights").data.shape],
    "scales": [cube.R_pixel_size, cube.R_pixel_units, cube.Q_pixel_size, cube.Q_pixel_units],
    "sum": int(tilted.tree("datacube").data.sum()),
    "peaks": [peaks.qx.tolist(), peaks.qy.tolist()],
    "histogram": float(vectors.histogram(mode="cal").data.sum()),
    "probe": [np.argwhere(a == a.max())[0].tolist() for a in (probe.probe, probe.kernel)],
    "labels": list(usual.tree("class_weights").slicelabels),
    "odd": sorted(odd.treekeys),
}
with ncempy.io.emd.fileEMD(sys.argv[1], readonly=True) as file:
    arrays = {group.name: file.get_emdgroup(group) for group in file.list_emds}
report["ncempy"] = {
    name: [data.shape, [float(dim[0][1] - dim[0][0]) for dim in dims], [dim[2] for dim in dims]]
    for name, (data, dims) in arrays.items()
}
print(json.dumps(report))
"""


@pytest.fixture(scope="module")
def peer_report(files, peer_python):
    command = [peer_python("py4dstem"), "-c", PY4DSTEM, *files.values()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def test_py4dstem(peer_report):
    assert peer_report["shapes"] == [[*SCAN, *FRAME], [1, 5, *FRAME], [2, *SCAN]]
    assert peer_report["scales"] == [2, "A", 0.01, "A^-1"]
    assert peer_report["sum"] == make_frames().sum()
    assert peer_report["probe"] == [[20, 30], [0, 0]]
    assert peer_report["labels"] == ["α", "β"]
    assert len(peer_report["odd"]) == len(ODD_RESULTS)
    assert set(peer_report["classes"]) == {"datacube", "braggvectors", *make_results()} - {"peaks"}
    expected = {
        "datacube": "DataCube",
        "braggvectors": "BraggVectors",
        "probe": "Probe",
        "image_bf_2": "VirtualImage",
        "class_patterns": "DiffractionSlice",
        "class_labels": "RealSlice",
        "lattice": "PointList",
        "electrons": "PointListArray",
    }
    assert expected.items() <= peer_report["classes"].items()


def test_py4dstem_calibrates_peaks_as_stream4d_does(peer_report):
    results = make_results()
    peaks = results["peaks"][1, 2]
    offsets = [peaks[f"q{axis}"] - results[f"origin_{axis}"].data[1, 2] for axis in "xy"]
    assert len(peaks) == 3
    np.testing.assert_allclose(peer_report["peaks"], TILTED.detector_to_scan() @ offsets, atol=1e-6)
    assert peer_report["histogram"] > 0


def test_ncempy(peer_report):
    arrays = peer_report["ncempy"]
    for name, array in ARRAYS.items():
        assert arrays[f"/data/{name}"][0] == list(array.shape)
    shape, steps, units = arrays["/data/datacube"]
    assert (shape, units) == ([*SCAN, *FRAME], ["A", "A", "A^-1", "A^-1"])
    assert steps == pytest.approx([2, 2, 0.01, 0.01])
