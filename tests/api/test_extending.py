"""The user's own operators and stages, and what happens when they misbehave."""

import os
import time

import numpy as np
import pytest

import stream4d
from support.cubes import crystal
from support.streams import Served, WireCamera, run

pytestmark = pytest.mark.usefixtures("extensions")


def stage(stage_name, work, **attributes):
    members = {"name": stage_name, "run": lambda self, scan: work(scan), **attributes}
    return stream4d.register(type(stage_name, (stream4d.Stage,), members))


def test_an_operator_and_a_stage_reach_the_file_of_a_live_scan(tmp_path):
    @stream4d.register
    class Brightest(stream4d.Operator):
        name = "brightest"
        outputs = {  # noqa: RUF012
            "brightest": stream4d.Output("scan", "counts"),
            "squares": stream4d.Output("mean"),
        }

        def process(self, batch, out):
            out["brightest"] = batch.frames.max(axis=(1, 2))
            out["squares"] += (batch.frames.astype(float) ** 2).sum(axis=0)

    def variance(scan):
        frames = sum(scan.map_frames(lambda batch: len(batch.frames)))
        return stream4d.StageOutput(
            {"spread": scan["squares"] - scan["dp_mean"] ** 2}, {"n": frames}
        )

    stage("variance", variance)
    cube = crystal()
    with (
        WireCamera() as camera,
        Served(camera.address, tmp_path, {"analyses": ["variance"]}) as served,
    ):
        camera.scan("a", cube)
        results = served.next_file()
    np.testing.assert_array_equal(results["brightest"], cube.max(axis=(2, 3)))
    np.testing.assert_allclose(results["spread"], cube.var(axis=(0, 1)), atol=1e-6)
    assert results.stages["variance"].values == {"n": 42}
    assert "analyses" in results.stages["strain"].reason


def test_a_stage_that_raises_crashes_or_hangs_costs_only_its_own_result(tmp_path):
    def skip(scan):
        raise stream4d.Skip("not today")

    @stream4d.register
    class Broken(stream4d.Operator):
        name = "broken"
        outputs = {"nothing": stream4d.Output("scan")}  # noqa: RUF012

        def process(self, batch, out):
            raise ValueError("no good")

    stage("skips", skip)
    stage("raises", lambda scan: 1 / 0)
    stage("crashes", lambda scan: os._exit(11))
    stage("garbles", lambda scan: stream4d.StageOutput({"words": np.array(["a"])}))
    stage("dependent", lambda scan: stream4d.StageOutput({}), needs=("crashes",))
    stage(
        "last",
        lambda scan: stream4d.StageOutput({"twice": 2 * scan["image_bf"]}),
        uses=("crashes",),
    )
    names = ["skips", "raises", "garbles", "dependent", "last"]
    results = stream4d.analyze(crystal(), tmp_path / "a.emd", {"analyses": names}, report=False)
    for name, status, reason in [
        ("skips", "skipped", "not today"),
        ("raises", "failed", "ZeroDivisionError"),
        ("crashes", "failed", "exit status 11"),
        ("garbles", "failed", "words"),
        ("dependent", "skipped", "needs crashes"),
    ]:
        assert results.stages[name].status == status
        assert reason in results.stages[name].reason
    np.testing.assert_array_equal(results["twice"], 2 * results["image_bf"])
    assert "nothing" not in results
    assert any("broken failed: ValueError: no good" in warning for warning in results.warnings)

    stage("hangs", lambda scan: time.sleep(1000))
    settings = {"analyses": ["hangs"], "stage_timeout": 1}
    results = stream4d.analyze(crystal(), tmp_path / "b.emd", settings, report=False)
    assert "hung" in results.stages["hangs"].reason
    assert np.isfinite(results["image_bf"]).all()


def test_an_installed_package_adds_a_stage_by_entry_point(tmp_path):
    (tmp_path / "lab.py").write_text(
        "import stream4d\n"
        "class Ratio(stream4d.Stage):\n"
        "    name = 'ratio'\n"
        "    def run(self, scan):\n"
        "        return stream4d.StageOutput({'ratio': scan['image_adf'] / scan['image_bf']})\n"
    )
    (info := tmp_path / "lab-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: lab\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[stream4d.stages]\nratio = lab:Ratio\nbad = lab:Gone\n")
    np.save(tmp_path / "scan.npy", crystal())
    arguments = ["scan.npy", "--out", "scan.emd", "--set", 'analyses=["ratio"]']
    output = run(
        "analyze", *arguments, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)}
    )
    results = stream4d.load(tmp_path / "scan.emd")
    np.testing.assert_allclose(results["ratio"], results["image_adf"] / results["image_bf"])
    assert "lab:Gone was not loaded" in output


def test_register_refuses_what_is_no_extension():
    with pytest.raises(TypeError, match="subclass"):
        stream4d.register(dict)
    with pytest.raises(TypeError, match="name"):
        stage("two words", print)
