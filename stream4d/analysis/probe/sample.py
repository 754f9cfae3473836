"""A sample of frames, made ready for the survey of the beam."""

import math
from dataclasses import asdict, dataclass

import numpy as np

from stream4d.analysis.disks import make_finder
from stream4d.analysis.probe.noise import Noise, measure_noise
from stream4d.analysis.probe.outline import Outline, find_outline
from stream4d.analysis.probe.shapes import nearest_good
from stream4d.analysis.probe.template import Probe
from stream4d.model.probe import Beam

_MAX_VIEWS = 16
_NOISE_PIXELS = 2**17
_LARGEST = 1e30  # Sums of larger values would overflow.
_CLEAR = 25.0  # The significance at which one view's disk can be outlined and followed.


@dataclass(frozen=True, eq=False)
class Sample:
    """Frames boiled down to their mean and a few views, with bad pixels filled in.

    A view is one frame, or the mean of as many successive frames as it takes to show a disk.
    `outline` is the most prominent disk of `views[0]`.
    """

    mean: np.ndarray
    views: np.ndarray
    bad_pixels: np.ndarray
    noise: Noise
    view_noise: Noise
    outline: Outline | None

    def peaks(self, probe: Probe, count: int | None = None) -> list[np.ndarray]:
        """x, y and intensity of the disks in each view, or in the first `count`."""
        beam = Beam((0, 0), **asdict(probe), **asdict(self.view_noise))
        found = make_finder(beam, np.zeros_like(self.bad_pixels)).find(self.views[:count])
        table = found.data.view(np.float32).reshape(-1, 3).astype(float)
        return np.split(table, np.cumsum(found.counts)[:-1])


def take_sample(frames: np.ndarray, bad_pixels: np.ndarray) -> Sample:
    """Measure the noise of (n, rows, columns) frames, and sum them until they show a disk."""
    if not len(frames):
        frames = np.zeros((1, *bad_pixels.shape), np.float32)
    holes, donors = nearest_good(bad_pixels)

    def spread(count: int, total: int) -> np.ndarray:
        return np.linspace(0, total - 1, min(count, total)).round().astype(int)

    def average(block: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            image = block.sum(axis=0, dtype=np.float32).ravel() / len(block)
        image[~(np.abs(image) < _LARGEST)] = 0
        image[holes] = image[donors]
        return image.reshape(bad_pixels.shape)

    pairs = spread(min(max(_NOISE_PIXELS // bad_pixels.size // 2, 1), 16), len(frames) // 2)
    few = (2 * pairs[:, None] + (0, 1)).ravel() if pairs.size else [0]
    singles = np.array([average(frames[index : index + 1]) for index in few])
    mean, depth = average(frames), 1
    if np.ptp(singles) or not np.ptp(mean):
        noise = measure_noise(singles, bad_pixels)
    else:
        noise = measure_noise(mean[None], bad_pixels).of_mean(1 / len(frames))
    while True:
        starts = spread(_MAX_VIEWS, len(frames) // depth) * depth
        views = np.array([average(frames[start : start + depth]) for start in starts])
        # A bright view, but not the brightest, which may be a freak.
        lead = np.argsort(views.max(axis=(1, 2)))[3 * len(views) // 4]
        views = np.roll(views, -lead, axis=0)
        outline = find_outline(views[0], noise.of_mean(depth), ~bad_pixels)
        if depth == len(frames) or (outline and outline.significance > _CLEAR):
            return Sample(mean, views, bad_pixels, noise, noise.of_mean(depth), outline)
        wanted = depth * (math.ceil(2 * (_CLEAR / outline.significance) ** 2) if outline else 32)
        depth = wanted if 2 * wanted <= len(frames) else len(frames)
