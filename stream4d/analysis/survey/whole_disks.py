"""The probe's outline from the disks that are lit right up to their rim.

Fringes make the disk of a thick crystal look small and soft, and clipping makes it look large. The
direct beam suffers both, but among some hundred disks a few are whole.
"""

import math

import numpy as np

from stream4d.analysis.probe.outline import Outline, fit_outline
from stream4d.analysis.probe.shapes import centred_crop, distances
from stream4d.analysis.survey.sample import Sample

LEAST_ELECTRONS = 150.0
"""In a disk. In a fainter one, shot noise decides how whole it looks."""
DISKS_PER_VIEW = 12
BEST_SHARE, LEAST_BEST = 1 / 6, 3
_RIM = 1.5  # Pixels.


def outline_of_whole_disks(
    sample: Sample, views: list[np.ndarray], radius: float, edge_width: float, clip: float | None
) -> Outline | None:
    """None if there are too few disks to choose from. `clip` is the value at which they clip."""
    half = math.ceil(1.3 * radius + 5 * edge_width) + 3
    least, crops = LEAST_ELECTRONS * sample.noise.gain / sample.depth, []
    for image, peaks in zip(sample.views, views, strict=True):
        inside = (peaks[:, :2] >= half) & (peaks[:, :2] < np.subtract(image.shape, half + 1))
        usable = []
        for x, y, intensity in peaks[inside.all(axis=1) & (peaks[:, 2] > least)]:
            box = slice(int(x) - half, int(x) + half + 2), slice(int(y) - half, int(y) + half + 2)
            if not sample.hidden[box].any() and (clip is None or image[box].max() < clip):
                usable.append((x, y, intensity))
        crops += [
            centred_crop(image, (x, y), half) / total for x, y, total in usable[:DISKS_PER_VIEW]
        ]
    count = int(BEST_SHARE * len(crops))
    beyond = distances((2 * half + 1,) * 2, (half, half)) - radius
    rim, outside = (np.abs(beyond - at) < _RIM / 2 for at in (-_RIM / 2, edge_width + _RIM / 2))
    if count < LEAST_BEST or not rim.any():
        return None
    stack = np.array(crops)
    steps = np.quantile(stack[:, rim], 0.25, axis=1) - stack[:, outside].mean(axis=1)
    start = Outline((half, half), radius, edge_width)
    mean = stack[np.argsort(-steps)[:count]].mean(axis=0)
    outline = fit_outline(mean, start, np.ones(mean.shape, bool))
    return None if outline is start else outline
