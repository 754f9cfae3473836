"""The survey of the beam: origin, probe and noise, from a sample of frames and no settings."""

import math

import numpy as np

from stream4d.analysis.survey.verdict import survey_frames
from stream4d.model.probe import Beam
from stream4d.model.settings import Settings


def survey_beam(
    frames: np.ndarray,
    bad_pixels: np.ndarray,
    settings: Settings,
    *,
    vacuum: np.ndarray | None = None,
    align_vacuum: bool = False,
) -> Beam:
    """Find the direct beam, the probe's template and the noise. Odd data give a plainer `Beam`.

    Parameters
    ----------
    frames
        (n, rows, columns) corrected frames, in scan order if they are sparse.
    bad_pixels
        True on the pixels to leave out.
    vacuum
        An image or stack of the probe over vacuum at the frames' pixel size, of any shape,
        scale and dark level. It takes precedence over `settings.probe.radius`.
    align_vacuum
        Bring the disks of the `vacuum` stack into line before averaging them.
    """
    return survey_frames(frames, bad_pixels, settings, vacuum=vacuum, align_vacuum=align_vacuum)[0]


def same_beam(first: Beam, second: Beam) -> bool:
    """Whether two surveys agree well enough that the disks of one need not be found again."""
    if bool(first.no_disks_reason) != bool(second.no_disks_reason):
        return False
    if first.direct_visible != second.direct_visible:
        return False
    if first.radius is None or second.radius is None:
        return first.radius == second.radius and math.dist(first.origin, second.origin) < 2
    # At the level of a disk that is just detectable.
    level = max(first.dark_level, second.dark_level) + max(first.gain, second.gain)
    noises = [beam.disk_noise(first.radius) for beam in (first, second)]
    variances = [n.gain * (level - n.dark_level) + n.read_variance for n in noises]
    return (
        math.dist(first.origin, second.origin) < max(2.0, 0.5 * first.radius)
        and abs(first.radius - second.radius) < max(0.2, 0.04 * first.radius)
        and (first.edge_width is None) == (second.edge_width is None)
        and max(variances) < 2 * min(variances)
    )
