"""Finds blank lines, then an aperture, then a beamstop, each with the earlier ones left out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stream4d.analysis.survey.mask.aperture import find_aperture
from stream4d.analysis.survey.mask.beamstop import find_stop
from stream4d.analysis.survey.mask.lines import find_blank_lines
from stream4d.analysis.survey.mask.view import Shadow, View, view_of

SIDES = (144, 64)
"""Shadows are sought at about these sizes in turn: the first shows a thin arm, the second a faint
or soft edge."""
PLAIN = 1.3
"""With this margin a coarser view, and so a coarser mask, is not tried."""
SMALLEST_SIDE = 32
"""Below this an arm is no wider than a pixel."""


@dataclass(frozen=True, eq=False)
class Shadows:
    """The pixels that cannot see the pattern, by kind.

    Attributes
    ----------
    blank
        Whole rows and columns that record nothing: borders, and the gaps between chips.
    floor
        The level in the aperture's or the beamstop's shadow, if one was found. The camera's
        offset is no higher.
    """

    blank: Shadow
    aperture: Shadow
    beamstop: Shadow
    floor: float | None

    @property
    def hidden(self) -> np.ndarray:
        return np.asarray(self.blank.pixels | self.aperture.pixels | self.beamstop.pixels)

    @property
    def tip(self) -> tuple[float, float] | None:
        """Roughly where the beam is, if a beamstop was found over it."""
        return self.beamstop.center


def find_mask(
    frames: np.ndarray, bad: np.ndarray | None = None, *, beamstop: np.ndarray | None = None
) -> Shadows:
    """Find what hides the pattern from a sample of frames.

    Parameters
    ----------
    frames
        (n, rows, columns), corrected, in any unit and on any offset. One frame will do.
    bad
        Pixels to ignore.
    beamstop
        A shadow to take instead of seeking one. All false says that there is none.
    """
    mean = frames.mean(axis=0, dtype=np.float64)
    bad = ~np.isfinite(mean) if bad is None else bad | ~np.isfinite(mean)
    blank = find_blank_lines(frames, mean, bad)
    known = bad | blank.pixels
    aperture = _search(find_aperture, mean, known if beamstop is None else known | beamstop)
    if beamstop is None:
        stop = _search(find_stop, mean, known | aperture.pixels)
    else:
        stop = Shadow(beamstop, np.inf if beamstop.any() else 0.0)
    levels = [shadow.level for shadow in (aperture, stop) if shadow.level is not None]
    return Shadows(blank, aperture, stop, min(levels, default=None))


def _search(find: Callable[[View], Shadow], mean: np.ndarray, ignored: np.ndarray) -> Shadow:
    """The shadow from the finest view that shows it plainly, else from the best."""
    side, best = min(mean.shape), Shadow.absent(mean.shape)
    for binning in sorted({max(round(side / size), 1) for size in SIDES}):
        view = view_of(mean, ignored, binning) if side >= SMALLEST_SIDE else None
        if view is None or best.margin > PLAIN:
            break
        shadow = find(view)
        if shadow.margin > max(best.margin, 1):
            best = view.unbinned(shadow, mean.shape)
        elif shadow.margin > best.margin:
            best = Shadow.absent(mean.shape, shadow.margin)
    return best
