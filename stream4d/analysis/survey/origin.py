"""Where the direct beam is: one of the disks, or a place where it cannot be seen.

Peaks are (n, 3) arrays of x, y and intensity, brightest first; a view is one pattern's peaks. Every
place gets the same kinds of evidence, as log odds, over all the views.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from stream4d.analysis.polar import pixel_radii
from stream4d.analysis.survey.background import background_center, ring_center
from stream4d.analysis.survey.mask.view import SHADE
from stream4d.analysis.survey.sample import Sample
from stream4d.analysis.survey.weighing import Hypothesis, log_odds_of, weigh
from stream4d.analysis.symmetry import find_symmetry_center
from stream4d.model.survey import Decision

BRIGHTNESS = 1.5
"""Log odds for each factor of e in brightness. A reflection seldom outshines the beam for long."""
ABSENT = -6.0
"""The log share of the brightest disk that a view counts as where it lacks the disk."""
NOT_IN_VACUUM = -3.0
"""Log odds for each view that shows one disk alone, and not this one. Two such views are enough."""
BESIDE_STOP = -3.0
"""Log odds that the beam is in view although a beamstop covers the middle of the diffuse light."""
FRIEDEL = 8.0
"""Log odds from no symmetry to perfect symmetry. A neighbouring disk has about half of it."""
LEAST_LIGHT = 0.03
"""The direct beam holds this share of a pattern's light, even in a thick specimen."""
DESCAN = 0.03
"""Of the frame: how far the beam usually wanders over a scan."""
DIFFUSE_ERROR, OFF_CENTRE = 0.04, 0.15
"""Of the frame: how far the beam usually is from the background's centre, and from the frame's."""
SHADOWED, UNLIT, LIT = -1.0, -4.0, -8.0
"""Log odds that the beam is at a place with no disk: in a shadow, in the dark, in the light."""
OFF_LATTICE = -6.0
"""Log odds against a centre that is no point of the disks' lattice. Each half vector is one."""
LATTICE_STEPS = 0.25
"""The share of the disks from which a lattice vector leads to another that is seen."""
SYMMETRIC, CLEARLY_SYMMETRIC = 0.3, 0.6
"""The correlation of a pattern with its half turn, below which it has no centre, or no sure one."""

_CANDIDATES = 8
_PEAKS, _PARTNERS = 40, 600  # The brightest peaks that are mirrored, and that may match them.
_COARSE_SIDE = 96
_LEAST_PAIRS = 3


@dataclass(frozen=True, eq=False)
class DirectBeam:
    """The beam's mean place. `track` is its peak in each view, or NaN; None if it is unseen."""

    origin: tuple[float, float]
    track: np.ndarray | None = None


def locate_beam(
    sample: Sample,
    views: list[np.ndarray],
    radius: float,
    given: tuple[float, float] | None = None,
    scale: int = 1,
) -> tuple[DirectBeam, Decision]:
    """Weigh each disk, and the pattern's centre of symmetry, as the direct beam.

    Parameters
    ----------
    radius
        Of the disks in `views`.
    given
        Take the hypothesis that is nearest to this place, or with none near, the place itself.
    scale
        The frames' pixels in one of the sample's, for the text of the decision.
    """
    evidence = _Evidence(sample, views, radius, scale)
    hypotheses = [evidence.for_disk(track) for track in evidence.tracks(given)]
    for center in evidence.centers(given):
        if all(math.dist(center, each.value.origin) > radius + 1 for each in hypotheses):
            hypotheses.append(evidence.for_unseen(center))
    if given is not None:
        near = [h for h in hypotheses if math.dist(h.value.origin, given) < 2 * evidence.reach]
        hypotheses = near or [evidence.for_unseen(given)]
        best = min(hypotheses, key=lambda each: math.dist(each.value.origin, given))
        return best.value, Decision(best.answer, setting="beam.origin", given=True)
    if not hypotheses:
        rows, cols = sample.mean.shape
        answer = "the frame's middle, as nothing shows where it is"
        return DirectBeam(((rows - 1) / 2, (cols - 1) / 2)), Decision(
            answer, 0.0, "", "beam.origin"
        )
    beam, decision = weigh(hypotheses, "beam.origin")
    if beam.track is None and beam.origin not in evidence.paired:
        # Nothing but the pattern's symmetry places it, so it must beat having no centre at all.
        sure = max(math.tanh(log_odds_of(evidence.correlation / CLEARLY_SYMMETRIC) / 2), 0.0)
        if sure < decision.confidence:
            decision = replace(decision, confidence=sure, runner_up="elsewhere", alternative="")
    return beam, decision


