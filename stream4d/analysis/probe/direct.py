"""Which of the disks is the direct beam, or where it is when it cannot be seen.

Peaks are (n, 3) arrays of x, y and intensity, brightest first; a view is one pattern's peaks.
"""

import numpy as np
from scipy import fft, ndimage

from stream4d.analysis.probe.shapes import bin_image

_CANDIDATES = 8
_PEAKS, _PARTNERS = 40, 600  # The brightest peaks that are mirrored, and that may match them.
_ABSENT = -0.5  # The score of a disk in a view that lacks it.


def _nearest(points: np.ndarray, peaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distance to, and the index of, the nearest peak for each of (..., 2) points."""
    squared = (points[..., :1] - peaks[:, 0]) ** 2 + (points[..., 1:2] - peaks[:, 1]) ** 2
    return np.sqrt(squared.min(axis=-1)), squared.argmin(axis=-1)


def _tolerance(radius: float) -> float:
    return max(1.5, 0.5 * radius)


def friedel_symmetry(
    centres: np.ndarray, peaks: np.ndarray, radius: float, shape: tuple[int, ...]
) -> np.ndarray:
    """For each centre, the share of the other peaks' amplitude that is matched opposite."""
    peaks = peaks[:_PARTNERS]
    # No single bright peak may decide.
    amplitude = np.sqrt(np.clip(peaks[:, 2], 0, peaks[min(2, len(peaks) - 1), 2]))
    mirrored = 2 * centres[:, None] - peaks[:_PEAKS, :2]
    distance, partner = _nearest(mirrored, peaks)
    own = amplitude[:_PEAKS] * (partner != np.arange(mirrored.shape[1]))
    own = np.where(distance < _tolerance(radius), own, amplitude[:_PEAKS])
    matched = np.minimum(own, amplitude[partner]) * (distance < _tolerance(radius))
    unseen = ((mirrored < 0) | (mirrored > np.array(shape) - 1)).any(axis=-1)
    return np.where(unseen, 0.5 * own, matched).sum(axis=1) / np.maximum(own.sum(axis=1), 1e-30)


def _candidates(peaks: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The brightest peaks, and those amid them: a thick crystal can drain the direct beam."""
    middle = np.average(peaks[:, :2], axis=0, weights=np.sqrt(peaks[:, 2]))
    amid = np.argsort(np.hypot(*(peaks[:, :2] - middle).T))[:3]
    central = np.hypot(*(peaks[:, :2] - np.array(shape) / 2).T).argmin()
    return peaks[np.union1d(np.arange(min(len(peaks), _CANDIDATES)), [*amid, central])]


def track_direct_beam(views: list[np.ndarray], radius: float, shape: tuple[int, ...]) -> np.ndarray:
    """The direct beam's peak in each view, (views, 3), NaN where it is missing.

    It is the disk that best combines being in every view, having the others in Friedel pairs
    about it, being bright, and lying near the middle of the detector.
    """
    track = np.full((len(views), 3), np.nan)
    seen = [index for index, peaks in enumerate(views) if len(peaks)]
    if not seen:
        return track
    candidates = [_candidates(views[index], shape) for index in seen]
    places = np.concatenate(candidates)[:, :2]
    votes = np.zeros(len(places))
    for index, peaks in zip(seen, candidates, strict=True):
        # Near-perfect symmetry outweighs brightness, which outweighs a little more of it.
        score = -0.5 * np.log(1.1 - friedel_symmetry(peaks[:, :2], views[index], radius, shape))
        brightness = np.maximum(peaks[:, 2] / peaks[0, 2], 1e-9)
        score += 0.3 * brightness + 0.05 * np.log(brightness)
        off_centre = np.hypot(*(peaks[:, :2] / shape - 0.5).T)
        score -= 0.2 * off_centre + 0.4 * np.maximum(off_centre - 0.12, 0)
        distance, nearest = _nearest(places, peaks)
        # The distance breaks ties in favour of the middle of the beam's wandering.
        reach = 1.4 * radius + 2
        votes += np.where(distance < reach, score[nearest] - 0.1 * distance / reach, _ABSENT)
    place = places[votes.argmax()]
    for index in seen:
        peaks = views[index]
        distance = np.hypot(*(peaks[:, :2] - place).T)
        closest = int(distance.argmin())
        # Descan may carry it far, so long as no other disk could be taken for it.
        alone = closest == 0 and (len(peaks) == 1 or peaks[0, 2] > 5 * peaks[1, 2])
        if distance[closest] < 2 * radius + 3 or (alone and distance[closest] < 6 * radius + 10):
            track[index] = peaks[closest]
    return track


def hidden_centre(
    peaks: np.ndarray, best: np.ndarray, radius: float, shape: tuple[int, ...]
) -> np.ndarray | None:
    """An empty centre of symmetry that is likelier to be the origin than the `best` disk."""
    if len(peaks) < 4 or best[2] > 5 * peaks[1, 2]:
        return None
    first, second = np.triu_indices(min(len(peaks), _CANDIDATES), 1)
    centres = (peaks[first, :2] + peaks[second, :2]) / 2
    centres = centres[_nearest(centres, peaks)[0] > 1.4 * radius]
    if not len(centres):
        return None
    symmetry = friedel_symmetry(centres, peaks, radius, shape)
    about_disk = friedel_symmetry(best[None, :2], peaks, radius, shape)[0]
    bright = peaks[:_PEAKS, :2]
    # Halfway between two disks is a centre of symmetry too, but no point of their lattice.
    moved = bright + (centres - best[:2])[:, None]
    on_lattice = (_nearest(moved, peaks)[0] < _tolerance(radius)).mean(axis=1) >= 0.25
    no_lattice = about_disk < 0.15 and len(peaks) >= 6
    symmetry *= on_lattice | no_lattice
    if symmetry.max() < max(about_disk + 0.05, 0.5):
        return None
    distance, partner = _nearest(2 * centres[symmetry.argmax()] - bright, peaks)
    paired = distance < _tolerance(radius)
    if paired.sum() < 4:
        return None
    return np.asarray(np.median(bright[paired] + peaks[partner[paired], :2], axis=0) / 2)


def _shadow(image: np.ndarray) -> np.ndarray:
    """Where a beamstop may be. It is a strong feature, with a centre of its own."""
    above = image - image.min()
    if np.mean((above == 0) & (ndimage.maximum_filter(above, 3) > 0)) > 0.1:
        above = ndimage.uniform_filter(above, 5)  # Sparse counts leave dark pixels everywhere.
    return np.asarray(above < 0.05 * np.maximum(ndimage.maximum_filter(above, 5), np.median(above)))


def centre_of_symmetry(image: np.ndarray, good: np.ndarray) -> tuple[float, float] | None:
    """The point about which halos or rings best match their own inversion, if they do at all."""
    binning = max(1, min(image.shape) // 96)
    mask = bin_image(good.astype(float), binning) == binning**2
    values = bin_image(image.astype(float), binning)
    mask &= ~_shadow(values)
    if mask.sum() < 64 or not np.ptp(values[mask]) > 0:
        return None
    low, high = np.quantile(values[mask], [0.02, 0.98])
    values = np.sqrt(np.clip(values, low, high if high > low else None) - low)
    values = (values - values[mask].mean()) * mask
    total = (values**2).sum()
    if not total > 0:  # clipping has left no relief
        return None
    shape = [fft.next_fast_len(2 * size, real=True) for size in mask.shape]
    ones, plain, squares = (fft.rfft2(part, shape) for part in (mask, values, values**2))
    pairs = np.maximum(fft.irfft2(ones * ones, shape), 1)
    mean_squared = fft.irfft2(plain * ones, shape) ** 2 / pairs
    spread = fft.irfft2(squares * ones, shape) - mean_squared
    match = (fft.irfft2(plain * plain, shape) - mean_squared) / np.maximum(spread, 0.3 * total)
    match[pairs < 0.2 * mask.sum()] = 0
    row, col = np.unravel_index(match[1:-1, 1:-1].argmax(), (shape[0] - 2, shape[1] - 2))
    around = match[row : row + 3, col : col + 3]
    if around[1, 1] < max(0.2, 8 / np.sqrt(pairs[row + 1, col + 1])):
        return None
    x, y = (
        (start + 1 + 0.5 * (line[2] - line[0]) / max(2 * line[1] - line[0] - line[2], 1e-12)) / 2
        for start, line in ((row, around[:, 1]), (col, around[1]))
    )
    return float((x + 0.5) * binning - 0.5), float((y + 0.5) * binning - 0.5)
