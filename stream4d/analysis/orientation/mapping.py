"""From disks to orientations with their confidence, for a live scan and a finished one alike."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import softmax

from stream4d.analysis.orientation.confidence import chance_listed, fit_prior
from stream4d.analysis.orientation.disks import Disks
from stream4d.analysis.orientation.fitting import first_guess, fit_conditions, fit_pixel_size
from stream4d.analysis.orientation.library import Library
from stream4d.analysis.orientation.matcher import Matcher
from stream4d.kernels.orientation.refine import TEMPERATURE
from stream4d.kernels.orientation.rotations import apart

MATCH_DTYPE = np.dtype(
    [
        # The best solution and its rival. `turn` is stated, and `solution` indexes the disks.
        ("turn", "<f4", (2, 3, 3)),
        ("solution", "<f4", (2, 3, 3)),
        ("phase", "<i2", (2,)),
        ("confidence", "<f4", (2,)),
        ("row", "?"),
        ("second_turn", "<f4", (3, 3)),
        ("second_solution", "<f4", (3, 3)),
        ("second_phase", "<i2"),
        ("second_confidence", "<f4"),
    ]
)
HKL_DTYPE = np.dtype(
    [("qx", "<f4"), ("qy", "<f4"), ("h", "i1"), ("k", "i1"), ("l", "i1"), ("grain", "u1")]
)

# A match is given if it is at least this likely to be a listed crystal, and to be right.
_LEAST_LISTED, _LEAST_CONFIDENCE = 0.3, 0.05
# The angle about a lone row is guessed from what is missing, so it is never more than even odds.
_ROW_CONFIDENCE = 0.45
_SAME_GRAIN = np.radians(10)


@dataclass(frozen=True, eq=False)
class Indexer:
    """A matcher that is fitted to one scan.

    Attributes
    ----------
    prior
        The share of the patterns with disks that are of the listed crystals.
    size_confidence, rival_size
        The chance that the pixel size is right, and the next best in Å⁻¹.
    """

    matcher: Matcher
    prior: float
    size_confidence: float = 1.0
    rival_size: float | None = None

    def match(self, disks: Disks) -> np.ndarray:
        """A row of `MATCH_DTYPE` for each pattern. Its phase is −1 where it is unindexed."""
        fits = self.matcher.match(disks)
        listed = chance_listed(fits, self.matcher.conditions, self.prior)
        row = fits["off_row"] == 0
        confidence = self.size_confidence * listed[..., None] * fits["near"]
        confidence[row] = np.minimum(confidence[row], _ROW_CONFIDENCE)
        given = (listed[..., None] >= _LEAST_LISTED) & (confidence >= _LEAST_CONFIDENCE)
        given[:, 1] &= given[:, 0, :1] & ~row[:, 1:]
        given &= given[..., :1]
        phases, confidence = np.where(given, fits["phase"], -1), confidence * given
        matches = np.zeros(len(disks), MATCH_DTYPE)
        matches["row"] = row[:, 0]
        for name, values in (
            ("turn", fits["turn"]),
            ("solution", fits["solution"]),
            ("phase", phases),
            ("confidence", confidence),
        ):
            matches[name], matches[f"second_{name}"] = values[:, 0], values[:, 1, 0]
        return matches

    def index(self, disks: Disks, matches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indexed disks as rows of `HKL_DTYPE`, and how many each pattern has."""
        matcher = self.matcher
        rows, places = matcher.index(disks, matches["solution"][:, 0], matches["phase"][:, 0])
        more, elsewhere = matcher.index(disks, matches["second_solution"], matches["second_phase"])
        second = rows < 0
        rows[second], places[second] = more[second], elsewhere[second]
        found = rows >= 0
        owners, table = disks.owners[found], np.zeros(found.sum(), HKL_DTYPE)
        pixels = places[found] @ np.linalg.inv(matcher.matrix).T + disks.origins[owners]
        table["qx"], table["qy"] = pixels.T
        table["h"], table["k"], table["l"] = matcher.library.hkl[rows[found]].T
        table["grain"] = second[found]
        return table, np.bincount(owners, minlength=len(disks))


def no_matches(count: int) -> np.ndarray:
    matches = np.zeros(count, MATCH_DTYPE)
    matches["phase"] = matches["second_phase"] = -1
    return matches


def fit_indexer(
    library: Library, sample: Disks, visible: np.ndarray, matrix: np.ndarray, within: float | None
) -> Indexer:
    """Fit an indexer to patterns from `sample_of`.

    Parameters
    ----------
    matrix
        From pixels about the origin to scan axes, as the calibration has it.
    within
        The fraction by which its scale may be wrong; None if the scale is unknown.
    """
    (evidence, matcher), *rivals = fit_pixel_size(
        first_guess(library, sample, visible, matrix), sample, within
    )
    matcher = fit_conditions(matcher, sample)
    fits = matcher.match(sample)
    indexer = Indexer(matcher, fit_prior(fits, matcher.conditions))
    if not rivals:
        return indexer
    # Patterns of one grain say the same, so each grain counts once.
    weight = _count_grains(library, fits[:, 0]) / TEMPERATURE
    chances = softmax(weight * np.array([evidence, *(own for own, _ in rivals)]))
    return replace(indexer, size_confidence=float(chances[0]), rival_size=rivals[0][1].pixel_size)


def _count_grains(library: Library, fits: np.ndarray) -> int:
    grains: list[tuple[int, np.ndarray]] = []
    for fit in fits[(fits["evidence"] > 0) & (fits["off_row"] > 0)]:
        phase, turn = int(fit["phase"][0]), fit["solution"][0].copy()
        others = (other for own, other in grains if own == phase)
        if all(apart(library.table, phase, turn, other) > _SAME_GRAIN for other in others):
            grains.append((phase, turn))
    return max(len(grains), 1)


def euler_angles(turns: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """(3, n) Bunge angles in radians, from scan axes to the crystal's. NaN where unindexed."""
    angles = np.full((3, len(turns)), np.nan, np.float32)
    if (phases >= 0).any():
        # From the quaternion's half angles, which hold where Φ is 0 or π too.
        x, y, z, w = Rotation.from_matrix(turns[phases >= 0].astype(float)).as_quat().T
        total, difference = np.arctan2(z, w), np.arctan2(y, x)
        tilt = 2 * np.arctan2(np.hypot(x, y), np.hypot(z, w))
        angles[:, phases >= 0] = np.array([total + difference, tilt, total - difference]) % (
            2 * np.pi
        )
    return angles