class _Evidence:
    """What a sample says for a place."""

    def __init__(self, sample: Sample, views: list[np.ndarray], radius: float, scale: int) -> None:
        self.sample, self.views, self.radius, self.scale = sample, views, radius, scale
        self.shape = sample.mean.shape
        self.side = min(self.shape)
        self.reach = max(radius + 2, DESCAN * self.side)
        self.tolerance = max(1.5, 0.5 * radius)
        self.lit = [index for index, peaks in enumerate(views) if len(peaks)]
        self.light = np.where(sample.hidden, 0, sample.mean - sample.noise.dark_level)
        self.correlation = 0.0
        self.paired: list[tuple[float, float]] = []
        self.diffuse_center = background_center(sample) or ring_center(sample) or sample.mask.tip

    def tracks(self, given: tuple[float, float] | None) -> list[np.ndarray]:
        """(views, 4) for each disk that may be the beam: its peak, and its log brightness."""
        places = [place for index in self.lit for place in self._places(self.views[index], given)]
        found: list[np.ndarray] = []
        for track in sorted(map(self._follow, _distinct(places, self.reach)), key=_dimness):
            shared = [(track[:, :2] == other[:, :2]).all(axis=1).sum() for other in found]
            if max(shared, default=0) < np.isfinite(track[:, 0]).sum() / 2:
                found.append(track)
        return found

    def for_disk(self, track: np.ndarray) -> Hypothesis[DirectBeam]:
        seen = np.flatnonzero(np.isfinite(track[:, 0]))
        x, y, intensity = track[seen, :3].mean(axis=0)
        share = intensity / max(self.light.sum(), intensity, 1e-30)
        lone = sum(len(self.views[i]) == 1 and np.isnan(track[i, 0]) for i in self.lit)
        evidence = {
            "vacuum": NOT_IN_VACUUM * min(int(lone), 2),
            "beamstop": 0.0 if self.sample.mask.tip is None else BESIDE_STOP,
            "brightness": BRIGHTNESS * float(track[self.lit, 3].mean()),
            "light": math.log(min(max(share, 1e-6) / LEAST_LIGHT, 1)),
            **self._of_place((x, y), track[:, :2]),
        }
        return self._hypothesis(
            DirectBeam((float(x), float(y)), track[:, :3]), "the disk", evidence
        )

    def for_unseen(self, place: tuple[float, float]) -> Hypothesis[DirectBeam]:
        shadow = self._shadow(place)
        evidence = {"shadow": shadow, **self._of_place(place, np.tile(place, (len(self.views), 1)))}
        if shadow == SHADOWED:  # A stop's arm can hide half a lattice vector as well as the beam.
            apart = [math.dist(place, center) for center in self.paired]
            off_lattice = min(apart, default=0.0) > self.reach
        else:
            off_lattice = self._is_off_lattice(place)
        if off_lattice:
            evidence["lattice"] = OFF_LATTICE
        return self._hypothesis(DirectBeam(place), "an unseen beam", evidence)

    def centers(self, given: tuple[float, float] | None) -> list[tuple[float, float]]:
        """Centres of symmetry: near the given place or a shadow amid the background, if any."""
        width = max(self.side // _COARSE_SIDE, 1) * 3
        if not self.sample.has_relief(ndimage.uniform_filter(self.sample.mean, width), width):
            return []
        tip, diffuse = self.sample.mask.tip, self.diffuse_center
        shaded = diffuse if diffuse and (tip or self._shadow(diffuse) == SHADOWED) else None
        hints = [given] if given else [hint for hint in (shaded, tip) if hint]
        near, reach = hints[0] if hints else None, 2 * DIFFUSE_ERROR * self.side
        found = find_symmetry_center(
            self.sample.mean, mask=self.sample.hidden, near=near, reach=reach if near else np.inf
        )
        self.correlation = found.correlation if found else 0.0
        # A bent crystal's mean pattern is not symmetric, but its disks still pair up.
        self.paired = list(filter(None, (self._paired_center(hint, reach) for hint in hints)))
        symmetric = [found.center] if found and found.correlation > SYMMETRIC else []
        centers = symmetric + self.paired
        if symmetric and any(math.dist(symmetric[0], c) <= self.radius + 1 for c in self.paired):
            self.paired += symmetric
        return centers or hints[:1]

    def _paired_center(self, near: tuple[float, float], reach: float) -> tuple[float, float] | None:
        """The mean midpoint of the Friedel pairs, if most views have some about a place nearby."""
        middles = []
        for index in self.lit:
            places = self.views[index][:_PEAKS, :2]
            first, second = np.triu_indices(len(places), 1)
            own = (places[first] + places[second]) / 2
            own = self._on_lattice(own[np.hypot(*(own - near).T) < reach], self.views[index])
            votes = np.linalg.norm(own[:, None] - own, axis=2) < self.tolerance / 2
            if len(own) and votes.sum(axis=1).max() >= max(_LEAST_PAIRS, len(own) / 2):
                middles.append(own[votes[votes.sum(axis=1).argmax()]].mean(axis=0))
        if len(middles) <= len(self.lit) / 2:
            return None
        x, y = np.mean(middles, axis=0)
        return float(x), float(y)

    def _on_lattice(self, middles: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        """Without the midpoints at half lattice vectors, about which the disks pair up too.

        A step from a point of the lattice to a disk leads from disk to disk.
        """
        shares, waiting = np.zeros(len(middles)), np.ones(len(middles), bool)
        while waiting.any():
            same = waiting & (np.hypot(*(middles - middles[waiting.argmax()]).T) < self.tolerance)
            waiting &= ~same
            if same.sum() >= _LEAST_PAIRS:
                steps = peaks[:_CANDIDATES, :2] - middles[same].mean(axis=0)
                reached = (peaks[:_CANDIDATES, None, :2] + steps).reshape(-1, 2)
                shares[same] = np.mean(_nearest(reached, peaks)[0] < self.tolerance)
        best = shares.max(initial=0)
        return middles[shares > best / 2] if best >= LATTICE_STEPS else middles

    def _hypothesis(
        self, beam: DirectBeam, what: str, evidence: dict[str, float]
    ) -> Hypothesis[DirectBeam]:
        x, y = ((part + 0.5) * self.scale - 0.5 for part in beam.origin)
        place = f"{x:.1f}, {y:.1f}"
        choice = f"beam.origin=[{x:.0f},{y:.0f}]"
        return Hypothesis(beam, f"{what} at ({place})", choice, evidence)

    def _places(self, peaks: np.ndarray, given: tuple[float, float] | None) -> np.ndarray:
        """The brightest peaks, and those in the midst: a thick crystal can drain the beam."""
        middle = np.average(peaks[:, :2], axis=0, weights=np.sqrt(peaks[:, 2].clip(1e-30)))
        hints = [middle, np.divide(self.shape, 2), *filter(None, [self.diffuse_center, given])]
        amid = _nearest(np.array(hints), peaks)[1]
        return peaks[np.union1d(np.arange(min(len(peaks), _CANDIDATES)), amid)]

    def _follow(self, place: np.ndarray) -> np.ndarray:
        """In each view, the peak that best combines being bright and being near."""
        track = np.full((len(self.views), 4), [np.nan, np.nan, np.nan, ABSENT])
        for _ in range(2):
            for index in self.lit:
                peaks = self.views[index]
                apart = np.hypot(*(peaks[:, :2] - place[:2]).T) / self.reach
                shares = np.log(np.maximum(peaks[:, 2] / peaks[0, 2], math.exp(ABSENT + 1)))
                best = int((shares - apart**2).argmax())
                if (score := shares[best] - apart[best] ** 2) > ABSENT:
                    track[index] = *peaks[best], score
            place = np.nanmean(track[:, :2], axis=0)
        return track

    def _of_place(self, place: tuple[float, float], places: np.ndarray) -> dict[str, float]:
        """`places` has the place in each view, or NaN."""
        symmetry = [
            self._friedel_symmetry(place if np.isnan(places[i, 0]) else places[i], self.views[i])
            for i in self.lit
        ]
        middle = (self.shape[0] - 1) / 2, (self.shape[1] - 1) / 2
        evidence = {
            "symmetry": FRIEDEL * float(np.mean(symmetry or 0.0)),
            "middle": _heavy_tail(math.dist(place, middle) / (OFF_CENTRE * self.side)),
        }
        if self.diffuse_center is not None:
            error = max(DIFFUSE_ERROR * self.side, self.radius)
            evidence["background"] = _heavy_tail(math.dist(place, self.diffuse_center) / error)
        return evidence

    def _friedel_symmetry(
        self, center: np.ndarray | tuple[float, float], peaks: np.ndarray
    ) -> float:
        """The share of the other peaks' amplitude that is matched opposite, where that is seen."""
        peaks = peaks[np.hypot(*(peaks[:, :2] - center).T) > self.tolerance][:_PARTNERS]
        if not len(peaks):
            return 0.5
        # No single bright peak may decide.
        amplitude = np.sqrt(np.clip(peaks[:, 2], 1e-30, peaks[min(2, len(peaks) - 1), 2] + 1e-30))
        mirrored = 2 * np.asarray(center) - peaks[:_PEAKS, :2]
        pixels = np.clip(np.rint(mirrored), 0, np.subtract(self.shape, 1)).astype(int)
        seen = (np.abs(pixels - mirrored) <= 0.5).all(axis=1) & ~self.sample.hidden[*pixels.T]
        distance, partner = _nearest(mirrored, peaks)
        own = amplitude[:_PEAKS]
        matched = np.minimum(own, amplitude[partner]) * (distance < self.tolerance)
        # Two peaks' worth of no opinion, lest a single pair at the frame's edge be perfect.
        return float((matched[seen].sum() + own.mean()) / (own[seen].sum() + 2 * own.mean()))

    def _shadow(self, place: tuple[float, float]) -> float:
        distance, reach = pixel_radii(self.shape, place), max(self.radius, 2.0)
        inside, around = distance <= reach, (distance <= 4 * self.reach) & ~self.sample.hidden
        if not around.any() or not inside.any() or self.sample.hidden[inside].mean() > 0.5:
            return SHADOWED
        here, beside = np.median(self.light[inside]), np.median(self.light[around])
        scatter = self.sample.scatter(beside + self.sample.noise.dark_level, inside.sum())
        if beside <= 3 * scatter:
            return UNLIT if here <= beside + 3 * scatter else LIT
        return SHADOWED if here < SHADE * beside else LIT

    def _is_off_lattice(self, place: tuple[float, float]) -> bool:
        """Whether the step from the nearest disk to the place leads from no disk to another."""
        peaks = max(self.views, key=len, default=np.empty((0, 3)))
        if len(peaks) < 2:
            return False
        step = place - peaks[_nearest(np.array([place]), peaks)[1][0], :2]
        bright = peaks[:_PEAKS, :2]
        once, twice = (_nearest(bright + n * step, peaks)[0] < self.tolerance for n in (1, 2))
        few = len(peaks) < 6
        # With no lattice at all, a double step finds the one Friedel partner alone.
        return bool(once.mean() < LATTICE_STEPS and (twice.mean() >= LATTICE_STEPS or few))


def _heavy_tail(deviations: float) -> float:
    """The log density of Student's t with two degrees of freedom, in the plane."""
    return -2 * math.log1p(deviations**2 / 2)


def _dimness(track: np.ndarray) -> float:
    return -float(track[:, 3].sum())


def _distinct(peaks: list[np.ndarray], reach: float) -> list[np.ndarray]:
    """Brightest first, without those near a brighter one."""
    kept: list[np.ndarray] = []
    for peak in sorted(peaks, key=lambda peak: -peak[2]):
        if all(math.dist(peak[:2], other[:2]) > reach for other in kept):
            kept.append(peak)
    return kept[: 4 * _CANDIDATES]


def _nearest(points: np.ndarray, peaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distance to, and the index of, the nearest peak for each of (n, 2) points."""
    squared = (points[:, :1] - peaks[:, 0]) ** 2 + (points[:, 1:2] - peaks[:, 1]) ** 2
    return np.sqrt(squared.min(axis=1)), squared.argmin(axis=1)
