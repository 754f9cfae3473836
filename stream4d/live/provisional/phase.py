"""Parallax, or direct ptychography if the probe is in focus, strip by strip as a scan runs.

Each strip gets the fit that the calibration stage makes of a whole scan, so the figures follow the
operator's hand on the focus.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from stream4d.analysis.calibration.rotation import wrapped_angle
from stream4d.analysis.ptychography.aberrations import MIN_SIGNIFICANCE
from stream4d.analysis.ptychography.bright_field import BrightField
from stream4d.live.provisional import dpc
from stream4d.live.provisional.frames import CropAccess
from stream4d.live.provisional.strips import Strip, StripReader
from stream4d.live.snapshots import map_step
from stream4d.model.calibration import Calibration
from stream4d.model.data import RealSlice, Result
from stream4d.model.errors import InputError
from stream4d.model.findings import Focus
from stream4d.model.setup import Setup
from stream4d.stages.calibration.focus import aberrations_of, fit_focus
from stream4d.stages.calibration.optics import Optics, corrected_image, known_optics
from stream4d.stages.calibration.rotation import Orientation, choose_orientation
from stream4d.stages.phase.parallax import parallax_image, upsampling
from stream4d.stages.scan import Scan, Skip

_STRIPS, _LEAST_ROWS, _MOST_POSITIONS = 10, 4, 2048
"""A strip is a tenth of the scan, within these limits."""
_MOST_PIXELS = 2**20
_BEHIND = 2
"""Strips that may wait before the newest is taken first."""
_NEARLY_ALL = 0.95
"""Of the last strip, which nothing follows to show that its missing frames are lost."""


@dataclass(frozen=True)
class LiveFocus:
    """Of the latest strip, in Å and degrees, with one standard deviation where it is known.

    Attributes
    ----------
    sign_known
        False while the half turn of the rotation, and so the sign of defocus and phase, is a guess.
    """

    defocus: float
    defocus_error: float | None
    astigmatism: float
    astigmatism_error: float | None
    astigmatism_angle_deg: float
    rotation_deg: float | None
    rotation_error_deg: float | None
    flip: bool
    sign_known: bool


@dataclass(frozen=True, eq=False)
class ProvisionalPhase:
    """`parallax_phase` or `ssb_phase`, over the whole scan and NaN where not yet done.

    Attributes
    ----------
    focus
        None if the latest strip had too little signal.
    orientation
        For live DPC. None until it is measured.
    """

    results: dict[str, Result]
    focus: LiveFocus | None
    orientation: dpc.Orientation | None


class LivePhase:
    """The provisional phase of one scan. For one thread at a time.

    Attributes
    ----------
    pending
        Whether more strips were waiting after the last update, which does only one.
    """

    def __init__(self, setup: Setup, frames: CropAccess) -> None:
        self._setup, self._frames, self.pending = setup, frames, False
        rows, cols = setup.scan_shape
        height = max(min(rows // _STRIPS, _MOST_POSITIONS // cols), _LEAST_ROWS)
        self._bounds = [*range(0, max(rows - _LEAST_ROWS + 1, 1), height), rows]
        self._done = np.zeros(len(self._bounds) - 1, bool)
        self._reader: StripReader | None = None
        self._last: Strip | None = None
        self._given: tuple[float | None, bool | None] = None, None
        self._orientation: Orientation | None = None
        self._rotation_error: float | None = None
        self._focus = Focus()
        self._image, self._upsampling = np.empty((0, 0), np.float32), 0
        self._shown: ProvisionalPhase | None = None

    def restart(self) -> None:
        """Do every strip again, over the image so far: the scan is being repeated."""
        self._done[:], self._last = False, None

    def update(
        self, calibration: Calibration, maps: Mapping[str, Result]
    ) -> ProvisionalPhase | None:
        """Take in one more strip. None if it does not apply to this scan, or nothing has come."""
        self.pending = False
        if not self._applies(calibration):
            return None
        if (given := (calibration.rotation_deg, calibration.flip)) != self._given:
            self._given, self._orientation, self._rotation_error = given, None, None
            self.restart()
        if not (due := self._due()).size:
            return self._shown
        number = int(due[-1] if due.size > _BEHIND else due[0])
        self._done[number], self.pending = True, due.size > 1
        self._reader = self._reader or StripReader(self._setup, self._frames)
        strip = self._reader.read(slice(*self._bounds[number : number + 2]))
        both, self._last = strip.joined(self._last), strip
        try:
            if made := self._reader.as_scan(both, calibration, maps):
                self._shown = self._take_in(*made, both, strip)
        except (Skip, InputError):
            pass  # the stages give the reason at the scan's end
        return self._shown

    def _applies(self, calibration: Calibration) -> bool:
        beam = self._setup.beam
        if self._setup.survey.specimen.content not in ("bright_field", "overlapping_disks"):
            return False
        known = calibration.scan_step, calibration.q_pixel_size, beam.radius
        return all(known) and beam.direct_visible and min(self._setup.scan_shape) >= _LEAST_ROWS

    def _due(self) -> np.ndarray:
        """The strips that have come and are not done."""
        if self._done.all():
            return np.empty(0, int)
        cols = self._setup.scan_shape[1]
        stride = max(cols // 64, 1)
        by_row = self._frames.ready(np.s_[:, (cols - 1) % stride :: stride])[0].mean(axis=1)
        shares = np.add.reduceat(by_row, self._bounds[:-1]) / np.diff(self._bounds)
        followed = np.append(np.cumsum(shares[:0:-1])[::-1] > 0, shares[-1] > _NEARLY_ALL)
        return np.flatnonzero(~self._done & (shares > 0) & ((shares == 1) | followed))

    def _take_in(self, scan: Scan, field: BrightField, both: Strip, new: Strip) -> ProvisionalPhase:
        optics = known_optics(scan)
        focus, orientation = self._fit(scan, field, optics)
        seen = focus.significance > MIN_SIGNIFICANCE
        self._focus = focus if seen or self._shown is None else self._focus
        axes = orientation.applied_to(scan.calibration)
        if self._focus.defocused:
            most = max(int(np.sqrt(_MOST_PIXELS / np.prod(self._setup.scan_shape))), 1)
            n = min(max(upsampling(scan, optics, self._focus), self._upsampling), most)
            image = parallax_image(scan, field, optics, axes, self._focus, n).phase
        else:
            n = 1
            image = corrected_image(scan, field, optics, axes, aberrations_of(self._focus)).phase
        self._paint(image, n, both, new)
        step = map_step(self._image.shape, _MOST_PIXELS)
        name = "parallax_phase" if self._focus.defocused else "ssb_phase"
        measured = None
        if not orientation.doubt and orientation.angle_deg is not None:
            measured = dpc.Orientation(round(orientation.angle_deg, 1), bool(orientation.flip))
        return ProvisionalPhase(
            {name: RealSlice(self._image[::step, ::step].copy(), "rad")},
            self._figures(focus, orientation) if seen else None,
            measured,
        )

    def _fit(self, scan: Scan, field: BrightField, optics: Optics) -> tuple[Focus, Orientation]:
        """The orientation is measured until it is settled. Of guesses, the surest is kept."""
        known = self._orientation
        if known is None or known.doubt:
            start = choose_orientation(scan, scan.calibration, "")
            focus, found = fit_focus(scan, start, field, optics)
            if known is None or _sureness(found) >= _sureness(known):
                turn = (found.angle_deg or 0.0) - ((known or found).angle_deg or 0.0)
                if abs(wrapped_angle(turn)) > 90:
                    self._image = -self._image
                self._orientation, self._rotation_error = found, focus.rotation_error_deg or None
                return focus, found
        return fit_focus(scan, replace(known, source="calibration"), field, optics)[0], known

    def _paint(self, image: np.ndarray, n: int, both: Strip, new: Strip) -> None:
        """The new strip, and the half of its neighbour that was at an edge when it was painted."""
        if n != self._upsampling:
            rows, cols = (np.arange(n * side) for side in self._setup.scan_shape)
            if self._upsampling:
                nearest = np.ix_(rows * self._upsampling // n, cols * self._upsampling // n)
                self._image = self._image[nearest]
            else:
                self._image = np.full((rows.size, cols.size), np.nan, np.float32)
            self._upsampling = n
        target = self._image[n * both.top : n * both.rows.stop]
        above, below = new.top - both.top, both.rows.stop - new.rows.stop
        neighbour = slice(0, n * above) if above else slice(len(image) - n * below, None)
        if np.isfinite(apart := (target - image)[neighbour]).any():
            image = image + np.nanmean(apart)
        painted = slice(n * above // 2, len(image) - n * below // 2)
        target[painted] = image[painted]

    def _figures(self, focus: Focus, orientation: Orientation) -> LiveFocus:
        return LiveFocus(
            focus.defocus,
            focus.defocus_error or None,
            focus.astigmatism,
            focus.astigmatism_error or None,
            focus.astigmatism_angle_deg,
            None if orientation.axes_doubt and orientation.doubt else orientation.angle_deg,
            self._rotation_error,
            bool(orientation.flip),
            not orientation.doubt,
        )


def _sureness(orientation: Orientation) -> float:
    return -1.0 if orientation.axes_doubt else abs(orientation.half_turn.log_odds)
