"""The probe and the origin together: each is needed to judge the other."""

import math
from dataclasses import asdict, dataclass, replace

import numpy as np

from stream4d.analysis.disks.finder import DEFAULT_RADIUS
from stream4d.analysis.probe.clipping import FlatTop, clip_level, find_flat_top, with_flat_top
from stream4d.analysis.probe.outline import Outline, fit_outline
from stream4d.analysis.probe.shapes import DEFAULT_EDGE, distances
from stream4d.analysis.probe.template import (
    Probe,
    aligned_mean,
    dark_share,
    image_probe,
    plain_probe,
)
from stream4d.analysis.survey.disk_scatter import excess_variance
from stream4d.analysis.survey.origin import DirectBeam, locate_beam
from stream4d.analysis.survey.probe import (
    SAME_SIZE,
    Candidate,
    beside_flat_top,
    find_candidates,
    probe_of,
)
from stream4d.analysis.survey.sample import Sample
from stream4d.analysis.survey.specimen import LEAST_DISKS, bragg_disks
from stream4d.analysis.survey.weighing import Hypothesis, log_odds_of, weigh
from stream4d.analysis.survey.whole_disks import outline_of_whole_disks
from stream4d.model.probe import Beam
from stream4d.model.survey import Decision

LONE_DISK, LONE_OVAL = 1 / 4, 1 / 6
"""Of the frame. So wide a disk is not searched for: it is the only one, and its edge is fitted."""
PRECISE_EDGE = 50.0
"""The significance from which an edge places the beam better than a template, which leans to the
bright side."""
SHARPER = 0.95
"""An edge of this share of another's width is sharper by more than the fit's error."""
WIDER, SHARPEST_FRINGE = (1.35, 1.8), 0.8
"""Times the radius: the disks that an outline with an edge of so many pixels may be a fringe of."""
REFIT = 1.4
"""The direct beam's own radius is believed within this factor of the first outline's."""


@dataclass(frozen=True, eq=False)
class FoundBeam:
    """The beam without its noise, the Bragg disks in each view, and how sure it all is."""

    beam: Beam
    disks: np.ndarray
    origin: Decision
    probe: Decision


def find_beam(
    sample: Sample, given: Probe | None, origin: tuple[float, float] | None, scale: int = 1
) -> FoundBeam:
    """`given` and `origin` are the user's. `scale` is the frames' pixels in one of the sample's."""
    side = min(sample.mean.shape)
    # A small oval is a round disk that descan has smeared.
    candidates = [
        c for c in find_candidates(sample) if not c.oval or c.outline.radius > LONE_OVAL * side
    ]
    if origin is not None:
        candidates.sort(key=lambda each: not (each.likeness > 1 and each.covers(origin)))
    best = candidates[0] if candidates and candidates[0].likeness > 1 else None
    lead = np.where(sample.hidden, sample.views[0].min(), sample.views[0])
    flat_top = find_flat_top(lead) if sample.mask.tip is None else None
    if flat_top is not None and given is None:
        best = _unclipped(sample, flat_top) or best
    probe = given or (best and probe_of(best, sample))
    if probe is None and flat_top is not None:
        probe = plain_probe(flat_top.radius, DEFAULT_EDGE)

    views, radius = [], probe.radius if probe else DEFAULT_RADIUS
    if best and (best.oval or best.outline.radius > LONE_DISK * side):
        outline = (
            best.outline if best.oval else fit_outline(sample.mean, best.outline, ~sample.hidden)
        )
        found = DirectBeam(outline.centre, np.empty((0, 3)))
        x, y = (np.array(outline.centre) + 0.5) * scale - 0.5
        where = Decision(
            f"the disk at ({x:.1f}, {y:.1f})", setting="beam.origin", given=bool(origin)
        )
        best = replace(best, outline=outline, image=sample.mean - sample.noise.dark_level)
        probe = given or probe_of(best, sample)
    else:
        views = sample.peaks(probe) if probe else []
        if flat_top is not None and not flat_top.is_disk_of(radius, views[0]):
            top = flat_top.centre, flat_top.radius, sample.noise.dark_level, flat_top.value
            views = with_flat_top(sample.views, views, *top, radius=radius)
        else:
            flat_top = None
        if best and not any(map(len, views)):  # The template does not fit, yet a disk was seen.
            light = best.image[distances(best.image.shape, best.outline.centre) < radius].sum()
            views = [np.array([[*best.outline.centre, light]])]
        found, where = locate_beam(sample, views, radius, origin, scale)
        if best and probe and not flat_top and found.track is not None:
            probe, found = _aligned(sample, found, probe, best.outline, measure=given is None)
        if probe and given is None:
            probe = _from_whole_disks(sample, views, found, probe)
            if probe.radius > REFIT * radius and not flat_top:  # What was followed were fringes.
                views, radius = sample.peaks(probe), probe.radius
                found, where = locate_beam(sample, views, radius, origin, scale)

    disks = bragg_disks(sample, views, found.origin, radius)
    if given is None and found.track is None and not np.any(disks >= LEAST_DISKS):
        probe = None  # Neither the beam nor a Bragg disk shows it: it was speckle.
    beam = Beam(found.origin, **(asdict(probe) if probe else {}))
    excess = excess_variance(sample, radius, np.concatenate(views)) if views else 1.0
    beam = replace(beam, direct_visible=found.track is not None, excess_variance=excess)
    if flat_top is not None and math.dist(flat_top.centre, found.origin) < 2 * flat_top.radius + 6:
        beam = replace(beam, saturation=flat_top.value, saturated_radius=flat_top.radius)
    decision = _probe_decision(beam, best, candidates, scale)
    return FoundBeam(beam, disks, where, replace(decision, given=given is not None))


