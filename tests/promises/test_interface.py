"""A program or script written against the manual of release dd87072 keeps working."""

import json
import re
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
import typer

import stream4d
from promises.interface import check_accepts, look_up, parameters_of
from stream4d.cli.app import app
from stream4d.model.settings import Settings
from stream4d_sim import simulate
from support.streams import PATIENCE_SECONDS, Command, run

MANUAL = (Path(__file__).parent / "release" / "examples.md").read_text(encoding="utf-8")
EXAMPLES = dict(page.split("\n", 1) for page in MANUAL.split("\n## ")[1:])
TRUTH = {
    "": """origin_x origin_y q_pixel_size probe probe_radius rotation_deg flip ellipse_ratio
        ellipse_angle_deg dose dark gain bad_pixels beamstop""",
    "crystal": "strain_exx strain_eyy strain_exy strain_theta lattice thickness vacuum",
    "twins": "class_labels orientations_deg lattices strain_exx strain_eyy strain_exy",
    "gold": "ring_q grains",
    "glass": """rdf_r rdf_g shells coordination density amorphous_exx amorphous_eyy amorphous_exy
        halo_scale crystallites""",
    "atomic": "phase phase_blurred phase_band_limited defocus astigmatism astigmatism_angle_deg",
    "vacuum": "vacuum",
    "layered": "layers layer_names grains lattice strain_exx strain_eyy strain_exy",
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_the_examples_run(page, tmp_path, monkeypatch, extensions):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    examples = re.findall(r"^```python\n(.*?)^```", EXAMPLES[page], re.DOTALL | re.MULTILINE)
    assert examples
    for example in examples:
        exec(compile(example, page, "exec"), namespace)


def test_names_are_exported(interface):
    assert set(interface["exported"]) <= set(stream4d.__all__)
    assert all(callable(getattr(stream4d, name)) for name in interface["exported"])


def test_functions_take_every_call_that_they_took(interface):
    for name, words in interface["signatures"].items():
        try:
            check_accepts(look_up(name), words.split())
        except (AssertionError, AttributeError, ImportError, TypeError) as error:
            pytest.fail(f"{name}({words}) no longer works: {error!r}")


@pytest.mark.parametrize(
    "changed",
    [
        lambda b, a=0, *, c=0: None,
        lambda a, b, *, c=0: None,
        lambda a, *, b=0, c=0: None,
        lambda a, /, b=0, *, c=0: None,
        lambda a, b=0, *, renamed=0: None,
        lambda a, b=0, *, c=0, needed: None,
    ],
)
def test_a_changed_signature_is_noticed(changed):
    words = parameters_of(lambda a, b=0, *, c=0: None)
    check_accepts(lambda a, b=1, c=1, more=1: None, words)
    with pytest.raises((AssertionError, TypeError)):
        check_accepts(changed, words)


def test_commands_take_their_arguments_and_flags(interface):
    commands = typer.main.get_command(app).commands
    for name, then in interface["commands"].items():
        options = [p for p in commands[name].params if p.param_type_name == "option"]
        arguments = [p for p in commands[name].params if p not in options]
        takes_value = {flag: not p.is_flag for p in options for flag in p.opts + p.secondary_opts}
        assert then["takes_value"].items() <= takes_value.items(), name
        assert {p.opts[0] for p in options if p.required} <= set(then["required"]), name
        assert len(arguments) >= len(then["arguments"]), name
        assert sum(p.required for p in arguments) <= sum(then["arguments"]), name


def test_settings_take_their_values(interface):
    together = {"ellipse_ratio": 1.05, "ellipse_angle_deg": 0}
    for key, values in interface["settings"].items():
        section, _, name = key.partition(".")
        beside = together if name in together else {}
        made = [Settings(**{section: beside | {name: v} if name else v}) for v in values]
        assert len(made) == 1 or any(settings != Settings() for settings in made), key


def test_specimens_keep_their_options_and_truth(interface):
    for name, options in interface["specimens"].items():
        taken = parameters_of(look_up(f"stream4d_sim.specimens.{name}:build"))
        assert {f"{option}=" for option in options} <= set(taken), name
        scan = simulate(name, scan_shape=(3, 4))
        assert {*TRUTH[""].split(), *TRUTH[name].split()} <= set(scan.truth), name
        assert scan.start.scan_shape == (3, 4)
        Settings(**scan.suggested_settings)


def test_operators_and_stages_are_given_what_they_were(tmp_path, extensions):
    @stream4d.register
    class Every(stream4d.Operator):
        name = "every"
        outputs = {kind: stream4d.Output(kind) for kind in ("scan", "sum", "mean", "max")}  # noqa: RUF012
        outputs["points"] = stream4d.Output("points", dtype=np.dtype([("place", "i8")]))

        @classmethod
        def applies(cls, setup):
            return setup.settings.plugins["every"]["on"]

        def process(self, batch, out):
            setup, beam = self.setup, self.setup.beam
            assert (setup.scan_shape, setup.frame_shape) == (cube.shape[:2], setup.bad_pixels.shape)
            assert len(beam.origin) == beam.template.ndim == 2 and beam.radius > 0
            out["scan"] = batch.positions
            out["sum"] += batch.frames.sum(axis=0)
            out["mean"] += batch.frames.sum(axis=0)
            np.maximum(out["max"], batch.frames.max(axis=0), out=out["max"])
            rows = batch.positions.astype([("place", "i8")])
            out["points"] = stream4d.Points(rows, np.ones(len(rows), int))

    @stream4d.register
    class Last(stream4d.Stage):
        name, needs, uses, makes = "last", ("calibration",), ("strain",), ("fitted",)

        def run(self, scan):
            scan.heartbeat(0.5)
            scan.warn("a warning")
            assert scan.usable.all() and scan.calibration.probe_radius and len(scan.peaks.data)
            total = sum(scan.map_frames(lambda batch: int(batch.frames.sum())))
            results = {"fitted": stream4d.RealSlice(scan["origin_x"], "pixels")}
            return stream4d.StageOutput(results, {"total": total})

    cube = simulate("crystal", scan_shape=(3, 4), vacuum=False).datacube()
    settings = {"analyses": ["last"], "plugins.every": {"on": True}}
    with stream4d.analyze(cube, tmp_path / "a.emd", settings, report=False) as results:
        assert results["scan"].ravel().tolist() == results["points"]["place"].tolist()
        assert results["scan"].ravel().tolist() == list(range(12))
        for kind in ("sum", "mean", "max"):
            np.testing.assert_allclose(results[kind], getattr(cube, kind)(axis=(0, 1)), rtol=1e-6)
        last = results.stages["last"]
        assert (last.status, last.values["total"]) == ("done", cube.sum())
        assert list(last.warnings) == ["a warning"]
        np.testing.assert_array_equal(results["fitted"], results["origin_x"])


def test_the_dashboard_serves_its_page_reports_and_settings(unpacked):
    folder = unpacked("crystal")
    stream4d.analyze(folder / "scan.emd", folder / "new.emd", {"analyses": []}).close()
    with Command("view", folder, "--port", 0, "--no-browser") as command:
        command.wait_for("http://127.0.0.1:")
        url = re.search(r"http://127\.0\.0\.1:\d+", command.output)[0]
        routes = {
            "/": "<html",
            "/reports/new.html": "<html",
            "/settings.toml?scan=scan.emd": "ring",
        }
        for route, text in routes.items():
            with build_opener(ProxyHandler({})).open(url + route, timeout=PATIENCE_SECONDS) as page:
                assert text in page.read().decode(), route


def test_info_describes_a_file(unpacked):
    facts = json.loads(run("info", unpacked("crystal") / "scan.emd", "--json"))
    assert (facts["scan_shape"], facts["stages"]["strain"]["status"]) == ([6, 8], "done")
