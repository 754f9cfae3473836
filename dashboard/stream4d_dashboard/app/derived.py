"""What the dashboard works out for itself, so that the pipeline need not."""

import math
from dataclasses import dataclass, replace

import numpy as np

from stream4d.analysis.calibration import pixel_size_from_probe
from stream4d.analysis.calibration.rotation import rotation_from_curl
from stream4d.analysis.dpc import integrate_dpc, remove_descan
from stream4d.analysis.polar import pixel_radii
from stream4d.analysis.strain.provisional import ProvisionalStrain, provisional_strain
from stream4d.live.snapshots import map_step
from stream4d.model.calibration import Calibration
from stream4d.model.data import PEAK_DTYPE, PointListArray, RealSlice, Result
from stream4d.model.setup import Setup
from stream4d.stages.calibration.carried import carried_calibration
from stream4d.stages.runner import given_calibration
from stream4d.stages.scan import Scan
from stream4d_dashboard.app.subject import Frames
from stream4d_dashboard.figures.kinds import Chart, Picture
from stream4d_dashboard.scene import Scene

_MOST_POSITIONS = 2**15
_PEAKS_AT_ONCE = 4096


@dataclass(frozen=True)
class Orientation:
    rotation_deg: float
    flip: bool


@dataclass(frozen=True, eq=False)
class Phase:
    """The results `com` and `dpc_phase`, and the orientation that they were made with."""

    results: dict[str, Result]
    orientation: Orientation
    note: str


def expected_calibration(setup: Setup) -> Calibration:
    """What can be known before the scan ends: from its settings, a standard's file or the probe."""
    beam, radius = setup.settings.beam, setup.beam.radius
    known = carried_calibration(Scan(setup, {}, Calibration(), None))
    if known.q_pixel_size is None and beam.semiangle_mrad and beam.voltage_kv and radius:
        optics = {"semiangle_mrad": beam.semiangle_mrad, "voltage_kv": beam.voltage_kv}
        known = replace(known, q_pixel_size=pixel_size_from_probe(radius, **optics))
    return given_calibration(setup, replace(known, scan_step=None, probe_radius=radius))


def phase_of(scene: Scene, chosen: Orientation | None) -> Phase | None:
    """DPC of the part scanned so far. Unless chosen or known, the orientation is measured."""
    if not {"com_x", "com_y"} <= scene.results.keys():
        return None
    # A rotation that is being tried is worth more detail than a map that is about to be replaced.
    step = map_step(scene.results["com_x"].data.shape, _MOST_POSITIONS * (4 if chosen else 1))
    com = np.stack([scene.results[f"com_{axis}"].data[::step, ::step] for axis in "xy"])
    known = np.isfinite(com).all(axis=0)
    if known.sum() < 2:
        return None
    rows = slice(0, int(np.flatnonzero(known.any(axis=1))[-1]) + 1)
    deflection = remove_descan(com[0, rows], com[1, rows])
    orientation, note = _orientation(scene.calibration, chosen, deflection)
    turned = replace(
        scene.calibration, rotation_deg=orientation.rotation_deg, flip=orientation.flip
    )
    x, y = np.tensordot(turned.detector_to_scan(), deflection, 1)
    spacing = (turned.scan_step or 1.0) * max(scene.scan_shape) / max(known.shape)
    field, phase = np.full(known.shape, np.nan, np.complex64), np.full(known.shape, np.nan)
    field[rows], phase[rows] = x + 1j * y, integrate_dpc(x, y, step=spacing, iterations=4)
    in_radians = turned.q_pixel_size and turned.scan_step
    results: dict[str, Result] = {
        "com": RealSlice(field, "Å⁻¹" if turned.q_pixel_size else "pixels"),
        "dpc_phase": RealSlice(phase, "rad" if in_radians else "arbitrary"),
    }
    return Phase(results, orientation, note)


