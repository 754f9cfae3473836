"""Direct ptychography of a datacube in one call."""

from collections.abc import Callable, Iterator

import numpy as np

from stream4d.analysis.ptychography.aberrations import FocusSample, liveliest_region
from stream4d.analysis.ptychography.bright_field import Block, BrightField
from stream4d.analysis.ptychography.lens import Aberrations
from stream4d.analysis.ptychography.reconstruction import (
    MEMORY_BYTES,
    Method,
    Reconstruction,
    reconstruct,
)
from stream4d.model.batch import Batch
from stream4d.model.calibration import Calibration, wavelength
from stream4d.model.data import DataCube
from stream4d.model.errors import InputError


def direct_ptychography(
    datacube: np.ndarray | DataCube,
    origin: tuple[float | np.ndarray, float | np.ndarray],
    calibration: Calibration,
    *,
    voltage_kv: float,
    aberrations: Aberrations | None = None,
    method: Method = "weighted",
    regularization: float | None = None,
    valid: np.ndarray | None = None,
    bad_pixels: np.ndarray | None = None,
    memory_bytes: int = MEMORY_BYTES,
) -> Reconstruction:
    """The phase and amplitude of a thin specimen, from the bright field of its 4D scan.

    Parameters
    ----------
    datacube
        Corrected frames, read a scan row at a time.
    origin
        (x, y) of the disk's centre in pixels: two numbers, or two maps over the scan.
    calibration
        Needs `q_pixel_size`, `scan_step` and `probe_radius`.
    aberrations
        Default: fitted.
    method
        `weighted` uses the whole bright field, weighted by Γ; `sideband` only the double overlaps.
    regularization
        Frequencies transferred with less than this share of the best power are damped.
        Default: chosen from the noise.
    valid, bad_pixels
        Masks over the scan (true where there is a frame) and the detector (true to leave out).
    """
    size, step, radius = calibration.q_pixel_size, calibration.scan_step, calibration.probe_radius
    if size is None or step is None or radius is None:
        raise InputError("ptychography needs q_pixel_size, scan_step and probe_radius")
    if len(datacube.shape) != 4:
        raise InputError(f"ptychography needs a 4-D datacube, not one of shape {datacube.shape}")
    if method not in ("weighted", "sideband"):
        raise InputError(f"there is no method {method!r}: choose weighted or sideband")
    scan_shape = datacube.shape[:2]
    usable = np.ones(scan_shape, bool) if valid is None else valid
    origins = np.array([np.broadcast_to(part, scan_shape) for part in origin], np.float64)
    if not usable.any() or not np.isfinite(origins[:, usable]).all():
        raise InputError("ptychography needs some valid positions, each with a finite origin")

    def read(function: Callable[[Batch], Block], where: np.ndarray) -> Iterator[Block]:
        for row in np.flatnonzero(where.any(axis=1)):
            cols = np.flatnonzero(where[row])
            frames = datacube[row] if where[row].all() else datacube[row][cols]
            plain = frames.dtype.isnative and frames.dtype != np.float16
            frames = np.ascontiguousarray(frames, None if plain else np.float32)
            yield function(Batch(row * scan_shape[1] + cols, frames.view))

    bad = np.zeros(datacube.shape[2:], bool) if bad_pixels is None else bad_pixels
    field = BrightField(read, usable, origins, radius, calibration.ellipse_correction(), bad)
    to_scan, length = calibration.detector_to_scan(), wavelength(voltage_kv)
    if aberrations is None:
        # Among equally complete windows, the middle one.
        middle = np.outer(*(np.hanning(n + 2)[1:-1] for n in scan_shape))
        region = liveliest_region(usable * (1 + middle))
        sample = FocusSample(field, region, pixel_size=size, step=step, wavelength=length)
        aberrations = sample.fit(to_scan).aberrations
    return reconstruct(
        field,
        to_scan,
        step=step,
        wavelength=length,
        aberrations=aberrations,
        method=method,
        regularization=regularization,
        memory_bytes=memory_bytes,
    )
