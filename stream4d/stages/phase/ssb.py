"""The stage that retrieves phase and amplitude by direct ptychography."""

from dataclasses import asdict, replace

import numpy as np

from stream4d.analysis.ptychography.aberrations import MIN_SIGNIFICANCE, Aberrations
from stream4d.model.calibration import Calibration
from stream4d.model.data import RealSlice
from stream4d.model.findings import Focus, Geometry
from stream4d.stages.calibration.focus import atom_sign, fit_focus, focus_inputs
from stream4d.stages.calibration.optics import (
    Optics,
    bright_field,
    corrected_image,
    known_optics,
    why_not_ptychography,
)
from stream4d.stages.calibration.rotation import orientations_agree
from stream4d.stages.scan import Scan, Skip
from stream4d.stages.stage import Stage, StageOutput


class SsbStage(Stage):
    """Reads the whole bright field, with the focus that the calibration stage fitted."""

    name = "ssb"
    needs = ("calibration",)

    def run(self, scan: Scan) -> StageOutput:
        geometry, optics = scan.findings(Geometry), known_optics(scan)
        _check_applies(scan, geometry, optics)
        field, focus = bright_field(scan, optics), geometry.focus
        if focus is None or focus.inputs != focus_inputs(scan.settings, optics, scan.calibration):
            # A rerun with other settings, or on a file that holds no focus.
            focus = fit_focus(scan, geometry, field, optics)
        axes = replace(scan.calibration, rotation_deg=focus.rotation_deg, flip=focus.flip)
        aberrations = Aberrations(focus.defocus, focus.astigmatism, focus.astigmatism_angle_deg)
        image = corrected_image(scan, field, optics, axes, aberrations)
        _warn_of_focus(scan, focus, image.phase)
        _warn_of_rotation(scan, focus, axes)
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


def _warn_of_focus(scan: Scan, focus: Focus, phase: np.ndarray) -> None:
    given, weak = scan.settings.beam.defocus, focus.significance < MIN_SIGNIFICANCE
    if given and not weak and atom_sign(phase) < 0:
        scan.warn("the atoms are dark: check that beam.defocus is positive for underfocus")
    if given is None and weak:
        scan.warn(
            "there is too little signal to fit the focus, which is taken as 0: set beam.defocus"
        )


def _warn_of_rotation(scan: Scan, focus: Focus, axes: Calibration) -> None:
    known, angle = scan.calibration.rotation_deg is not None, axes.rotation_deg or 0.0
    if focus.settles_rotation and not (known and orientations_agree(scan.calibration, axes)):
        scan.warn(
            f"this image uses a rotation of {angle:.1f}° with flip={str(bool(axes.flip)).lower()}, "
            "which the defocus shows and the calibration lacks: rerun calibration, then dpc"
        )
    elif not known:
        scan.warn(
            f"the rotation is uncertain and taken as {angle:.1f}°: "
            "set calibration.rotation_deg and calibration.flip"
        )
