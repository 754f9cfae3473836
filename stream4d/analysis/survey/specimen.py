"""What the patterns hold besides the direct beam."""

import math
from typing import get_args

import numpy as np

from stream4d.analysis.calibration.rings import strongest_ring
from stream4d.analysis.polar import pixel_radii, polar_transform
from stream4d.analysis.survey.sample import RELIEF, Sample
from stream4d.analysis.survey.weighing import confidence_of
from stream4d.model.settings import Settings
from stream4d.model.survey import SHARP_RING, Content, Decision, Specimen

BRAGG_CONTRAST = 2.0
"""A Bragg disk at least triples the light of its ring. The speckle of a glass seldom does."""
LEAST_DISKS = 2
"""Besides the direct beam. One alone may be a stray."""
CRYSTALLINE = 0.2
"""The share of the views with Bragg disks from which they are what a scan holds, halo or not."""
WIDE_DISK = 1 / 6
"""Of the frame. Beside a wider disk there is no room for a separate one."""
CONVERGED_MRAD = 10.0
"""At this semiangle the orders of any spacing above 1.3 Å overlap, at 200 kV."""
SPILLING_DISK, LEAST_SPILLING_PX = 1 / 10, 8.0
"""A disk this wide is converged if light spills over its edge and dies away outwards."""

_WORDS = {
    "disks": "separate Bragg disks",
    "overlapping_disks": "overlapping disks",
    "bright_field": "the direct beam alone",
    "halo": "an amorphous halo",
    "rings": "powder rings",
    "nothing": "nothing",
}


def bragg_disks(
    sample: Sample, views: list[np.ndarray], origin: tuple[float, float], radius: float
) -> np.ndarray:
    """How many disks of each view stand well above the rest of their ring."""
    counts, step = np.zeros(len(views), int), max(radius / 2, 1.0)
    for index, peaks in enumerate(views):
        distance = np.hypot(*(peaks[:, :2] - origin).T)
        outside = distance > 1.5 * radius + 2
        if outside.sum() < LEAST_DISKS:
            continue
        polar = polar_transform(sample.views[index], origin, step=step, angles=48)
        rings = np.ma.median(np.ma.masked_invalid(polar.values), axis=1).filled(0)
        level = np.interp(distance, polar.radii, rings) - sample.noise.dark_level
        height = peaks[:, 2] / (math.pi * radius**2)
        counts[index] = np.sum(outside & (height > BRAGG_CONTRAST * level))
    return counts


def judge_specimen(
    sample: Sample,
    origin: tuple[float, float],
    radius: float | None,
    disks: np.ndarray,
    settings: Settings,
) -> tuple[Specimen, Decision]:
    """`disks` is from `bragg_disks`, and `radius` the probe's."""
    share = float(np.mean(disks >= LEAST_DISKS)) if len(disks) else 0.0
    by_optics = (settings.beam.semiangle_mrad or 0.0) / CONVERGED_MRAD
    convergence = 0.0 if radius is None else max(by_optics, _width(sample, origin, radius))
    inner = 0.0 if radius is None else 1.5 * radius + 1
    ring = _ring(sample, origin, inner)
    converged = convergence >= 1 and not share
    content: Content = "nothing" if radius is None else "bright_field"
    if converged:
        content = "overlapping_disks" if by_optics >= 1 else "bright_field"
    elif ring is not None and (ring[1] > SHARP_RING * ring[0] or not share) and share < CRYSTALLINE:
        content = "halo" if ring[1] > SHARP_RING * ring[0] else "rings"
    elif share:
        content = "disks"
    evidence = {"views_with_disks": share, "convergence_over_limit": convergence}
    if ring is not None:
        evidence["ring_width_over_radius"] = ring[1] / ring[0]
    given = settings.survey.specimen
    if given != "auto":
        content = given
        converged = given == "overlapping_disks" or (given == "bright_field" and convergence >= 1)
    # Only where disks go unsought can a wrong answer lose anything.
    decision = Decision(
        _WORDS[content],
        confidence_of(convergence) if converged else 1.0,
        "a nanobeam that passes no crystal" if converged else "",
        "survey.specimen",
        "survey.specimen=disks" if converged else "",
        given in get_args(Content) or settings.disks.enabled != "auto",
        evidence,
    )
    return Specimen(content, converged, {"disks": share}), decision


def _ring(sample: Sample, origin: tuple[float, float], inner: float) -> tuple[float, float] | None:
    """The radius and width of the mean pattern's highest ring, if that is more than noise."""
    light = sample.mean - sample.noise.dark_level
    ring = strongest_ring(light, origin, mask=sample.hidden, inner=inner)
    if ring is None:
        return None
    radius, width = ring
    away = np.where(
        sample.hidden, np.inf, np.abs(pixel_radii(light.shape, origin) - radius) / width
    )
    top, feet = sample.mean[away <= 0.5], sample.mean[(away > 0.5) & (away <= 1)]
    if not (top.size and feet.size):
        return None
    error = sample.scatter(float(top.mean()), 1 / (1 / top.size + 1 / feet.size))
    return ring if top.mean() - feet.mean() > RELIEF * error else None


def _width(sample: Sample, origin: tuple[float, float], radius: float) -> float:
    """A lone disk's size over that from which it is a converged probe's."""
    side = min(sample.mean.shape)
    distance = pixel_radii(sample.mean.shape, origin) / radius
    signal = sample.mean - sample.noise.dark_level
    inside, near, far = (
        float(signal[(distance >= low) & (distance < high)].sum()) / (high**2 - low**2)
        for low, high in ((0, 1), (1.3, 1.9), (2.3, 2.9))
    )
    spills = near > max(2 * far, 1e-3 * inside)
    spilling = max(SPILLING_DISK * side, LEAST_SPILLING_PX) if spills else math.inf
    return radius / min(WIDE_DISK * side, spilling)
