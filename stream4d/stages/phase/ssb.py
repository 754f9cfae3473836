"""The stage that retrieves phase and amplitude by direct ptychography."""

from dataclasses import asdict

import numpy as np

from stream4d.analysis.ptychography.bright_field import BrightField
from stream4d.analysis.ptychography.reconstruction import reconstruct
from stream4d.model.calibration import wavelength
from stream4d.model.data import RealSlice
from stream4d.model.errors import InputError
from stream4d.stages.phase.deflection import dpc_results
from stream4d.stages.phase.focus import Focus, Optics
from stream4d.stages.scan import Scan, Skip
from stream4d.stages.stage import Stage, StageOutput

CONVERGED_MRAD = 8.0
"""Above this semiangle the diffracted disks of most solids overlap."""


class SsbStage(Stage):
    """Fits the focus on part of the scan, then reads the whole bright field."""

    name = "ssb"
    needs = ("calibration",)
    makes = ("ssb_phase", "ssb_amplitude")

    def run(self, scan: Scan) -> StageOutput:
        optics = _optics(scan)
        _check_applies(scan, optics)
        field = _bright_field(scan, optics.radius)
        focus = Focus(scan, field, optics)
        image = reconstruct(
            field,
            focus.calibration.detector_to_scan(),
            step=optics.step,
            wavelength=optics.wavelength,
            aberrations=focus.fit.aberrations,
            method=scan.settings.ssb.method,
            regularization=scan.settings.ssb.regularization,
            threads=scan.threads,
            progress=scan.heartbeat,
        )
        phase = image.phase * focus.settle_sign(image.phase)
        results = {
            "ssb_phase": RealSlice(phase, "rad"),
            "ssb_amplitude": RealSlice(image.amplitude),
        }
        calibration = focus.report()
        if calibration is not None and "dpc_phase" in scan:
            results |= dpc_results(scan, calibration)
        values = {
            **asdict(focus.fit.aberrations),
            "defocus_source": "fitted" if scan.settings.beam.defocus is None else "settings",
            "significance": focus.fit.significance,
            "binning": image.binning,
            "passes": image.passes,
        }
        return StageOutput(results, values, calibration)


def _optics(scan: Scan) -> Optics:
    beam, known = scan.settings.beam, scan.calibration
    step, size, radius = known.scan_step, known.q_pixel_size, known.probe_radius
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


def _check_applies(scan: Scan, optics: Optics) -> None:
    geometry = scan.stages["calibration"].values
    obstacle = geometry["no_phase_reason"]
    converged = optics.aperture * optics.wavelength * 1e3 >= CONVERGED_MRAD
    probe = 1.22 / optics.aperture
    probe += 2 * optics.aperture * optics.wavelength * abs(scan.settings.beam.defocus or 0.0)
    if not (obstacle or geometry["phase_contrast"] or (converged and optics.step <= probe)):
        obstacle = "the scan shows no phase contrast and is not at atomic resolution"
    if obstacle and not scan.requested:
        raise Skip(f'{obstacle}: set analyses=["ssb"] to reconstruct it all the same')
    if obstacle:
        scan.warn(f"{obstacle}, so the image may not be a true phase")
    finest = 1 / (4 * optics.aperture)
    if optics.step > finest:
        scan.warn(
            f"the scan is undersampled: a step of {optics.step:.3g} Å is coarser than "
            f"λ/4α = {finest:.3g} Å, so fine detail is lost or aliased"
        )


def _bright_field(scan: Scan, radius: float) -> BrightField:
    origins = np.array([scan["origin_x"], scan["origin_y"]])
    ellipse = scan.calibration.ellipse_correction()
    hidden = scan.setup.bad_pixels | scan["beamstop"]
    field = BrightField(scan.map_frames, scan.usable, origins, radius, ellipse, hidden)
    try:
        field.pixels(max(int(radius / 10), 1))
    except InputError as error:
        raise Skip(f"{error}: check detector.crop and probe.radius") from None
    return field
