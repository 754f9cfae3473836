"""What stages hand to each other, and who owns each result."""

import ast
import dataclasses
import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import stream4d
import stream4d.stages
from stream4d.engine.products import Products
from stream4d.formats.packing import pack, unpack
from stream4d.formats.results import _report
from stream4d.model import plugins
from stream4d.model.findings import ClassCounts, Findings, Focus, Geometry, Halos, StrainReference
from stream4d.model.record import StageReport
from stream4d.stages.calibration import focus
from stream4d.stages.calibration.stage import CalibrationStage
from stream4d.stages.runner import known_stages, run_stage
from stream4d_sim import Detector, simulate
from support.geometry import angle_between, correlation
from support.scans import make_scan, run_stages

ROTATION, DEFOCUS = 200, 150


def defocused():
    """A scan whose rotation only the focus fit can find."""
    detector = Detector(rotation_deg=ROTATION, flip=True)
    shapes = {"scan_shape": (32, 36), "frame_shape": (40, 44)}
    return simulate("atomic", defocus=DEFOCUS, dose=1000, detector=detector, **shapes)


@pytest.fixture(scope="module")
def scans():
    """Between them, every built-in stage succeeds."""
    follow = {"calibration.follow_origin": True}
    steel = simulate("steel", scan_shape=(6, 8), grains=3)
    named = {"analyses": ["ptycho"], "ptycho.max_passes": 1, "ptycho.modes": 1}
    made = {
        "atomic": make_scan(defocused()),
        "crystal": make_scan(simulate("crystal", scan_shape=(8, 10)), follow),
        "glass": make_scan(simulate("glass", scan_shape=(8, 10))),
        "steel": make_scan(steel, steel.suggested_settings),
        "particles": make_scan(simulate("defocused", scan_shape=(10, 12)), named),
    }
    return {name: run_stages(scan, *known_stages()) for name, scan in made.items()}


def with_setting(scan, section, **changes):
    changed = {section: getattr(scan.settings, section).model_copy(update=changes)}
    setup = dataclasses.replace(scan.setup, settings=scan.settings.model_copy(update=changed))
    return dataclasses.replace(scan, setup=setup)


