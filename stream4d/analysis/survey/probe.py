"""Which round feature of the patterns is the probe, if any is."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from stream4d.analysis.polar import polar_transform
from stream4d.analysis.probe.clipping import FlatTop
from stream4d.analysis.probe.outline import Outline, fit_outline, outermost_ring, oval_outline
from stream4d.analysis.probe.template import (
    Probe,
    has_structure,
    image_probe,
    is_patterned,
    plain_probe,
)
from stream4d.analysis.survey.sample import Electrons, Sample

TRIED = 6
"""Blobs whose outlines are fitted, in each image."""
OUTSHONE = 0.5
"""Once a blob has proved like a probe, those with under this share of its score are not tried."""
SECTORS = 8
SOFTEST_SPOT = 3.0
"""Pixels of edge blur that a camera can give. A softer edge must belong to a large disk."""
SHARP_DISK = 5.0
"""Such a disk's radius, in widths of its edge. A diffuse hump's is under three."""
ALL_ROUND = 0.2
"""The weak sides of a disk keep this share of the strong sides' edge. An arc of a halo has none."""
FILLED = 0.4
"""The mean light inside a probe over that at its rim. A bullseye has 0.6, a powder ring less."""
TROUGH, CRISP_PX, CRISP_SHARE = 0.7, 1.2, 0.03
"""A disk that dips inside to this share of its rim is a ring of scattering, unless its edge is as
crisp as an aperture's: a camera's blur, and a share of its radius."""
DARK_BEYOND, EQUAL_RINGS = 0.25, 0.4
"""It is one too if the light beyond it keeps the first share of its rim's, or its rim has less than
the second share of its brightest ring's. Blur dims a bullseye's thin rings, but not so far."""
SIZE_POWER = 0.25
"""Prominence grows with the radius to this power, so a whole disk beats its brightest part."""
OVAL = 1.12
"""The ratio of axes from which no circle follows a disk's edge."""
SAME_SIZE = 0.2
"""Outlines whose radii differ by less than this share are one answer."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """An outline that may be the probe's.

    Attributes
    ----------
    likeness
        Its weakest likeness to a probe, over what is needed. Below 1 it is something else.
    prominence
        The height of its edge on its weak sides, in roots of electrons a frame, favouring size.
    image
        Where it was seen, less the camera's offset.
    """

    outline: Outline
    likeness: float
    prominence: float
    image: np.ndarray
    oval: bool = False

    def covers(self, point: tuple[float, float]) -> bool:
        return math.dist(self.outline.centre, point) < self.outline.radius + 2

    def differs_from(self, radius: float) -> bool:
        return abs(self.outline.radius - radius) > SAME_SIZE * radius + 0.5


def find_candidates(sample: Sample) -> list[Candidate]:
    """Outlines from one view and from the mean: those like a probe first, then by prominence.

    The view is free of descan, and the mean of the contrast inside the disks.
    """
    images = [(sample.views[0], sample.lead, sample.depth)]
    if sample.depth < sample.frames:
        noise = sample.noise.of_mean(sample.frames)
        images.append(
            (sample.mean, Electrons.of(sample.mean, noise, ~sample.hidden), sample.frames)
        )
    found = [each for image in images for each in _candidates_in(sample, *image)]
    found += _oval_in(sample, *images[-1])
    return sorted(found, key=lambda each: (each.likeness <= 1, -each.prominence))


def beside_flat_top(sample: Sample, flat_top: FlatTop) -> list[Candidate]:
    """The probes in the rest of the first view, largest first. A clipped beam blooms."""
    away = [
        blob
        for blob in Electrons.of(
            np.where(flat_top.surroundings, _opened(sample, flat_top), sample.views[0]),
            sample.noise.of_mean(sample.depth),
            sample.lead.good,
        ).blobs
        if not flat_top.surroundings[_pixel(blob.centre, sample.mean.shape)]
    ]
    rest = replace(sample.lead, good=sample.lead.good & ~flat_top.surroundings, blobs=away)
    found = _candidates_in(sample, sample.views[0], rest, sample.depth)
    return sorted((each for each in found if each.likeness > 1), key=lambda c: -c.outline.radius)


def probe_of(candidate: Candidate, sample: Sample) -> Probe:
    """A plain disk, unless other disks repeat a pattern inside it, as a bullseye's do."""
    image, outline = candidate.image, candidate.outline
    if not candidate.oval and has_structure(image, outline):
        patterned = image_probe(image, outline)
        peaks = sample.peaks(patterned, 1)[0]
        others = peaks[np.hypot(*(peaks[:, :2] - outline.centre).T) > outline.radius]
        if is_patterned(image, outline, (others[0, 0], others[0, 1]) if len(others) else None):
            return patterned
    return plain_probe(outline.radius, outline.edge_width)


