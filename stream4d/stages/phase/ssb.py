"""The stage that retrieves phase and amplitude by direct ptychography."""

from dataclasses import asdict

from stream4d.analysis.ptychography.aberrations import MIN_SIGNIFICANCE, Aberrations
from stream4d.model.data import RealSlice
from stream4d.model.findings import Focus, Geometry
from stream4d.stages.calibration.focus import fit_focus, focus_inputs
from stream4d.stages.calibration.optics import (
    Optics,
    bright_field,
    corrected_image,
    known_optics,
    why_not_ptychography,
)
from stream4d.stages.calibration.rotation import Orientation, best_guess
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
        field, focus = bright_field(scan, optics), geometry.focus
        axes = best_guess(scan, "the phase and the defocus may have the wrong sign")
        if focus is None or focus.inputs != focus_inputs(scan.settings, optics, axes):
            # A rerun with other settings, or on a file that holds no focus.
            held = Orientation(axes.rotation_deg, axes.flip, "calibration")
            focus = fit_focus(scan, held, field, optics)[0]
        aberrations = Aberrations(focus.defocus, focus.astigmatism, focus.astigmatism_angle_deg)
        image = corrected_image(scan, field, optics, axes, aberrations)
        _warn_of_focus(scan, focus)
        results = {
            "ssb_phase": RealSlice(image.phase, "rad"),
            "ssb_amplitude": RealSlice(image.amplitude),
        }
        values = {
            **asdict(aberrations),
            "defocus_source": "fitted" if scan.settings.beam.defocus is None else "settings",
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
    if optics.step > finest:
        scan.warn(
            f"the scan is undersampled: a step of {optics.step:.3g} Å is coarser than "
            f"λ/4α = {finest:.3g} Å, so fine detail is lost or aliased"
        )


def _warn_of_focus(scan: Scan, focus: Focus) -> None:
    if focus.defocus_reversed:
        scan.warn(
            "the opposite defocus fits better: check that beam.defocus is positive for "
            "underfocus, or else that the rotation is not 180° off"
        )
    if scan.settings.beam.defocus is None and focus.significance < MIN_SIGNIFICANCE:
        scan.warn(
            "there is too little signal to fit the focus, which is taken as 0: set beam.defocus"
        )
