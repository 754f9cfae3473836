"""What the focus fit and ptychography share: the optics, and the frames' bright field."""

from dataclasses import dataclass

import numpy as np

from stream4d.analysis.ptychography.aberrations import MIN_SIGNIFICANCE
from stream4d.analysis.ptychography.bright_field import BrightField
from stream4d.analysis.ptychography.lens import Aberrations
from stream4d.analysis.ptychography.reconstruction import Reconstruction, reconstruct
from stream4d.analysis.reduction import camera_offset
from stream4d.model.calibration import Calibration, wavelength
from stream4d.model.errors import InputError
from stream4d.model.findings import Geometry
from stream4d.stages.scan import Scan, Skip

SHADOW_RADIUS = 8.0
"""Pixels. A smaller disk has no room for a shadow image to move in."""


@dataclass(frozen=True)
class Optics:
    """Wavelength and steps (x, y) in Å, pixel size in Å⁻¹, and the disk's radius in pixels."""

    wavelength: float
    steps: tuple[float, float]
    pixel_size: float
    radius: float

    @property
    def aperture(self) -> float:
        return self.radius * self.pixel_size


def known_optics(scan: Scan) -> Optics:
    """Raises `Skip`, naming the setting, if they are not all known."""
    beam, known = scan.settings.beam, scan.calibration
    step, size, radius = known.scan_steps, known.q_pixel_size, known.probe_radius
    if min(scan.usable.shape) < 2 or scan.usable.sum() < 4:
        raise Skip("ptychography needs at least 2×2 positions: check scan.shape")
    if radius is None or radius < 1.5:
        raise Skip("no bright-field disk was seen: set probe.radius")
    length = None if beam.voltage_kv is None else wavelength(beam.voltage_kv)
    if length is None and beam.semiangle_mrad is not None and size is not None:
        length = beam.semiangle_mrad * 1e-3 / (radius * size)
    if length is None or step is None or size is None:
        missing = {
            "beam.voltage_kv": length,
            "beam.semiangle_mrad": size or beam.semiangle_mrad,
            "scan.step": step,
        }
        names = ", ".join(name for name, value in missing.items() if value is None)
        raise Skip(f"the optics are not fully known: set {names}")
    return Optics(length, step, size, radius)


def why_not_ptychography(scan: Scan, geometry: Geometry, optics: Optics) -> str:
    """Why the bright field would not give a true phase. Empty when it may."""
    if geometry.no_phase_reason:
        return geometry.no_phase_reason
    converged = scan.setup.survey.specimen.converged
    probe = 1.22 / optics.aperture
    probe += 2 * optics.aperture * optics.wavelength * abs(scan.settings.beam.defocus or 0.0)
    in_fit = geometry.focus is not None and geometry.focus.significance > MIN_SIGNIFICANCE
    if geometry.phase_contrast or in_fit or (converged and max(optics.steps) <= probe):
        return ""
    return "the scan shows no phase contrast and is not at atomic resolution"


def may_show_shadows(scan: Scan, geometry: Geometry, optics: Optics) -> bool:
    """Whether the disk may hold a defocused image, which the centre of mass would miss."""
    alone = scan.setup.survey.specimen.content in ("bright_field", "overlapping_disks")
    return alone and not geometry.no_phase_reason and optics.radius >= SHADOW_RADIUS


def bright_field(scan: Scan, optics: Optics) -> BrightField:
    """Raises `Skip` if too little of it lies on the detector."""
    origins = np.array([scan["origin_x"], scan["origin_y"]])
    ellipse = scan.calibration.ellipse_correction()
    hidden, offset = scan.setup.hidden | scan["beamstop"], camera_offset(scan.setup)
    edge = scan.setup.beam.edge_width or 0.5
    field = BrightField(
        scan.map_frames, scan.usable, origins, optics.radius, ellipse, hidden, offset, edge
    )
    try:
        field.pixels(max(int(optics.radius / 10), 1))
    except InputError as error:
        raise Skip(f"{error}: check detector.crop and probe.radius") from None
    return field


def corrected_image(
    scan: Scan,
    field: BrightField,
    optics: Optics,
    calibration: Calibration,
    aberrations: Aberrations,
) -> Reconstruction:
    """The phase and amplitude with these aberrations undone. Reads the whole scan."""
    return reconstruct(
        field,
        calibration.detector_to_scan(),
        step=optics.steps,
        wavelength=optics.wavelength,
        aberrations=aberrations,
        method=scan.settings.ssb.method,
        regularization=scan.settings.ssb.regularization,
        threads=scan.threads,
        progress=scan.heartbeat,
    )