def _orientation(
    calibration: Calibration, chosen: Orientation | None, deflection: np.ndarray
) -> tuple[Orientation, str]:
    if chosen:
        return chosen, f"at {chosen.rotation_deg:g}°" + ", mirrored" * chosen.flip
    if calibration.rotation_deg is not None:
        return Orientation(calibration.rotation_deg, bool(calibration.flip)), "provisional"
    found = rotation_from_curl(deflection[0], deflection[1], flip=calibration.flip)
    if found.doubt:
        return Orientation(0.0, bool(calibration.flip)), "rotation unknown"
    return Orientation(round(found.angle_deg, 1), found.flip), "provisional"


class LiveStrain:
    """The provisional strain of one scan, on a grid of bounded size. For one thread at a time."""

    def __init__(self, setup: Setup, frames: Frames) -> None:
        self._setup, self._frames = setup, frames
        self._step = step = map_step(setup.scan_shape, _MOST_POSITIONS)
        rows, cols = (np.arange(0, size, step) for size in setup.scan_shape)
        self._positions = rows[:, None] * setup.scan_shape[1] + cols
        self._taken = np.zeros(self._positions.size, bool)
        self._rows, self._owners = np.empty(0, PEAK_DTYPE), np.empty(0, np.intp)
        self._state: ProvisionalStrain | None = None

    def update(self, calibration: Calibration) -> dict[str, Result]:
        beam, settings = self._setup.beam, self._setup.settings.strain
        if region := settings.reference:
            scaled = [math.ceil(bound / self._step) for bound in region]
            settings = settings.model_copy(update={"reference": tuple(scaled)})
        self._state = provisional_strain(
            self._gather(), beam.origin, beam.radius or 3.0, calibration, settings,
            previous=self._state,
        )  # fmt: skip
        if (strain := self._state.strain) is None:
            return {}
        return {
            f"strain_{part}": RealSlice(strain[part]) for part in ("exx", "eyy", "exy", "theta")
        }

    def _gather(self) -> PointListArray:
        every = slice(None, None, self._step)
        new = np.flatnonzero(self._frames.ready((every, every))[1].ravel() & ~self._taken)
        rows, owners = [self._rows], [self._owners]
        for first in range(0, len(new), _PEAKS_AT_ONCE):
            block = new[first : first + _PEAKS_AT_ONCE]
            found = self._frames.peaks(self._positions.ravel()[block])
            rows.append(found.data)
            owners.append(np.repeat(block, found.counts))
        self._taken[new] = True
        self._rows, self._owners = np.concatenate(rows), np.concatenate(owners)
        if (np.diff(self._owners) < 0).any():
            order = np.argsort(self._owners, kind="stable")
            self._rows, self._owners = self._rows.take(order), self._owners[order]
        counts = np.bincount(self._owners, minlength=self._taken.size)
        return PointListArray.from_counts(self._rows, counts, self._positions.shape)


class Rings:
    """Radial profiles about one origin, quick enough to follow the camera."""

    def __init__(self, setup: Setup, calibration: Calibration) -> None:
        matrix = calibration.ellipse_correction()
        rings = np.round(pixel_radii(setup.frame_shape, setup.beam.origin, matrix=matrix))
        self._good = ~setup.bad_pixels
        self._rings = rings[self._good].astype(np.intp)
        self._pixels = np.bincount(self._rings)
        self._size = calibration.q_pixel_size

    def chart(self, pattern: Picture) -> Chart | None:
        if pattern.data.shape != self._good.shape or pattern.data.dtype.kind == "c":
            return None
        with np.errstate(invalid="ignore"):
            mean = np.bincount(self._rings, pattern.data[self._good]) / self._pixels
        q = np.arange(len(mean)) * (self._size or 1.0)
        label, note = "q (Å⁻¹)" if self._size else "radius (px)", pattern.title.lower()
        log = pattern.log and bool((mean > 0).any())
        return Chart(
            "radial", "Radial profile", q, {"": mean}, label, pattern.units, log, note=note
        )
