"""The stage that refines the phase, the probe and the positions by iterative ptychography."""

from dataclasses import replace

import numpy as np

from stream4d.analysis.ptychography.iterative.solve import iterative_ptychography
from stream4d.engine.frames import BlockMapper
from stream4d.model.data import Curve, RealSlice, Result
from stream4d.model.findings import Geometry
from stream4d.stages.calibration.focus import aberrations_of, current_focus, warn_of_focus
from stream4d.stages.calibration.optics import bright_field, known_optics
from stream4d.stages.calibration.rotation import best_guess
from stream4d.stages.phase.parallax import (
    frc_results,
    parallax_image,
    resolution_figures,
    upsampling,
)
from stream4d.stages.scan import Scan, Skip
from stream4d.stages.stage import Stage, StageOutput

LEAST_POSITIONS = 16


class PtychoStage(Stage):
    """Reads every frame some tens of times, so it runs only when it is asked for."""

    name = "ptycho"
    rests_on = ("mask", "noise", "origin", "probe")
    needs = ("calibration",)

    def run(self, scan: Scan) -> StageOutput:
        if not scan.requested:
            raise Skip('it takes minutes, so it runs only when named: set analyses=["ptycho"]')
        optics, settings, progress = known_optics(scan), scan.settings.ptycho, scan.heartbeat
        if scan.usable.sum() < LEAST_POSITIONS:
            raise Skip(f"it needs at least {LEAST_POSITIONS} positions: check scan.shape")
        if obstacle := scan.findings(Geometry).no_phase_reason:
            scan.warn(f"{obstacle}, so the image may not be a true phase")
        axes = best_guess(scan, "the phase may have the wrong sign")
        scan = _without_progress(scan)
        field = bright_field(scan, optics)
        focus = current_focus(scan, field, optics, axes)
        warn_of_focus(scan, focus)
        aberrations = aberrations_of(focus)
        width = 2 * aberrations.probe_radius(optics.wavelength, optics.aperture)
        if (width := width + 1.22 / optics.aperture) < max(optics.steps):
            scan.warn(
                f"probes {width:.3g} Å wide do not overlap at a step of {max(optics.steps):.3g} Å, "
                "so the phase between them is not measured: check scan.step and beam.defocus"
            )
        found = iterative_ptychography(
            field,
            axes.detector_to_scan(),
            parallax_image(scan, field, optics, axes, focus, upsampling(scan, optics, focus)),
            steps=np.array(optics.steps),
            wavelength=optics.wavelength,
            aberrations=aberrations,
            modes=settings.modes,
            max_passes=settings.max_passes,
            refine_positions=settings.refine_positions,
            progress=progress,
        )
        if not found.converged:
            scan.warn("the fit was still improving when it stopped: raise ptycho.max_passes")
        results: dict[str, Result] = {
            "ptycho_phase": RealSlice(found.phase, "rad"),
            "ptycho_amplitude": RealSlice(found.amplitude),
            "ptycho_probe": RealSlice(found.probe),
            "ptycho_shift_x": RealSlice(found.moves[0], "Å"),
            "ptycho_shift_y": RealSlice(found.moves[1], "Å"),
            "ptycho_loss": Curve(found.losses),
        }
        values = {
            **resolution_figures(scan, found.frc),
            "passes": len(found.losses) - 1,
            "upsampling": found.upsampling,
            "first_mode_share": float(found.probe[0].sum()),
            "rms_shift": float(np.sqrt(np.nanmean(found.moves**2))),
        }
        return StageOutput(results | frc_results(self.name, found.frc), values)


def _without_progress(scan: Scan) -> Scan:
    """Each read of the frames would take the progress from 0 to 1. Here it only shows life."""
    report, frames = scan.heartbeat, scan.frames
    if isinstance(frames, BlockMapper):
        frames = replace(frames, heartbeat=lambda fraction: None)
    return replace(scan, frames=frames, heartbeat=lambda fraction: report(0.0))
