"""The stage that retrieves phase and amplitude by direct ptychography."""

from dataclasses import asdict

from stream4d.model.data import RealSlice
from stream4d.model.findings import Geometry
from stream4d.stages.calibration.focus import aberrations_of, current_focus, warn_of_focus
from stream4d.stages.calibration.optics import (
    Optics,
    bright_field,
    corrected_image,
    known_optics,
    why_not_ptychography,
)
from stream4d.stages.calibration.rotation import best_guess
from stream4d.stages.scan import Scan, Skip
from stream4d.stages.stage import Stage, StageOutput


class SsbStage(Stage):
    """Reads the whole bright field, with the focus that the calibration stage fitted."""

    name = "ssb"
    rests_on = ("noise", "origin", "probe")
    needs = ("calibration",)

    def run(self, scan: Scan) -> StageOutput:
        geometry, optics = scan.findings(Geometry), known_optics(scan)
        _check_applies(scan, geometry, optics)
        field = bright_field(scan, optics)
        axes = best_guess(scan, "the phase and the defocus may have the wrong sign")
        focus = current_focus(scan, field, optics, axes)
        aberrations = aberrations_of(focus)
        image = corrected_image(scan, field, optics, axes, aberrations)
        warn_of_focus(scan, focus)
        results = {
            "ssb_phase": RealSlice(image.phase, "rad"),
            "ssb_amplitude": RealSlice(image.amplitude),
        }
        values = {
            **asdict(aberrations),
            "defocus_source": "fitted" if scan.settings.beam.defocus is None else "settings",
            "defocus_error": focus.defocus_error,
            "significance": focus.significance,
            "binning": image.binning,
            "passes": image.passes,
        }
        return StageOutput(results, values)


def _check_applies(scan: Scan, geometry: Geometry, optics: Optics) -> None:
    if obstacle := why_not_ptychography(scan, geometry, optics):
        if not scan.requested:
            raise Skip(f'{obstacle}: set analyses=["ssb"] to reconstruct it all the same')
        scan.warn(f"{obstacle}, so the image may not be a true phase")
    finest = 1 / (4 * optics.aperture)
    if (step := max(optics.steps)) > finest:
        scan.warn(
            f"the scan is undersampled: a step of {step:.3g} Å is coarser than "
            f"λ/4α = {finest:.3g} Å, so fine detail is lost or aliased"
        )