def _opened(sample: Sample, flat_top: FlatTop) -> np.ndarray:
    return np.asarray(ndimage.grey_opening(sample.views[0], 4 * int(flat_top.radius) + 7))


def _pixel(point: tuple[float, float], shape: tuple[int, ...]) -> tuple[int, int]:
    row, col = np.clip(np.rint(point), 0, np.subtract(shape, 1)).astype(int)
    return row, col


def _candidates_in(
    sample: Sample, image: np.ndarray, electrons: Electrons, depth: int
) -> Iterator[Candidate]:
    counts, good = electrons.counts, electrons.good
    seen: list[Outline] = []
    tip, above = sample.mask.tip, image - sample.noise.dark_level
    least = 0.0
    for blob in electrons.blobs:
        start = Outline(blob.centre, blob.radius, 0.7 * blob.binning, blob.significance)
        if len(seen) == TRIED or blob.score < least:
            break
        if any(_same(start, earlier) for earlier in seen):
            continue
        outline = fit_outline(counts, start, good)
        repeated = any(_same(outline, earlier) for earlier in seen)
        seen.append(outline)
        if outline is start or repeated:
            continue
        ring = outermost_ring(counts, outline)
        for each in [outline] if ring is outline else [outline, fit_outline(counts, ring, good)]:
            # What lies round a beamstop's tip is the glow of the beam, or a halo.
            if tip is None or math.dist(tip, each.centre) > each.radius:
                likeness, height = _judge(counts, good, each)
                # A bright fringe inside a disk has a softer edge than the disk itself.
                sharpness = min(each.radius / (3 * each.edge_width), 1)
                prominence = height * math.sqrt(sharpness / depth) * each.radius**SIZE_POWER
                least = max(least, OUTSHONE * blob.score * (likeness > 1))
                yield Candidate(each, likeness, prominence, above)


def _oval_in(
    sample: Sample, image: np.ndarray, electrons: Electrons, depth: int
) -> list[Candidate]:
    """A lone disk that lenses, or unequal pixels, have made oval."""
    found = oval_outline(electrons.counts, least_ratio=OVAL)
    if found is None or sample.mask.tip is not None:
        return []
    likeness, height = _judge(electrons.counts, electrons.good, *found)
    prominence = height / math.sqrt(depth) * found[0].radius ** SIZE_POWER
    return [Candidate(found[0], likeness, prominence, image - sample.noise.dark_level, oval=True)]


def _same(first: Outline, second: Outline) -> bool:
    apart = math.dist(first.centre, second.centre) + abs(first.radius - second.radius)
    return apart < 0.4 * second.radius + 0.5


def _judge(
    counts: np.ndarray, good: np.ndarray, outline: Outline, matrix: np.ndarray | None = None
) -> tuple[float, float]:
    """An outline's likeness to a probe, and the height of its edge on its weak sides."""
    radius, edge = outline.radius, outline.edge_width
    step = max(radius / 40, 0.5)
    half = 2 * step
    angles = SECTORS * min(max(round(radius), 3), 30)
    polar = polar_transform(
        counts,
        outline.centre,
        matrix=matrix,
        mask=~good,
        step=step,
        max_radius=radius + 2 * half + 2 * edge,
        angles=angles,
    )
    sectors = np.ma.masked_invalid(polar.values).reshape(len(polar.radii), SECTORS, -1).mean(axis=2)
    inner, outer = (
        sectors[np.abs(polar.radii - max(middle, 0)) < 1.5 * step].mean(axis=0)
        for middle in (radius - half, radius + half)
    )
    steps = np.sort((np.ma.sqrt(inner + 0.375) - np.ma.sqrt(outer + 0.375)).compressed())
    if len(steps) < SECTORS / 2 or not steps[1] > 0:
        return 0.0, 0.0
    weak, strong = steps[1 : len(steps) // 2].mean(), steps[len(steps) // 2 :].mean()
    medians = np.ma.median(sectors, axis=1) - np.ma.median(outer)
    seen = ~np.ma.getmaskarray(medians)
    profile, inside = np.interp(polar.radii, polar.radii[seen], medians[seen]), polar.radii < radius
    rim = profile[inside & (polar.radii > radius - half - 2.5 * edge)].max()
    if not rim > 0:
        return 0.0, 0.0
    level = float(np.ma.median(outer))
    dark = DARK_BEYOND * (rim + level) / max(profile[-1] + level, 1e-30)
    crisp, even = (CRISP_PX + CRISP_SHARE * radius) / edge, rim / EQUAL_RINGS / profile.max()
    body = profile[polar.radii <= max(radius - half - edge, 0)]
    ratios = [
        max(SOFTEST_SPOT, radius / SHARP_DISK) / edge,
        weak / strong / ALL_ROUND,
        np.average(profile[inside], weights=polar.radii[inside] + step) / rim / FILLED,
        max(body.min() / rim / TROUGH, min(crisp, dark, even)),
    ]
    return float(min(ratios)), float(weak)
