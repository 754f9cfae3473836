"""Chooses and describes the figures of a scene."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from stream4d.model.data import Curve, DiffractionSlice, PointList, RealSlice, Result
from stream4d_dashboard.figures import crystals
from stream4d_dashboard.figures.colours import robust_reach, sample
from stream4d_dashboard.figures.kinds import Chart, Figure, Limits, Picture, Space, Table
from stream4d_dashboard.figures.looks import (
    LOOKS,
    MINOR,
    SHARED_CHARTS,
    SHARED_SCALES,
    TRACES,
    look_of,
)
from stream4d_dashboard.figures.summary import length_text
from stream4d_dashboard.scene import MOST_LAYERS, Scene

_MOST_POINTS = 2000
_HEADLINES = (
    *("ptycho_phase", "parallax_phase", "orientation_ipf_z", "orientation_phase", "beam_shift"),
    *("ssb_phase", "com", "dpc_phase", "strain_exx", "strain_eyy", "strain_exy", "class_labels"),
    *("amorphous_dilation", "rdf_g", "fem_mean", "counting_pixels", "bvm", "dp_mean", "dp_max"),
)
_FIELDS = {"dpc": "com", "beam_shift": "beam_shift"}
"""The stages whose two components are also drawn as one colour wheel."""
_USUAL_IMAGES = ("image_bf", "image_abf", "image_adf")


class Gallery:
    """Every figure of a scene, each made once. Layer 2 of a stack has the key `name:2`."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self.results = dict(scene.results)
        if "com" not in self.results and (field := deflection_field(scene)):
            self.results["com"] = field
        if {"beam_shift_x", "beam_shift_y"} <= self.results.keys():
            self.results["beam_shift"] = _field(scene, "beam_shift")
        self._made: dict[str, list[Figure]] = {}

    def figures(self, name: str) -> list[Figure]:
        """A result's figure, or one for each layer of a stack. None if it is absent or empty."""
        if name not in self._made:
            self._made[name] = self._make(name) if name in self.results else []
        return self._made[name]

    def find(self, key: str) -> Figure | None:
        names = dict.fromkeys([key, key.rpartition(":")[0]])
        return next((f for name in names for f in self.figures(name) if f.key == key), None)

    def overview(self) -> list[Figure]:
        """The virtual images, users' own results, and the chief figure of each analysis."""
        staged = {name for report in self.scene.stages.values() for name in report.results}
        own = [n for n in self._worth_showing(self.results) if n not in LOOKS]
        own = [name for name in own if name not in staged or name.startswith("image_")]
        figures = self._all([*TRACES, *_USUAL_IMAGES, *own, *_HEADLINES, "image_total"])
        lone = [
            labels
            for labels in map(self.find, ("class_labels", "orientation_phase"))
            if isinstance(labels, Picture) and not (labels.data > 0).any()
        ]
        return [figure for figure in figures if figure not in lone]

    def stage(self, name: str) -> list[Figure]:
        names = self._worth_showing(self.scene.stages[name].results)
        known = list(LOOKS)
        names.sort(key=lambda name: known.index(name) if name in LOOKS else len(known))
        return self._all([_FIELDS[name], *names] if name in _FIELDS and names else names)

    def others(self) -> list[Figure]:
        """The results that no stage made."""
        staged = {name for report in self.scene.stages.values() for name in report.results}
        shown = {figure.key for figure in self.overview()} | staged
        return self._all(name for name in self._worth_showing(self.results) if name not in shown)

    def _all(self, names: Iterable[str]) -> list[Figure]:
        return [figure for name in names for figure in self.figures(name)]

    def _worth_showing(self, names: Iterable[str]) -> list[str]:
        return [
            name
            for name in names
            if name in self.results and name not in self._parts and not self._says_nothing(name)
        ]

    def _says_nothing(self, name: str) -> bool:
        """A mask, an origin or a single grain that is the same all over, or a map's double."""
        data = self.results[name].data
        if name == "strain_per_grain" and "strain_exx" in self.results:
            own, chief = data[0], self.results["strain_exx"].data
            return own.shape == chief.shape and np.allclose(own, chief, atol=1e-6, equal_nan=True)
        if name.startswith("orientation_second_") and "orientation_second_phase" in self.results:
            return not (self.results["orientation_second_phase"].data >= 0).any()
        if name in ("strain_grains", "halo_labels"):
            return bool(data.max(initial=0) < 1)
        may_be_flat = name in ("origin_x", "origin_y", "ptycho_shift_x", "ptycho_shift_y")
        return (data.dtype == bool or may_be_flat) and _is_uniform(data)

    @cached_property
    def _parts(self) -> set[str]:
        """The results that are part of another's figure, or are not drawn unless asked for."""
        axes = {result.axis for result in self.results.values() if isinstance(result, Curve)}
        joined = (
            name
            for first, names in SHARED_CHARTS.items()
            for name in names
            if name != first and first in self.results
        )
        keys = (name for name in self.results if name.startswith(crystals.KEY_PREFIX))
        return axes.union(joined, keys, MINOR)

    def _make(self, name: str) -> list[Figure]:
        result = self.results[name]
        if isinstance(result, PointList):
            return [Table(name, look_of(name).title, result.data)]
        if not result.data.size or result.data.dtype.kind not in "biufc":
            return []
        if isinstance(result, Curve):
            return [self._chart(name, result)]
        if not isinstance(result, RealSlice | DiffractionSlice) or result.data.ndim < 2:
            return []
        picture = self.picture(name, result)
        if result.data.ndim == 2:
            return [crystals.qualified(picture, self.results)]
        if crystals.is_rgb(result):
            return [self._in_colour(picture)]
        layers = result.data.reshape(-1, *result.data.shape[-2:])[:MOST_LAYERS]
        labels = [*result.labels, *map(str, range(len(result.labels), len(layers)))]
        return [
            _layer(replace(picture, data=layer), number, label)
            for number, (layer, label) in enumerate(zip(layers, labels, strict=False))
        ]

    def _in_colour(self, picture: Picture) -> Picture:
        codes = crystals.colour_codes(picture.key, self.results)
        picture = replace(picture, data=codes, colours="rgb")
        if not picture.key.startswith("orientation_ipf_"):
            return picture
        keys = crystals.colour_keys(self.scene)
        return replace(picture, keys=keys, note=crystals.unsure_note(picture))

    def picture(self, name: str, result: RealSlice | DiffractionSlice) -> Picture:
        """A result as a picture with this scene's scale."""
        scene, look, data = self.scene, look_of(name), result.data
        real, plain = isinstance(result, RealSlice), data.dtype.kind not in "bc"
        colours = look.colours or ("viridis" if real else "heat")
        if not plain:
            colours = "grey" if data.dtype == bool else "wheel"
        space: Space = "other" if look.apart else "real" if real else "diffraction"
        sizes = self._pixel_sizes(name, space)
        return Picture(
            name,
            look.title,
            data,
            space,
            scene.scan_shape if space == "real" else scene.extents.get(name, data.shape[-2:]),
            colours,
            result.units if look.units is None else look.units,
            look.factor,
            plain and space == "diffraction" if look.log is None else look.log,
            sizes[1] if sizes else None,
            self._direction(name) if look.axes else None,
            look.limits or self._shared_limits(name),
            self._label_names(name, result),
            note=scene.notes.get(name, ""),
            tallness=sizes[0] / sizes[1] if sizes else 1.0,
        )

    def _pixel_sizes(self, name: str, space: Space) -> tuple[float, float] | None:
        """Down the rows and along the columns, in Å or Å⁻¹."""
        scene, steps = self.scene, self.scene.calibration.scan_steps
        if space == "diffraction":
            size = None if name in ("dark", "gain") else scene.calibration.q_pixel_size
            return (size, size) if size else None
        if name == "ptycho_probe" and steps and "ptycho_phase" in scene.extents:
            fineness = scene.extents["ptycho_phase"][1] / scene.scan_shape[1]
            return steps[0] / fineness, steps[1] / fineness
        return steps if space == "real" else None

    def _label_names(self, name: str, result: RealSlice | DiffractionSlice) -> tuple[str, ...]:
        if name == "phase_labels" and (stage := self.scene.stages.get("phases")):
            return crystals.numbered(stage.values)
        if name in ("orientation_phase", "orientation_second_phase"):
            return crystals.phase_names(self.scene)
        return result.labels if result.data.ndim == 2 else ()

    def _direction(self, name: str) -> float:
        if not name.startswith(("strain_", "amorphous_")):
            return 0.0
        stage = self.scene.stages.get("strain" if name[0] == "s" else "amorphous_strain")
        if stage and stage.status == "done":
            return float(stage.values.get("direction_deg", 0.0))
        return float(self.scene.settings.get("strain", {}).get("direction_deg", 0.0))

    def _shared_limits(self, name: str) -> Limits | None:
        group = next((names for names in SHARED_SCALES if name in names), ())
        reaches = [_reach(self.results[other]) for other in group if other in self.results]
        reach = max(reaches, default=0) * look_of(name).factor
        return (-reach, reach) if reach else None

    def _chart(self, name: str, curve: Curve) -> Chart:
        look, length = look_of(name), curve.data.shape[-1] if curve.data.ndim else 1
        axis = self.results.get(curve.axis)
        x, x_label = np.arange(length, dtype=float), "pass" if name == "ptycho_loss" else "index"
        if isinstance(axis, Curve) and axis.data.shape == (length,):
            quantity = curve.axis.rpartition("_")[2]
            x, x_label = axis.data, f"{quantity} ({axis.units})" if axis.units else quantity
        curves = {}
        for member, label in SHARED_CHARTS.get(name, {name: ""}).items():
            if member in self.results and self.results[member].data.size % length == 0:
                layers = self.results[member].data.reshape(-1, length)[:MOST_LAYERS]
                for number, layer in enumerate(layers):
                    curves[f"{label} {number}".strip() if len(layers) > 1 else label] = layer
        step = -(-length // _MOST_POINTS)
        thinned = {label: np.real(y[::step]).astype(float) for label, y in curves.items()}
        x = np.real(x[::step]).astype(float)
        log = bool(look.log) and any((y > 0).any() for y in thinned.values())
        note = self.scene.notes.get(name, "")
        marks = self._marks(name)
        return Chart(name, look.title, x, thinned, x_label, curve.units, log, marks, note)

    def _marks(self, name: str) -> tuple[tuple[str, float], ...]:
        stage = self.scene.stages.get(name.removesuffix("_frc"))
        if name.endswith("_frc") and stage and (reach := float(stage.values.get("resolution", 0))):
            return ((length_text(reach), 1 / reach),) if np.isfinite(reach) else ()
        if name != "counting_pixels":
            return ()
        keys = {"electron": "counting_threshold", "X-ray": "counting_xray_threshold"}
        stats = self.scene.stats
        return tuple((label, stats[key]) for label, key in keys.items() if stats.get(key))


def _is_uniform(data: np.ndarray) -> bool:
    return not data.size or bool((data == data.flat[0]).all())


@lru_cache(maxsize=8)
def _reach(result: Result) -> float:
    """Remembered, as a live map outlasts many scenes."""
    return robust_reach(sample(result.data))


def _layer(picture: Picture, number: int, label: str) -> Picture:
    name = picture.key
    if name == "strain_per_grain" and f"strain_{label}" in LOOKS:
        look = LOOKS[f"strain_{label}"]
        colours = look.colours or "viridis"
        picture = replace(picture, colours=colours, units=look.units or "", factor=look.factor)
    if name in ("class_patterns", "class_weights"):
        picture = replace(picture, label=number, note=label.removesuffix(str(number)).strip())
        label = str(number)
    return replace(picture, key=f"{name}:{number}", title=f"{picture.title} {label}")


@np.errstate(invalid="ignore")
def _field(scene: Scene, name: str) -> RealSlice:
    x, y = scene.results[f"{name}_x"], scene.results[f"{name}_y"]
    return RealSlice(x.data + 1j * y.data, getattr(x, "units", ""))


@np.errstate(invalid="ignore")
def deflection_field(scene: Scene) -> Result | None:
    """A finished scan's centre of mass about the origin, in scan axes, as x + iy."""
    results = scene.results
    if "dpc_deflection_x" in results and "dpc_deflection_y" in results:
        return _field(scene, "dpc_deflection")
    if not {"com_x", "com_y", "origin_x", "origin_y"} <= results.keys():
        return None
    shifts = [results[f"com_{axis}"].data - results[f"origin_{axis}"].data for axis in "xy"]
    centred = [shift - (np.median(sample(shift)) if len(sample(shift)) else 0) for shift in shifts]
    along, across = np.tensordot(scene.calibration.detector_to_scan(), centred, 1)
    return RealSlice(along + 1j * across, "Å⁻¹" if scene.calibration.q_pixel_size else "pixels")
