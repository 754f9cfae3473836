"""Changes to a finished file: none is lost, none harms it, and it says what was applied."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest

import stream4d
from stream4d.finalize.rerun import prepare_rerun, save_revision
from support.cubes import assert_same_results, crystal

WRITER = """
import sys, h5py
with h5py.File(sys.argv[1], "r+") as file:
    print("open", flush=True)
    sys.stdin.readline()
    file["theirs"] = list(range(5000))
"""


def ring(name, inner):
    return {f"detectors.{name}": {"shape": "annulus", "inner": inner, "outer": inner + 5}}


@pytest.fixture(scope="module")
def cube():
    return crystal((6, 8))


@pytest.fixture(scope="module")
def original(cube, tmp_path_factory):
    path = tmp_path_factory.mktemp("rerun") / "scan.emd"
    stream4d.analyze(cube, path, {"analyses": ["strain"]}, report=False).close()
    return path


@pytest.fixture
def path(original, tmp_path):
    return shutil.copy(original, tmp_path / "scan.emd")


def test_a_file_that_another_program_is_writing_is_left_alone(path, cube):
    revision = prepare_rerun(path, "images", [ring("a", 8)])
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", WRITER, path], **pipes) as other:
        assert other.stdout.readline() == "open\n"
        with pytest.raises(stream4d.InputError, match="open in another program"):
            save_revision(revision, None)
        other.communicate("\n")
    save_revision(revision, None)
    with stream4d.load(path) as results, h5py.File(path) as file:
        assert "image_a" in results
        np.testing.assert_array_equal(results.datacube[...], cube)
        np.testing.assert_array_equal(file["theirs"], np.arange(5000))


def test_no_other_program_can_begin_writing_during_a_rerun(path, extensions):
    @stream4d.register
    class Intruder(stream4d.Stage):
        name = "intruder"

        def run(self, scan):
            other = subprocess.run(
                [sys.executable, "-c", WRITER, path], input="\n", capture_output=True, text=True
            )
            return stream4d.StageOutput({}, {"said": other.stderr})

    with stream4d.rerun(path, "intruder") as results:
        assert "unable to lock" in results.stages["intruder"].values["said"]


@pytest.mark.skipif(sys.platform == "win32", reason="there a reader's lock bars all writing")
def test_another_programs_reader_does_not_stop_a_rerun(path):
    with h5py.File(path, "r"), stream4d.rerun(path, "images", ring("a", 8)) as results:
        assert "image_a" in results


def test_interleaved_revisions_both_count(path):
    strain = prepare_rerun(path, "strain", [{"strain.reference": [0, 2, 0, 2]}])
    images = prepare_rerun(path, "images", [ring("a", 8)])
    save_revision(strain, None)
    save_revision(images, None)
    with stream4d.load(path) as results:
        np.testing.assert_array_equal(results["image_a"], images.record.results["image_a"].data)
        np.testing.assert_array_equal(
            results["strain_exx"], strain.record.results["strain_exx"].data
        )
        assert results.settings["strain"]["reference"] == [0, 2, 0, 2]


def test_simultaneous_reruns_all_count(path):
    with ThreadPoolExecutor(4) as pool:
        for results in pool.map(
            lambda n: stream4d.rerun(path, "images", ring(f"r{n}", n)), range(4)
        ):
            results.close()
    with stream4d.load(path) as results:
        assert {f"image_r{n}" for n in range(4)} <= set(results)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("step", "used", "key", "value"),
    [
        ("images", ring("a", 8), "calibration.rotation_deg", 33),
        ("strain", {"strain.reference": [0, 2, 0, 2]}, "disks.threshold", 9),
        ("disks", {"disks.threshold": 7}, "scan.step", 3),
    ],
)
def test_only_applied_settings_are_stored(path, step, used, key, value):
    section, name = key.split(".")
    with stream4d.load(path) as results:
        before, calibration = results.settings[section].get(name), results.calibration
    with stream4d.rerun(path, step, used | {key: value}) as results:
        assert results.settings[section].get(name) == before
        assert results.calibration == calibration
        ((used_key, used_value),) = used.items()
        stored = results.settings[used_key.split(".")[0]][used_key.split(".")[1]]
        assert stored == used_value or stored.items() >= used_value.items()
        assert [w for w in results.warnings if key in w and used_key not in w]
    with stream4d.rerun(path, step) as results:
        assert not [warning for warning in results.warnings if key in warning]


def test_a_rotation_given_to_strain_is_applied_and_stored(path):
    with stream4d.rerun(path, "strain", {"calibration.rotation_deg": 33}) as results:
        assert results.settings["calibration"]["rotation_deg"] == 33
        assert results.calibration.rotation_deg == 33
        assert not [warning for warning in results.warnings if "not applied" in warning]


@pytest.mark.parametrize("step", ["survey", "calibration", "images"])
def test_overriding_the_survey_remakes_all_that_rests_on_it(path, cube, tmp_path, step):
    with stream4d.load(path) as results:
        before, reflection = results["image_bf"], results.peaks(0, 0)[0]
    place = [float(reflection["qx"]), float(reflection["qy"])]
    change = {"probe.radius": 4.5}
    settings = {"analyses": ["strain"], **change}
    direct = stream4d.analyze(cube, tmp_path / "direct.emd", settings, report=False)
    with direct, stream4d.rerun(path, step, change) as results:
        assert_same_results(results, direct)
        origin = [results["origin_x"][0, 0], results["origin_y"][0, 0]]
        assert origin == pytest.approx(place, abs=0.3)
        assert not np.allclose(results["image_bf"], before)
        assert (results.settings, results.warnings) == (direct.settings, direct.warnings)
        assert results.stats["beam_x"] == direct.stats["beam_x"]
        assert results.stats["probe_source"] == "synthetic"


def test_results_that_no_longer_apply_go_with_the_old_survey(path):
    with stream4d.rerun(path, "survey", {"disks.enabled": False}) as results:
        assert not {"peaks", "bvm", "strain_exx"} & set(results)
        assert results.stages["strain"].status == "skipped"
    with stream4d.rerun(path, "strain", {"disks.enabled": True}) as results:
        assert {"peaks", "bvm", "strain_exx"} <= set(results)
        assert "disks_off_because" not in results.stats