def _unclipped(sample: Sample, flat_top: FlatTop) -> Candidate | None:
    """The probe as the other disks show it, if there are several."""
    others = beside_flat_top(sample, flat_top)
    # The upper quartile, since a disk that is lit in part looks smaller.
    for candidate in others[len(others) // 4 :][:1]:
        outline = candidate.outline
        probe = plain_probe(outline.radius, outline.edge_width)
        disks = bragg_disks(sample, sample.peaks(probe, 1), flat_top.centre, outline.radius)
        if outline.radius < 2 * flat_top.radius + 2 and disks[0] >= LEAST_DISKS:
            return candidate
    return None


def _aligned(
    sample: Sample, found: DirectBeam, probe: Probe, rough: Outline, *, measure: bool
) -> tuple[Probe, DirectBeam]:
    """The probe and the origin from the direct beam of all views, with descan undone."""
    assert found.track is not None
    seen = np.flatnonzero(np.isfinite(found.track[:, 0]))
    images, places = list(sample.views[seen]), found.track[seen, :2]
    mean, outline = aligned_mean(images, places, rough, sample.hidden)
    plain = probe.edge_width is not None
    if measure and 1 / REFIT < outline.radius / rough.radius < REFIT:
        probe = (
            plain_probe(outline.radius, outline.edge_width) if plain else image_probe(mean, outline)
        )
    if rough.significance * math.sqrt(len(seen)) > PRECISE_EDGE and (
        plain or dark_share(mean, outline) < 0.08
    ):
        x, y = np.add(found.origin, outline.centre) - len(mean) // 2
        found = replace(found, origin=(float(x), float(y)))
    return probe, found


def _from_whole_disks(
    sample: Sample, views: list[np.ndarray], found: DirectBeam, probe: Probe
) -> Probe:
    """The probe as other disks show it, if the direct beam is unseen, clipped or softer."""
    if probe.edge_width is None or len(views) != len(sample.views):
        return probe
    clip = clip_level(sample.views, ~sample.hidden)
    whole = outline_of_whole_disks(sample, views, probe.radius, probe.edge_width, clip)
    if whole is None or not 1 / REFIT < whole.radius / probe.radius < REFIT:
        return probe
    # A fringe looks like a small, soft disk. The disk round it has the sharper edge.
    for factor in WIDER if whole.edge_width > SHARPEST_FRINGE else ():
        wider = plain_probe(factor * probe.radius, whole.edge_width)
        rival = outline_of_whole_disks(
            sample, sample.peaks(wider), wider.radius, whole.edge_width, clip
        )
        if rival and rival.radius > whole.radius and rival.edge_width < SHARPER * whole.edge_width:
            whole = rival
    if found.track is None or clip is not None or whole.edge_width < SHARPER * probe.edge_width:
        return plain_probe(whole.radius, whole.edge_width)
    return probe


def _probe_decision(
    beam: Beam, best: Candidate | None, candidates: list[Candidate], scale: int
) -> Decision:
    """Against no probe at all, and against outlines of another size round the direct beam."""

    def disk(radius: float, evidence: dict[str, float]) -> Hypothesis[None]:
        size = f"{radius * scale:.1f}"
        return Hypothesis(None, f"a disk of radius {size} px", f"probe.radius={size}", evidence)

    none = Hypothesis(None, "none", "disks.enabled=false", {"shape": 0.0})
    around = [each for each in candidates if beam.direct_visible and each.covers(beam.origin)]
    if beam.radius is None or best is None:
        rivals = [disk(c.outline.radius, {"shape": log_odds_of(c.likeness)}) for c in around]
        first = none if beam.radius is None else disk(beam.radius, {"shape": 0.0})
        return weigh([first, *(r for r in rivals if r.log_odds < 0)], "probe.radius")[1]
    rivals = [
        disk(each.outline.radius, {"edge": min(log_odds_of(each.prominence / best.prominence), 0)})
        for each in around
        if each.likeness > 1 and each.differs_from(beam.radius) and beam.saturation is None
        # One that is off centre is the bright part of the disk.
        if math.dist(each.outline.centre, best.outline.centre) < SAME_SIZE * beam.radius
    ]
    none = replace(none, evidence={"shape": -log_odds_of(best.likeness)})
    return weigh([disk(beam.radius, {}), none, *rivals[:1]], "probe.radius")[1]
