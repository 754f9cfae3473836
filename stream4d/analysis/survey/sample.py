"""A sample of frames, boiled down to their mean and a few views."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from stream4d.analysis.disks import make_finder
from stream4d.analysis.probe.blobs import Blob, find_blobs
from stream4d.analysis.probe.shapes import nearest_good
from stream4d.analysis.probe.template import Probe
from stream4d.analysis.sampling import spread, without_copies
from stream4d.model.noise import Noise
from stream4d.model.probe import Beam
from stream4d.model.survey import DetectorMask

LARGEST_VALUE = 1e30
"""Sums of larger values would overflow."""
VIEWS, PAIRS = 16, 4
CLEAR = 25.0
"""The significance at which one view's disk can be outlined and followed."""
RELIEF = 6.0
"""Standard deviations between the lows and highs of a pattern. Noise alone spans four."""
SPIKE = 20.0
"""A hot pixel or an X-ray is this many times brighter than its neighbours. No spot is."""


@dataclass(frozen=True, eq=False)
class Electrons:
    """An image in electrons with its spikes levelled, where it is sound, and its round features."""

    counts: np.ndarray
    good: np.ndarray
    blobs: list[Blob]

    @classmethod
    def of(cls, image: np.ndarray, noise: Noise, good: np.ndarray) -> "Electrons":
        counts = np.clip(noise.counts(image.astype(float)), 0, 1e15).astype(np.float32)
        padded = np.pad(counts, 1, mode="reflect")
        beside = np.maximum(
            np.minimum(padded[:-2, 1:-1], padded[2:, 1:-1]),
            np.minimum(padded[1:-1, :-2], padded[1:-1, 2:]),
        )
        spikes = counts > SPIKE * (beside + 1)
        counts[spikes] = beside[spikes]
        return cls(counts, good & ~spikes, find_blobs(counts))


@dataclass(frozen=True, eq=False)
class Sample:
    """Hidden pixels hold their nearest neighbour's value.

    Attributes
    ----------
    views
        Single frames, or means of `depth` successive ones: as many as it takes to show a disk.
    lead
        The first view, which is a bright one.
    pairs
        (n, 2, rows, columns): single frames of neighbouring positions.
    """

    mean: np.ndarray
    views: np.ndarray
    frames: int
    depth: int
    mask: DetectorMask
    bad_pixels: np.ndarray
    noise: Noise
    lead: Electrons
    pairs: np.ndarray

    @cached_property
    def hidden(self) -> np.ndarray:
        return self.mask.over(self.bad_pixels)

    def scatter(self, level: float, pixels: float) -> float:
        """The noise of an average over so many pixels of the mean pattern, at this level."""
        noise = self.noise
        # With no electron seen, one may still have been missed.
        least = noise.gain / (self.frames * pixels)
        variance = noise.gain * max(level - noise.dark_level, least) + noise.read_variance
        return math.sqrt(variance / (self.frames * pixels))

    def has_relief(self, smooth: np.ndarray, width: float) -> bool:
        """Whether the mean pattern, averaged over squares this wide, varies more than noise."""
        if not smooth.size:
            return False
        low, high = np.quantile(smooth, [0.05, 0.99])
        return bool(high - low > RELIEF * self.scatter(float(high), width**2))

    def peaks(self, probe: Probe, count: int | None = None) -> list[np.ndarray]:
        """x, y and intensity of the disks in each view, or in the first `count`."""
        beam = Beam((0, 0), **asdict(probe), **asdict(self.noise.of_mean(self.depth)))
        finder = make_finder(beam, np.zeros_like(self.bad_pixels), mask=self.mask)
        found = finder.find(self.views[:count])
        table = found.data.view(np.float32).reshape(-1, 3).astype(float)
        return np.split(table, np.cumsum(found.counts)[:-1])


def take_sample(
    frames: np.ndarray, bad_pixels: np.ndarray, mask: DetectorMask, noise: Noise
) -> Sample:
    """Sum finite (n, rows, columns) frames until they show a disk."""
    hidden = mask.over(bad_pixels)
    holes, donors = nearest_good(hidden)

    def average(block: np.ndarray) -> np.ndarray:
        image = block.sum(axis=0, dtype=np.float32).ravel() / len(block)
        image[holes] = image[donors]
        return image.reshape(hidden.shape)

    count, depth = len(frames), 1
    while True:
        starts = np.linspace(0, count // depth - 1, min(VIEWS, count // depth)).round() * depth
        views = np.array([average(frames[start : start + depth]) for start in starts.astype(int)])
        # A bright view leads, but not the brightest, which may be a freak.
        views = np.roll(views, -np.argsort(views.max(axis=(1, 2)))[3 * len(views) // 4], axis=0)
        lead = Electrons.of(views[0], noise.of_mean(depth), ~hidden)
        significance = lead.blobs[0].significance if lead.blobs else 0.0
        if depth == count or significance > CLEAR:
            break
        wanted = depth * math.ceil(2 * (CLEAR / max(significance, CLEAR / 4)) ** 2)
        depth = wanted if 2 * wanted <= count else count
    exposures = without_copies(frames)
    firsts = 2 * spread(np.arange(len(exposures) // 2), PAIRS)
    pairs = np.array([average(exposures[i : i + 1]) for at in firsts for i in (at, at + 1)])
    pairs = pairs.reshape(-1, 2, *hidden.shape)
    return Sample(average(frames), views, count, depth, mask, bad_pixels, noise, lead, pairs)


def finite_frames(frames: np.ndarray) -> np.ndarray:
    """At least one frame, with zero for what is not a number or too large to sum."""
    if not len(frames):
        return np.zeros((1, *frames.shape[1:]), np.float32)
    if frames.dtype.kind != "f" or -LARGEST_VALUE < frames.min() <= frames.max() < LARGEST_VALUE:
        return frames
    return np.where(np.abs(frames) < LARGEST_VALUE, frames, 0)
