"""A simulated scan: a specimen, a microscope and a camera, read frame by frame."""

import inspect
import math
from collections.abc import Callable
from functools import cached_property
from importlib import import_module
from numbers import Integral, Real
from typing import Any

import numpy as np

from stream4d.model.errors import InputError
from stream4d.model.events import ScanStart
from stream4d.model.limits import check_scan
from stream4d_sim.detector import Detector
from stream4d_sim.optics import Optics
from stream4d_sim.readout import Readout
from stream4d_sim.specimens import SPECIMENS
from stream4d_sim.specimens.base import Specimen
from stream4d_sim.specimens.kinematic import draw_probe

# Frames are made in blocks that stay in the processor's cache.
BLOCK_PIXELS = 2**19
# Offset and flyback frames are this much brighter, so that they spoil any sum they enter.
JUNK_BRIGHTNESS = 3.0


class SimulatedScan:
    """A `StoredScan` whose frames are made on demand. Build one with `simulate`.

    Attributes
    ----------
    start
        What the microscope knows: shapes, voltage, semiangle, step and the stream's layout.
    suggested_settings
        Nested settings that a user would add for this specimen.
    """

    def __init__(
        self, name: str, specimen: Specimen, dose: float, seed: int, layout: dict[str, int]
    ) -> None:
        optics = specimen.optics
        self._specimen, self._dose = specimen, dose
        self._offset, self._repeats = layout["offset"], layout["frames_per_position"]
        rows, cols = optics.scan_shape
        self._row_frames = cols * self._repeats + layout["flyback"]
        self._frame_count = self._offset + rows * self._row_frames
        middle = optics.origins(np.array([0, rows * cols - 1])).mean(axis=0)
        self._readout = readout = Readout(optics.detector, optics.frame_shape, middle, seed)
        references = {"dark": readout.dark, "gain": 1 / readout.response}
        plain = {"offset": 0, "flyback": 0, "frames_per_position": 1}
        self.suggested_settings = specimen.suggested_settings
        self.start = ScanStart(
            scan_id=name,
            scan_shape=optics.scan_shape,
            frame_shape=optics.frame_shape,
            dtype=readout.dtype,
            frame_count=self._frame_count,
            settings={
                "scan": {"step": optics.step} | {k: v for k, v in layout.items() if v != plain[k]},
                "beam": {"voltage_kv": optics.voltage_kv, "semiangle_mrad": optics.semiangle_mrad},
            },
            references=references if optics.detector.references else {},
            metadata={"sample": {"description": f"Simulated: {SPECIMENS[name]}"}},
        )

    @cached_property
    def truth(self) -> dict[str, Any]:
        """What an analysis should find, under the names of its results where there are any."""
        optics, readout = self._specimen.optics, self._readout
        origins = optics.origins(np.arange(math.prod(optics.scan_shape)))
        return {
            "origin_x": origins[:, 0].reshape(optics.scan_shape),
            "origin_y": origins[:, 1].reshape(optics.scan_shape),
            "q_pixel_size": optics.q_pixel_size,
            "probe_radius": optics.probe_radius,
            "probe": draw_probe(optics),
            "rotation_deg": optics.detector.rotation_deg,
            "flip": optics.detector.flip,
            "ellipse_ratio": optics.detector.ellipse_ratio,
            "ellipse_angle_deg": optics.detector.ellipse_angle_deg,
            "dose": self._dose,
            "dark": readout.dark,
            "gain": 1 / readout.response,
            "bad_pixels": readout.hot,
            "beamstop": readout.beamstop,
            "blank": readout.blank,
            "aperture": readout.aperture,
            **self._specimen.truth,
        }

    def read(self, first: int, count: int) -> np.ndarray:
        """(count, rows, columns) frames by stream index; the same however they are batched."""
        if first < 0 or count < 0 or first + count > self._frame_count:
            raise InputError(
                f"frames {first} to {first + count} are outside a scan of {self._frame_count}"
            )
        frames = np.empty((count, *self.start.frame_shape), self.start.dtype)
        block = max(1, BLOCK_PIXELS // math.prod(self.start.frame_shape))
        for done in range(0, count, block):
            indices = first + np.arange(done, min(done + block, count), dtype=np.int64)
            self._readout.digitise(self._arrivals(indices), indices, frames[done : done + block])
        return frames

    def datacube(self) -> np.ndarray:
        """The whole scan in memory, in four dimensions: junk left out, repeated frames summed."""
        rows, cols = self._specimen.optics.scan_shape
        shape = self.start.frame_shape
        stream = self.read(self._offset, rows * self._row_frames).reshape(rows, -1, *shape)
        frames = stream[:, : cols * self._repeats]
        if self._repeats == 1:
            return np.ascontiguousarray(frames)
        return frames.reshape(rows, cols, self._repeats, *shape).sum(axis=2)

    def peaks(self, row: int, col: int) -> np.ndarray:
        """(n, 3) true x, y in pixels and electrons of the disks centred in a position's frame.

        The direct beam is first.
        """
        optics = self._specimen.optics
        peaks = self._specimen.peaks(row * optics.scan_shape[1] + col) * [1, 1, self._dose]
        inside = (peaks[:, :2] >= -0.5) & (peaks[:, :2] < np.subtract(optics.frame_shape, 0.5))
        return peaks[inside.all(axis=1) & (peaks[:, 2] > 0)]

    def electrons(self, index: int) -> np.ndarray:
        """(n, 2) true pixel coordinates of the electrons in the frame at a stream index."""
        return self._readout.hits(self._arrivals(np.array([index], np.int64))[0], index)[0]

    def _arrivals(self, indices: np.ndarray) -> np.ndarray:
        cols = self._specimen.optics.scan_shape[1]
        row, within = np.divmod(np.maximum(indices - self._offset, 0), self._row_frames)
        col = within // self._repeats
        junk = (indices < self._offset) | (col >= cols)
        expected = self._specimen.patterns(row * cols + np.minimum(col, cols - 1))
        dose = np.where(junk, JUNK_BRIGHTNESS, 1.0) * self._dose / self._repeats
        expected *= dose.astype(np.float32)[:, None, None]
        return self._readout.arrivals(expected, indices)


def simulate(
    name: str,
    *,
    scan_shape: tuple[int, int] | None = None,
    frame_shape: tuple[int, int] | None = None,
    dose: float | None = None,
    seed: int = 0,
    detector: Detector | None = None,
    voltage_kv: float | None = None,
    step: float | None = None,
    q_pixel_size: float | None = None,
    probe_radius: float | None = None,
    edge_width: float = 0.6,
    bullseye: bool = False,
    offset: int = 0,
    flyback: int = 0,
    frames_per_position: int = 1,
    **options: Any,
) -> SimulatedScan:
    """A scan of one of `SPECIMENS`. What is left as None takes the specimen's default.

    Parameters
    ----------
    dose
        Electrons that strike each position. Some scatter past the frame.
    seed
        Fixes the specimen, the camera's flaws and the noise.
    step, q_pixel_size
        Å, and Å⁻¹ per pixel. By default a frame of any size spans the same angles.
    probe_radius, edge_width
        Pixels: the disk's radius, and the standard deviation of its edge.
    bullseye
        Pattern the probe with rings.
    offset, flyback, frames_per_position
        Junk frames before the scan and after each row, and frames that share a position's dose.
    options
        Those of the specimen's `build` function in `stream4d_sim.specimens`.
    """
    if name not in SPECIMENS:
        raise InputError(f"unknown specimen {name!r}: choose from {', '.join(SPECIMENS)}")
    module = import_module(f"stream4d_sim.specimens.{name}")
    _check_options(name, options, module.build)
    _check_signs(step=step, q_pixel_size=q_pixel_size, probe_radius=probe_radius)
    _check_signs(voltage_kv=voltage_kv, edge_width=edge_width)
    _check_signs(frames_per_position=frames_per_position)
    _check_signs(dose=dose, seed=seed, offset=offset, flyback=flyback, allow_zero=True)
    defaults = module.defaults(options)
    detector = detector or Detector()
    rows, cols = map(int, defaults.scan_shape if scan_shape is None else scan_shape)
    height, width = map(int, defaults.frame_shape if frame_shape is None else frame_shape)
    frame_count = offset + rows * (cols * frames_per_position + flyback)
    check_scan((rows, cols), frame_count, (height, width), np.dtype(detector.dtype))
    q_pixel_size = q_pixel_size or 2 * defaults.q_edge / min(height, width)
    optics = Optics(
        scan_shape=(rows, cols),
        frame_shape=(height, width),
        detector=detector,
        voltage_kv=float(voltage_kv or defaults.voltage_kv),
        step=float(step or defaults.step),
        q_pixel_size=float(q_pixel_size),
        probe_radius=float(probe_radius or max(defaults.aperture_q / q_pixel_size, 2.0)),
        edge_width=edge_width,
        bullseye=bullseye,
    )
    specimen = module.build(optics, np.random.default_rng([seed, *name.encode()]), **options)
    layout = {"offset": offset, "flyback": flyback, "frames_per_position": frames_per_position}
    return SimulatedScan(name, specimen, defaults.dose if dose is None else dose, seed, layout)


def _check_options(name: str, options: dict[str, Any], build: Callable[..., Specimen]) -> None:
    known = {
        option: parameter.annotation
        for option, parameter in inspect.signature(build).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }
    for option, value in options.items():
        if option not in known:
            choice = ", ".join(known) or "none"
            raise InputError(f"the specimen {name} has no option {option!r}: it has {choice}")
        if known[option] is int and not isinstance(value, Integral):
            raise InputError(f"{option} must be a whole number, not {value!r}")
        numeric = known[option] is float or (known[option] == float | None and value is not None)
        if numeric and not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"{option} must be a number, not {value!r}")


def _check_signs(*, allow_zero: bool = False, **values: Any) -> None:
    for name, value in values.items():
        if value is None:
            continue
        if isinstance(value, Real) and (0 < float(value) < math.inf or (value == 0 and allow_zero)):
            continue
        rule = "zero or more" if allow_zero else "positive"
        raise InputError(f"{name} must be {rule}, not {value!r}")
