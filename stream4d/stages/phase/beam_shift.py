"""The stage that maps magnetic and electric fields by the movement of the disk's edge."""

import numpy as np

from stream4d.analysis.calibration.surface import SHAPES, fit_surface
from stream4d.analysis.disk_edge import MIN_RADIUS, DiskEdge
from stream4d.analysis.sampling import spread_mask
from stream4d.model.batch import Batch
from stream4d.model.data import RealSlice
from stream4d.model.survey import SCATTERING
from stream4d.stages.calibration.oval import measure_edge
from stream4d.stages.calibration.rotation import best_guess
from stream4d.stages.scan import Scan, Skip
from stream4d.stages.stage import Stage, StageOutput

TRIAL_POSITIONS = 1024
"""Of a larger scan of a crystal or glass, these are read first, to see whether the disk moves."""
MOVES = 2.0
"""Times the error: the root mean square shift at which it does."""
FEW_MEASURED = 0.9
"""The share of the positions below which the gaps in the map are warned of."""
_ENABLE = ': set analyses=["beam_shift"] to map it all the same'


class BeamShiftStage(Stage):
    """Reads the pixels about the direct beam's edge in every frame."""

    name = "beam_shift"
    rests_on = ("origin", "probe")
    needs = ("calibration",)

    def run(self, scan: Scan) -> StageOutput:
        _check_applies(scan)
        origins = np.array([scan["origin_x"], scan["origin_y"]])
        hidden = scan.setup.hidden | scan["beamstop"]
        edge = measure_edge(scan, origins, scan.calibration.probe_radius, hidden)
        if edge is None:
            raise Skip(
                f"the direct beam is not a plain disk with a radius of {MIN_RADIUS:g} px or more "
                "and a sharp edge: check probe.radius and detector.binning"
            )
        scatters = scan.setup.survey.specimen.content in SCATTERING
        if scatters and not scan.requested and scan.usable.sum() > TRIAL_POSITIONS:
            trial = spread_mask(scan.usable, TRIAL_POSITIONS)
            shifts, error = _shifts(scan, _centers(scan, edge, origins, hidden, trial))
            if (moved := _rms(shifts)) < MOVES * error:
                raise Skip(f"the disk moves by only {moved:.2g} px, within its noise{_ENABLE}")
        shifts, error = _shifts(scan, _centers(scan, edge, origins, hidden, scan.usable))
        measured = float(np.isfinite(shifts[0]).sum() / scan.usable.sum())
        if measured < FEW_MEASURED:
            scan.warn(
                f"the disk's edge was too faint to find at {1 - measured:.0%} of the positions"
            )
        calibration = best_guess(scan, "the shifts may point the wrong way")
        x, y = np.tensordot(calibration.detector_to_scan(), shifts, 1)
        units = "Å⁻¹" if calibration.q_pixel_size else "pixels"
        return StageOutput(
            {"beam_shift_x": RealSlice(x, units), "beam_shift_y": RealSlice(y, units)},
            {"rms_shift_px": _rms(shifts), "error_px": error, "edge_width_px": edge.width},
        )


def _check_applies(scan: Scan) -> None:
    if scan.usable.sum() < 2:
        raise Skip("a shift needs at least two positions: check scan.shape")
    if not scan.setup.beam.direct_visible:
        raise Skip("the direct beam is not seen: check calibration.beamstop")
    if scan.frames is None:
        raise Skip("the frames were not kept: set record.raw=true")
    if scan.setup.survey.specimen.content == "overlapping_disks" and not scan.requested:
        raise Skip(f"the disks overlap, so fields move their light and not their edge{_ENABLE}")


def _centers(
    scan: Scan, edge: DiskEdge, origins: np.ndarray, hidden: np.ndarray, where: np.ndarray
) -> np.ndarray:
    """(3, rows, columns): the disk's x and y, and their error. NaN where it was not found."""
    first = origins.reshape(2, -1).T
    com = np.array([scan["com_x"], scan["com_y"]]).reshape(2, -1).T - first
    # A shift of many pixels is past the edge's reach, but the centre of mass follows it.
    second = first + com - np.median(com[scan.usable.ravel()], axis=0)

    def locate(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        found = edge.locate(batch.frames, first[batch.positions], hidden)
        if (lost := np.isnan(found[:, 0])).any():
            found[lost] = edge.locate(batch.frames[lost], second[batch.positions[lost]], hidden)
        return batch.positions, found

    centers = np.full((where.size, 3), np.nan)
    for positions, found in scan.map_frames(locate, where):
        centers[positions] = found
    if scan.setup.survey.specimen.content == "disks":
        # Further off, it may be a reflection.
        centers[np.hypot(*(centers[:, :2] - first).T) > edge.radius] = np.nan
    return centers.T.reshape(3, *where.shape)


def _shifts(scan: Scan, centers: np.ndarray) -> tuple[np.ndarray, float]:
    """The centres less the descan, and their error, in pixels."""
    if np.isfinite(centers[0]).sum() < 2:
        raise Skip("the disk's edge is too faint to find in single frames: set scan.binning")
    choice = scan.settings.calibration.origin_fit
    fit = fit_surface(centers[:2], degree=None if choice == "auto" else SHAPES.index(choice))
    return centers[:2] - fit.values, _rms(centers[2])


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(values**2)))
