"""How interface.json and examples.md were made. It runs on release dd87072 only: see README.md."""

import inspect
import json
import re
from pathlib import Path

import typer

import stream4d
from promises.interface import look_up, parameters_of
from stream4d.cli.app import app
from stream4d_sim import SPECIMENS

HERE, RELEASE = Path(__file__).parent, Path(stream4d.__file__).parents[1]
PAGES = {
    path.relative_to(RELEASE).as_posix(): path.read_text(encoding="utf-8")
    for path in [RELEASE / "README.md", *sorted((RELEASE / "docs").rglob("*.md"))]
}
CALLABLES = {
    "stream4d": """analyze load register rerun Calibration Calibration.detector_to_scan
        Calibration.ellipse_correction Camera Camera.scan Camera.close Live Live.stop Results
        Results.result Results.peaks Results.electrons Results.plot Results.export Results.close
        Results.keys Batch.select Points Curve DataCube DiffractionSlice RealSlice PointList
        PointListArray PointListArray.from_counts Operator Operator.applies Operator.process Output
        Stage.run StageOutput Scan.map_frames Scan.warn Update""",
    "stream4d.analysis.beam": "survey_beam",
    "stream4d.analysis.calibration": """direct_beam_origins friedel_origins disk_centers
        find_symmetry_center fit_origin find_beamstop fit_rings fit_pattern_rings
        pixel_size_from_rings refine_pixel_size pixel_size_from_probe rotation_from_curl
        rotation_from_contrast rotation_from_shadow rotation_from_points centered_peaks
        calibrated_vector_map""",
    "stream4d.analysis.classes": """bragg_features classify Classification.merge
        Classification.split Classification.remove Classification.refine
        Classification.with_count""",
    "stream4d.analysis.correction": "plan_correction prepare counting_histogram",
    "stream4d.analysis.disks": "bragg_vector_map make_finder",
    "stream4d.analysis.dpc": "integrate_dpc remove_descan",
    "stream4d.analysis.glass": """RingGrid.covering RingGrid.bin Rings.adapted Rings.profile
        halo_model HaloModel.fit find_halo ellipse_strain fluctuations fem_sums radial_distribution
        measure_shot_noise""",
    "stream4d.analysis.phase_map": "map_phases",
    "stream4d.analysis.polar": "polar_transform radial_profile",
    "stream4d.analysis.ptychography": "direct_ptychography",
    "stream4d.analysis.reduction": "Reducer Reducer.frames",
    "stream4d.analysis.strain.lattice": "find_lattice index_peaks map_lattices confirm_grains",
    "stream4d.analysis.strain.provisional": "provisional_strain",
    "stream4d.analysis.strain.refine": "refine_lattices plan_refinement",
    "stream4d.analysis.strain.tensor": "map_strain strain_between median_basis",
    "stream4d_sim": """simulate Detector SimulatedScan.read SimulatedScan.datacube
        SimulatedScan.peaks SimulatedScan.electrons""",
    "stream4d_sim.senders": "send Faults Faults.parse Schedule Schedule.indices",
}
REGION = [0, 2, 0, 3]
# Where the settings page gives no default, or not every form.
VALUES = {
    "scan.shape": [[4, 6]],
    "file.shape": [[32, 40], [2, 3, 32, 40]],
    "file.dtype": ["uint16", ">u2"],
    "file.dataset": ["entry/frames"],
    "detector.channel": [0, "threshold_1"],
    "beam.defocus": [-50, 50],
    "disks.enabled": [True, False],
    "calibration.flip": [True, False],
    "calibration.follow_origin": [True, False],
    "calibration.standard": """Au Ag Al Cu Ni Pd Pt MgO NiO CeO2 Si Ge Fe Mo W TlCl graphene
        amorphous""".split(),  # noqa: SIM905
    "strain.reference_vectors": [[[20, 0], [0, 26]]],
    "strain.vector_units": ["1/A"],
    "rdf.composition": ["SiO2"],
    "rdf.q_range": [[0.2, 1.5]],
    "fem.counts_per_electron": [0, 2.5],
    "dectris.api": ["http://127.0.0.1:8080"],
    "analyses": [[], ["strain", "classes", "amorphous_strain", "rdf", "fem", "dpc", "ssb"]],
    "plugins": [{"mine": {"anything": [1, "two"]}}],
    **dict.fromkeys(["scan.crop", "detector.crop", "probe.region", "strain.reference"], (REGION,)),
    **dict.fromkeys(["classes.count", "workers", "counting.sigmas", "probe.radius"], (4,)),
    **dict.fromkeys(["beam.voltage_kv", "counting.xray_threshold"], (200,)),
    **dict.fromkeys(["calibration.q_pixel_size", "rdf.density", "ssb.regularization"], (0.05,)),
    "calibration.ellipse_ratio": [1.05],
    "detectors": [
        {
            "spot": {"shape": "circle", "radius": 6, "center": [40, 91]},
            "ring": {"shape": "annulus", "inner": 20, "outer": 40},
            "part": {"shape": "segment", "inner": 0, "outer": 12, "start_deg": 0, "end_deg": 90},
            "box": {"shape": "rectangle", "size": [10, 16]},
            "corner": {"shape": "rectangle", "rows": [0, 10], "cols": [0, 16]},
            "drawn": {"shape": "mask", "file": "image.npy"},
        }
    ],
}


def settings():
    rows = re.findall(r"^\| `(.+?)` \| `?(.*?)`? \| (.*) \|$", PAGES["docs/settings.md"], re.M)
    for key, default, meaning in rows:
        choices = re.findall(r"`(.+?)`", meaning.partition("One of")[2])
        usual = [json.loads(default)] if default else []
        is_file = re.search(r"(file|dark|gain|mask|\.beamstop|image)$", key)
        values = [*(choices or usual), *VALUES.get(key, [])]
        yield key, values or ["image.npy" if is_file else 2.5]


def commands():
    for name, command in typer.main.get_command(app).commands.items():
        yield name, describe_command(command)


def describe_command(command):
    options = [p for p in command.params if p.param_type_name == "option"]
    return {
        "arguments": [p.required for p in command.params if p not in options],
        "takes_value": {flag: not p.is_flag for p in options for flag in p.opts + p.secondary_opts},
        "required": [p.opts[0] for p in options if p.required],
    }


def specimen_options(name):
    parameters = inspect.signature(look_up(f"stream4d_sim.specimens.{name}:build")).parameters
    return [p.name for p in parameters.values() if p.kind is p.KEYWORD_ONLY]


def examples():
    for page, text in PAGES.items():
        if found := re.findall(r"^```python\n.*?^```\n", text, re.S | re.M):
            yield "\n".join([f"## {page}\n", *found])


if __name__ == "__main__":
    names = [f"{module}:{name}" for module, some in CALLABLES.items() for name in some.split()]
    words = set(re.findall(r"`(\w+)`", "".join(PAGES.values())))
    interface = {
        "exported": stream4d.__all__,
        "signatures": {name: " ".join(parameters_of(look_up(name))) for name in names},
        "commands": dict(commands()),
        "settings": dict(settings()),
        "specimens": {name: specimen_options(name) for name in SPECIMENS},
        "words": " ".join(sorted(words)),
    }
    with (HERE / "interface.json").open("x", encoding="utf-8") as file:
        json.dump(interface, file, indent=1)
    with (HERE / "examples.md").open("x", encoding="utf-8") as file:
        file.write("\n".join(["# The Python examples of release dd87072\n", *examples()]))