def test_no_stage_reads_a_report_s_values():
    # The first passes a stage's figures on to its report; the others are arrays.
    allowed = ("output", "fit", "fit_surface(com)", "origin.fit", "rival", "surface", "polar")
    for path in Path(stream4d.stages.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            if isinstance(node, ast.Attribute) and node.attr == "values" and node not in called:
                owner = ast.unparse(node.value).removeprefix("self.")
                assert owner in allowed, f"{path}:{node.lineno} should use scan.findings"


def test_each_result_has_one_owner(scans):
    stages, succeeded = known_stages(), set()
    for scan in scans.values():
        operators = Products(scan.setup).accumulators
        live = {name: set(accumulator.results()) for name, accumulator in operators.items()}
        owners = Counter(result for results in live.values() for result in results)
        for name, report in scan.stages.items():
            replaced = set().union(*(live[operator] for operator in stages[name].replaces))
            owners.update(set(report.results) - replaced)
            succeeded |= {name} if report.status == "done" else set()
        assert [result for result, count in owners.items() if count > 1] == []
    assert succeeded == set(stages)


def test_only_the_calibration_stage_gives_a_calibration(scans):
    for name in known_stages():
        scan = next(scan for scan in scans.values() if scan.stages[name].status == "done")
        assert (run_stage(name, scan)[1].calibration is not None) == (name == "calibration")


@pytest.mark.parametrize("kind", [*Findings.__subclasses__(), Focus])
def test_every_field_of_findings_has_a_default(kind):
    assert dataclasses.asdict(kind())


@pytest.mark.parametrize(
    ("specimen", "kind"),
    [
        ("atomic", Geometry),
        ("glass", Halos),
        ("crystal", ClassCounts),
        ("crystal", StrainReference),
    ],
)
def test_findings_are_stored_plainly_and_rebuilt_for_format_1(scans, specimen, kind):
    report, found = scans[specimen].stages[kind.stage], scans[specimen].findings(kind)
    assert report.findings
    for stored in (json.loads(json.dumps(report.findings)), unpack(pack(report.findings))):
        assert kind.of({kind.stage: StageReport("done", findings=stored)}) == found
    expected = dataclasses.replace(found, focus=None) if kind is Geometry else found
    assert kind.of({kind.stage: StageReport("done", values=report.values)}) == expected


def test_in_format_1_the_results_that_ssb_rewrote_are_dpc_s():
    stored = {"status": "done", "warnings": [], "results": ["ssb_phase", "dpc_phase"]}
    assert _report("ssb", stored).results == ("ssb_phase",)


def test_warnings_describe_the_rotation_that_the_focus_showed(scans):
    scan = scans["atomic"]
    assert angle_between(scan.calibration.rotation_deg, ROTATION) < 1
    assert scan.stages["calibration"].values["rotation_source"] == "defocus"
    said = [text for report in scan.stages.values() for text in report.warnings]
    assert not [text for text in said if "rotation" in text]


def test_the_focus_is_fitted_once_and_only_for_ptychography(scans, monkeypatch):
    monkeypatch.setattr(focus, "FocusSample", None)
    run_stages(dataclasses.replace(scans["atomic"]), "ssb")
    for name in ("crystal", "glass"):
        report, output = run_stage("calibration", dataclasses.replace(scans[name], requested=True))
        assert output.findings.focus is None
        assert not any("focus" in text for text in report.warnings)


def test_a_failed_focus_fit_costs_no_calibration(scans, monkeypatch):
    monkeypatch.setattr(focus, "FocusSample", None)
    report, output = run_stage("calibration", scans["atomic"])
    assert "origin_x" in output.results
    assert any("focus could not be fitted" in text for text in report.warnings)


def test_ssb_takes_changed_settings_and_leaves_the_calibration(scans):
    scan = scans["atomic"]
    report, output = run_stage("ssb", with_setting(scan, "beam", defocus=145.0))
    assert report.values["defocus"] == pytest.approx(145)
    assert output.calibration is None
    report, _ = run_stage("ssb", with_setting(scan, "ssb", astigmatism=7.0))
    assert report.values["astigmatism"] == pytest.approx(7)
    _, output = run_stage("ssb", with_setting(scan, "ssb", method="sideband"))
    assert not np.array_equal(output.results["ssb_phase"].data, scan["ssb_phase"])


def test_a_user_s_calibration_stage_needs_no_findings(scans, monkeypatch):
    class Mine(CalibrationStage):
        makes = ("origin_x", "origin_y")

        def run(self, scan):
            output = super().run(scan)
            return stream4d.StageOutput(output.results, output.values, output.calibration)

    monkeypatch.setattr(plugins, "registered", [Mine])
    scan = run_stages(make_scan(defocused()), "dpc", "ssb")
    for name in ("dpc_phase", "ssb_phase"):
        assert correlation(scan[name], scans["atomic"][name]) > 0.999


def test_rerunning_calibration_dpc_and_ssb_keeps_every_result(tmp_path):
    path = tmp_path / "scan.emd"
    with stream4d.analyze(defocused(), path, {"workers": 1}, report=False) as results:
        names, before = set(results), {n: results[n] for n in ("dpc_phase", "ssb_phase")}
    given = {"calibration.rotation_deg": ROTATION, "calibration.flip": True}
    for stage, settings in (("calibration", given), ("dpc", None), ("ssb", None)):
        stream4d.rerun(path, stage, settings).close()
    with stream4d.load(path) as results:
        assert set(results) == names
        assert results.calibration.rotation_deg == ROTATION
        for name, phase in before.items():
            assert correlation(results[name], phase) > 0.95
