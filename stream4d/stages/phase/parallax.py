"""The stage that images a defocused scan on a finer grid than its own."""

from dataclasses import asdict

import numpy as np

from stream4d.analysis.ptychography.bright_field import BrightField
from stream4d.analysis.ptychography.frc import RingCorrelation
from stream4d.analysis.ptychography.parallax import (
    Parallax,
    parallax,
    reachable_band,
    upsampling_for,
)
from stream4d.model.calibration import Calibration
from stream4d.model.data import Curve, RealSlice, Result
from stream4d.model.findings import Focus, Geometry
from stream4d.stages.calibration.focus import aberrations_of, current_focus, warn_of_focus
from stream4d.stages.calibration.optics import Optics, bright_field, known_optics
from stream4d.stages.calibration.rotation import best_guess
from stream4d.stages.scan import Scan, Skip
from stream4d.stages.stage import Stage, StageOutput

HEADROOM = 1.25
"""The grid holds this much more than the band in which the focus fit, on its sample, saw signal."""
_ENABLE = ': set analyses=["parallax"] to reconstruct it all the same'


class ParallaxStage(Stage):
    """Reads the whole bright field, with the focus that the calibration stage fitted."""

    name = "parallax"
    rests_on = ("noise", "origin", "probe")
    needs = ("calibration",)

    def run(self, scan: Scan) -> StageOutput:
        geometry, optics = scan.findings(Geometry), known_optics(scan)
        if obstacle := geometry.no_phase_reason:
            if not scan.requested:
                raise Skip(obstacle + _ENABLE)
            scan.warn(f"{obstacle}, so the image may not be a true phase")
        field = bright_field(scan, optics)
        seen = geometry.focus is not None and geometry.focus.defocused
        if not (seen or scan.requested or scan.settings.beam.defocus):
            raise Skip(f"the scan shows no defocus{_ENABLE}")
        axes = best_guess(scan, "the phase and the defocus may have the wrong sign")
        focus = current_focus(scan, field, optics, axes)
        warn_of_focus(scan, focus)
        image = parallax_image(scan, field, optics, axes, focus, upsampling(scan, optics, focus))
        results = {"parallax_phase": RealSlice(image.phase, "rad")}
        values = {
            **focus_figures(scan, focus),
            **resolution_figures(scan, image.frc),
            "absorption": image.absorption,
            "upsampling": image.upsampling,
            "binning": image.binning,
        }
        return StageOutput(results | frc_results(self.name, image.frc), values)


def upsampling(scan: Scan, optics: Optics, focus: Focus) -> int:
    """As set, else enough for the signal that was seen, else for what the optics allow."""
    steps = np.array(optics.steps)
    band = reachable_band(
        aberrations_of(focus), optics.wavelength, optics.radius, optics.aperture, steps
    )
    band = min(band, HEADROOM * focus.band or band)
    return scan.settings.parallax.upsampling or upsampling_for(band, steps, scan.usable.size)


def parallax_image(
    scan: Scan, field: BrightField, optics: Optics, axes: Calibration, focus: Focus, n: int
) -> Parallax:
    """With `n` pixels to a step."""
    return parallax(
        field,
        axes.detector_to_scan(),
        steps=np.array(optics.steps),
        wavelength=optics.wavelength,
        aberrations=aberrations_of(focus),
        upsampling=n,
        threads=scan.threads,
        progress=scan.heartbeat,
    )


def focus_figures(scan: Scan, focus: Focus) -> dict[str, float | str]:
    """A value that was fitted but has no error gets NaN for it, and one that was given zero."""
    given = scan.settings.beam.defocus is not None
    figures: dict[str, float | str] = {
        **asdict(aberrations_of(focus)),
        "defocus_error": 0.0 if given else focus.defocus_error or np.nan,
        "defocus_source": "settings" if given else "fitted",
    }
    if focus.astigmatism_error:
        figures["astigmatism_error"] = focus.astigmatism_error
    if focus.rotation_deg is not None and focus.rotation_error_deg:
        figures["rotation_deg"] = focus.rotation_deg
        figures["rotation_error_deg"] = focus.rotation_error_deg
    return figures


def resolution_figures(scan: Scan, frc: RingCorrelation) -> dict[str, float]:
    """NaN, with a warning, if the halves agree nowhere."""
    if frc.resolution is None:
        scan.warn(
            "the two halves of the positions give different images, so this one is noise: "
            "check beam.defocus, scan.step and calibration.rotation_deg"
        )
    return {"resolution": frc.resolution or np.nan}


def frc_results(stage: str, frc: RingCorrelation) -> dict[str, Result]:
    axis = f"{stage}_frc_q"
    return {axis: Curve(frc.q, "Å⁻¹"), f"{stage}_frc": Curve(frc.correlation, axis=axis)}
