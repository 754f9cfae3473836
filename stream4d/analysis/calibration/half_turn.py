"""Weighs a rotation against the same plus 180°, which reverses the sign of the phase.

Each kind of evidence gives natural log odds in favour of the phase as it stands. Each is limited by
how often its physics fails, however good the statistics are.
"""

from dataclasses import astuple, dataclass

import numpy as np
from scipy import fft, ndimage

SETTLED = 3.0
"""Odds of twenty to one."""
PER_SKEWNESS, MOST_FROM_SKEWNESS = 4.0, 6.0
"""Sparse atoms have a skewness of 1 to 2. Close-packed particles reach about ±0.6 either way, which
must settle nothing. A film with holes is skewed the wrong way, so absorption can overrule it."""
MOST_FROM_ABSORPTION = 12.0
DEFOCUS_ODDS = 4.0
"""A given defocus settles it alone, but yields to the specimen: conventions for its sign differ."""
CLEAR_CORRELATION = 0.3
"""A weaker likeness of image and phase counts for less, since it may have other causes."""
SMOOTHING = (1.0, 2.0, 4.0)
"""Positions: the widths at which image and phase are compared."""
USABLE_AREA = 0.7
"""Smoothing fades a map towards its borders, which leaves fewer independent values."""


@dataclass(frozen=True)
class HalfTurn:
    """The log odds from each kind of evidence."""

    skewness: float = 0.0
    absorption: float = 0.0
    defocus: float = 0.0

    @property
    def log_odds(self) -> float:
        return self.skewness + self.absorption + self.defocus

    @property
    def confidence(self) -> float:
        """The chance of this rotation less that of the opposite one."""
        return float(np.tanh(self.log_odds / 2))

    @property
    def is_open(self) -> bool:
        return abs(self.log_odds) < SETTLED

    @property
    def needs_skewness(self) -> bool:
        """Whether any skewness could reverse the other evidence, or leave the matter open."""
        return abs(self.absorption + self.defocus) < SETTLED + MOST_FROM_SKEWNESS

    def reversed(self) -> "HalfTurn":
        """The same evidence, for the opposite rotation."""
        return HalfTurn(*(0.0 - odds for odds in astuple(self)))


def skewness(values: np.ndarray) -> float:
    """The third standardised moment of the finite values; 0 if they do not vary."""
    centered = values[np.isfinite(values)]
    centered = centered - centered.mean()
    variance = np.mean(centered**2)
    return float(np.mean(centered**3) / variance**1.5) if variance > 0 else 0.0


def skewness_odds(density: np.ndarray, samples: float) -> float:
    """Atoms are sparse and positive, in a phase or its negative Laplacian.

    The skewness of `samples` independent normal values has the variance 6 / `samples`, and is
    shrunk towards zero accordingly.
    """
    odds = PER_SKEWNESS * skewness(density) / (1 + 6 / samples)
    return float(np.clip(odds, -MOST_FROM_SKEWNESS, MOST_FROM_SKEWNESS))


def absorption_odds(
    deflection: np.ndarray,
    bright_field: np.ndarray | None = None,
    dark_field: np.ndarray | None = None,
) -> float:
    """Dense matter is dark in bright field and bright in dark field.

    The probe blurs these images just as it does the centre of mass, so this holds at any defocus.

    Parameters
    ----------
    deflection
        The gradient of the phase as x + iy, in scan axes. NaN where missing.
    bright_field, dark_field
        The bright field must hold the whole disk, or it has phase contrast of either sign.
    """
    if bright_field is not None and dark_field is not None:
        # Absorption and the beam's current dim both alike.
        dark_field = dark_field / np.where(bright_field > 0, bright_field, np.nan)
    images = [None if bright_field is None else -bright_field, dark_field]
    odds = [0.0, *(_likeness(deflection, image) for image in images if image is not None)]
    # The two show the same matter, so they do not add up; but they may cancel.
    return float(np.clip(max(odds) + min(odds), -MOST_FROM_ABSORPTION, MOST_FROM_ABSORPTION))


def _likeness(deflection: np.ndarray, density: np.ndarray) -> float:
    """The log odds that the deflection points up the image's slope rather than down it."""
    fields = np.array(
        [
            deflection[1:-1, 1:-1],
            _slope(density),
            _slope(np.abs(deflection - np.nanmean(deflection)) ** 2),
        ]
    )
    known = np.isfinite(fields).all(axis=0)
    if not known.any() or not fields[1, known].std() > 1e-6 * np.nanmax(np.abs(density)):
        return 0.0
    fields = np.where(known, fields - fields[:, known].mean(axis=1)[:, None, None], 0)
    widths = [SMOOTHING[0], *(width for width in SMOOTHING[1:] if width <= min(known.shape) / 6)]
    trials = []
    for width in widths:
        phase, image, spill = ndimage.gaussian_filter(fields, width, mode="constant", axes=(1, 2))
        # A steep phase of either sign throws light out of the bright field, so the likeness must
        # hold both with and without what that would explain.
        without = (
            part - spill * _inner(spill, part) / _inner(spill, spill) for part in (phase, image)
        )
        likeness = np.median([_correlation(phase, image), _correlation(*without), 0.0])
        z = np.arctanh(np.clip(likeness, -0.99, 0.99)) * np.sqrt(_freedom(phase, image))
        odds = max(
            z**2 / 2 - np.log(2 * len(widths)), 0
        )  # the best of several tries, in two images
        trials.append(odds * np.clip(likeness / CLEAR_CORRELATION, -1, 1))
    return float(max(trials, key=abs))


def _slope(image: np.ndarray) -> np.ndarray:
    return image[2:, 1:-1] - image[:-2, 1:-1] + 1j * (image[1:-1, 2:] - image[1:-1, :-2])


def _inner(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vdot(first, second).real) or 1e-150


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(_inner(first, second) / np.sqrt(_inner(first, first) * _inner(second, second)))


def _freedom(first: np.ndarray, second: np.ndarray) -> float:
    """One over the variance of the correlation of unrelated maps with these spectra (Bartlett)."""
    power, other = np.abs(fft.fft2([first, second])) ** 2
    # Unsmoothed, the two would share their speckle whenever they are related.
    shared = np.sum(ndimage.uniform_filter(power, 3, mode="wrap") * other)
    return float(USABLE_AREA * power.sum() * other.sum() / (shared + 1e-300))
