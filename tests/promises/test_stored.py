"""What users stored with release dd87072 opens whole, runs again and recovers."""

import json

import h5py
import numpy as np
import pytest

import stream4d
from promises.contents import checksum, contents
from support.streams import files, leftovers, run

FINISHED = ["crystal", "glass", "atomic", "counted", "binned"]
VALUES = {
    "calibration": {
        *("origin_source", "ellipse_source", "pixel_size_source", "rotation_source"),
        *("origin_scatter_px", "origin_confidence", "curl_confidence", "contrast_confidence"),
    },
    "ssb": {"defocus", "astigmatism", "astigmatism_angle_deg", "significance"},
}


@pytest.fixture(params=FINISHED)
def finished(request, unpacked):
    """A file, what the release read from it, and what the release could do with it."""
    folder = unpacked(request.param)
    expected = json.loads((folder / "expected.json").read_text())
    return folder / "scan.emd", expected["contents"], expected["can"]


def assert_within(then, now, place="the file"):
    """Mappings may have gained keys. All else is the same."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert key in now, f"{place} has lost {key}"
            assert_within(value, now[key], f"{place}/{key}")
    else:
        assert json.dumps(now) == json.dumps(then), place  # as text, for NaN's sake


def assert_as_documented(results, then, interface):
    """The stages that were done still are, with the results and keys that the manual names."""
    documented = set(interface["words"].split())
    for name in documented & set(then["results"]):
        assert type(results.result(name)).__name__ == then["types"][name], name
    assert documented & set(then["stats"]) <= set(results.stats)
    assert set(then["stages"]) <= set(results.stages)
    for name, stage in then["stages"].items():
        if stage["status"] == "done":
            now = results.stages[name]
            assert now.status == "done", f"{name}: {now.reason}"
            promised = set(stage["values"]) & VALUES.get(name, set())
            assert promised <= set(now.values), name
    if "phase_labels" in then["results"]:
        assert results.stages["phases"].values["phase_0"]
    for name in ("valid", "image_total"):
        assert checksum(results[name]) == then["results"][name]


def test_a_finished_file_opens_whole(finished):
    path, then, _ = finished
    before = path.read_bytes()
    with stream4d.load(path) as results:
        assert_within(then, contents(results))
    assert path.read_bytes() == before


def test_every_stage_and_operator_runs_again(finished, interface):
    path, then, can = finished
    assert can["rerun"]
    for name in can["rerun"]:
        stream4d.rerun(path, name).close()
    with stream4d.load(path) as results:
        assert_as_documented(results, then, interface)
        now = contents(results)
    for kept in ("datacube", "raw_frames", "scan_id", "scan_shape", "frame_shape"):
        assert now[kept] == then[kept]


def test_a_finished_file_is_analysed_afresh(finished, interface):
    path, then, _ = finished
    # Asked for by name: what `auto` makes of a specimen may be corrected.
    done = [name for name, stage in then["stages"].items() if stage["status"] == "done"]
    settings = then["settings"] if then["raw_frames"] else {"counting.enabled": True}
    settings |= {"analyses": done, "disks.enabled": "peaks" in then["results"]}
    with stream4d.analyze(path, path.with_stem("new"), settings, report=False) as results:
        if then["raw_frames"]:
            assert_as_documented(results, then, interface)
            assert contents(results)["datacube"] == then["datacube"]
        else:
            assert results["image_total"].ravel().tolist() == then["tables"]["electrons"][1]


@pytest.mark.parametrize("name", ["acquiring", "unrecorded", "staging", "writing", "named"])
def test_an_interrupted_scan_is_recovered(unpacked, name):
    folder = unpacked(name)
    with np.load(folder / "sent.npz") as stream:
        cube, sent = stream["cube"], stream["sent"]
    assert leftovers(folder / "out")
    run("recover", folder / "out")
    (path,) = files(folder / "out")
    assert path.with_suffix(".html").exists() and leftovers(folder / "out") == []
    with stream4d.load(path) as results:
        np.testing.assert_array_equal(results["valid"], sent)
        assert np.argwhere(results["bad_pixels"]).tolist() == [[3, 5]]
        totals = np.where(sent, cube.sum(axis=(2, 3)) - cube[..., 3, 5], np.nan)
        np.testing.assert_array_equal(results["image_total"], totals)
        if name != "unrecorded":
            np.testing.assert_array_equal(results.datacube[...][sent], cube[sent])
        stats = results.stats
        assert (stats["frames_received"], stats["frames_lost"]) == (sent.sum(), (~sent).sum())
        assert (results.scan_id, results.metadata["sample"]["name"]) == ("kept", "silicon")
        assert results.calibration.scan_step == 20
        assert all(len(results.peaks(*position)) > 5 for position in np.argwhere(sent))
        assert "failed" not in [stage.status for stage in results.stages.values()]
        measured = np.isfinite(results["strain_exx"])
        assert measured[sent].mean() > 0.9 and not measured[~sent].any()
    if name == "acquiring":
        with h5py.File(path) as file:
            assert sorted(file["recording/extra_indices"]) == [0, 1, 10, 19, 28]
            assert (file["recording/extra_frames"][()] == 7).all()
