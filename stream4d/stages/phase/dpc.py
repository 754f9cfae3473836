"""The stage that integrates the centre of mass into a phase image."""

from stream4d.stages.phase.deflection import dpc_results, oriented_calibration
from stream4d.stages.scan import Scan, Skip
from stream4d.stages.stage import Stage, StageOutput


class DpcStage(Stage):
    """Needs no frames: the centre of mass is a live product."""

    name = "dpc"
    needs = ("calibration",)
    makes = ("dpc_phase",)

    def run(self, scan: Scan) -> StageOutput:
        geometry = scan.stages["calibration"].values
        if scan.usable.sum() < 2:
            raise Skip("a phase needs at least two positions: check scan.shape")
        if obstacle := geometry["no_phase_reason"]:
            if not scan.requested:
                raise Skip(f'{obstacle}: set analyses=["dpc"] to integrate it all the same')
            scan.warn(f"{obstacle}, so the image is not a true phase")
        calibration = oriented_calibration(scan)
        if calibration.rotation_deg is None:
            scan.warn("the rotation is unknown and taken as 0°: set calibration.rotation_deg")
        elif scan.calibration.rotation_deg is None:
            scan.warn(
                f"the rotation is ambiguous and taken as {calibration.rotation_deg:.1f}°, so the "
                "phase may have the wrong sign: set calibration.rotation_deg and calibration.flip"
            )
        missing = {
            "calibration.q_pixel_size": calibration.q_pixel_size,
            "scan.step": calibration.scan_step,
        }
        if names := " and ".join(name for name, value in missing.items() if value is None):
            scan.warn(f"the phase is in arbitrary units: set {names} for radians")
        return StageOutput(dpc_results(scan, calibration))
