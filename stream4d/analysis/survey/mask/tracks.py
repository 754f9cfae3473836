"""Cosmic rays and X-rays: hits that are in one frame only, and unlike a diffraction spot."""

import numpy as np
from scipy import ndimage

ELONGATION = 2.5
"""A track is this many times longer than wide. Two disks that touch reach 2.2."""
SHORTEST_TRACK = 6.0
"""In pixels. Electrons line up by chance over less."""
LARGEST_HIT = 12
"""Pixels that an X-ray, or a ray that came head on, lights."""
WIDEST_TRACK = 9
"""In pixels, with a scintillator's blur."""
MOST_LONE_TRACKS = 3
"""More thin arcs than this in a lone pattern belong to the specimen or the probe."""
SIGMAS = 6.0
"""How far a track in a lone pattern stands out of the noise."""
_BODY = 0.2  # the share of a hit's top at which its shape is judged
_EIGHT_WAYS = np.ones((3, 3), bool)

Hit = tuple[tuple[slice, ...], np.ndarray]


def without_tracks(
    frames: np.ndarray, bad: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Replace the hits in (n, rows, columns) frames by what the other frames show there.

    A spot of one small grain is in one frame only too, so a hit must also be long and thin, or tiny
    and brighter than all that persists. With under three frames, only the shape can tell.

    Returns
    -------
    frames
        The input itself if it has no hits, else a float32 copy.
    replaced
        The number of pixels in each frame.
    """
    replaced = np.zeros(len(frames), np.intp)
    if min(frames.shape[1:]) < 2 * WIDEST_TRACK:
        return frames, replaced
    good = np.ones(frames.shape[1:], bool) if bad is None else ~bad
    search = _hits_among if len(frames) >= 3 else _hits_alone
    cleaned = frames
    for index, (box, pixels), usual in search(frames, good):
        if cleaned is frames:
            cleaned = frames.astype(np.float32)
        pixels = ndimage.binary_dilation(pixels, _EIGHT_WAYS, iterations=2) & good[box]
        cleaned[index][box][pixels] = usual[box][pixels]
        replaced[index] += np.count_nonzero(pixels)
    return cleaned, replaced


def _hits_among(frames: np.ndarray, good: np.ndarray) -> list[tuple[int, Hit, np.ndarray]]:
    # The third highest allows for two tracks that cross.
    highest = np.full((3 if len(frames) >= 16 else 2, *good.shape), -np.inf, np.float32)
    for frame in frames:
        for rank in highest:
            lower = np.fmin(rank, frame)
            np.fmax(rank, frame, out=rank)
            frame = lower
    good = good & np.isfinite(highest).all(axis=0)
    if not good.any():
        return []
    highest[:, ~good] = 0
    total = np.where(good, frames.sum(axis=0, dtype=np.float64), 0) - highest[:-1].sum(axis=0)
    usual = np.nan_to_num(total / (len(frames) + 1 - len(highest))).astype(np.float32)
    # Disks move a little between positions, so what persists may do so a pixel away.
    spread = ndimage.maximum_filter(np.where(good, highest[-1], -np.inf), 3) - usual
    noise = np.median(spread[good])
    limit = np.where(good, usual + 2 * np.maximum(spread, 0) + noise, np.inf)
    brightest = np.ptp(highest[-1][good])
    rows, cols = np.nonzero(highest[0] > limit)
    over = frames[:, rows, cols] - limit[rows, cols]
    suspects = ((over > 0).sum(axis=1) >= SHORTEST_TRACK) | (over > brightest).any(axis=1)
    tracks, points = [], []
    for index in np.flatnonzero(suspects):
        excess = frames[index] - usual
        for box, pixels in _patches(frames[index] > limit, excess, brightest):
            heights = np.where(pixels, excess[box], 0)
            body = heights > _BODY * heights.max()
            if _is_long(heights):
                tracks.append((int(index), (box, pixels), usual))
            elif heights.max() > 2 * brightest and body.sum() <= LARGEST_HIT:
                points.append((int(index), (box, pixels), usual))
    # Points in most frames are single electrons, or a sharp beam on the move.
    rare = len({index for index, _, _ in points}) <= len(frames) / 3
    return tracks + points * rare


def _hits_alone(frames: np.ndarray, good: np.ndarray) -> list[tuple[int, Hit, np.ndarray]]:
    hits = []
    for index, frame in enumerate(frames):
        seen = good & np.isfinite(frame)
        if not seen.any():
            continue
        frame = np.where(seen, frame, np.median(frame[seen])).astype(np.float32)
        smooth = ndimage.uniform_filter(frame, 3)
        broad = ndimage.grey_opening(smooth, WIDEST_TRACK)
        thin = smooth - broad
        level, upper = np.quantile(thin[::2, ::2], [0.5, 0.977])  # two deviations apart
        stands_out = thin > level + SIGMAS * (upper - level) / 2
        base = np.quantile(broad[::2, ::2], 0.1)
        tracks = [
            (index, (box, pixels), broad + level)
            for box, pixels in _patches(stands_out, thin, np.inf)
            # The rim of a disk stands on the disk, and a ring goes far.
            if thin[box][pixels].mean() > broad[box].max() - base
            and max(pixels.shape) < min(frame.shape) / 3
            and _is_long(np.where(pixels, frame[box] - broad[box], 0))
        ]
        hits += tracks * (len(tracks) <= MOST_LONE_TRACKS)
    return hits


def _patches(chosen: np.ndarray, excess: np.ndarray, bright: float) -> list[Hit]:
    """The connected patches that are long enough for a track or exceed `bright`, with a margin."""
    labels, _ = ndimage.label(chosen, _EIGHT_WAYS)
    owners = labels[chosen]
    wanted = np.bincount(owners, minlength=1) >= SHORTEST_TRACK
    wanted[owners[excess[chosen] > bright]] = True
    boxes, patches = ndimage.find_objects(labels), []
    for label in np.flatnonzero(wanted):
        box = tuple(slice(max(side.start - 2, 0), side.stop + 2) for side in boxes[label - 1])
        patches.append((box, labels[box] == label))
    return patches


def _is_long(heights: np.ndarray) -> bool:
    """Whether a patch's body is a line, by its second moments."""
    # Most of a track's charge can be in one or two of its pixels.
    places = np.argwhere(heights > _BODY * np.quantile(heights[heights > 0], 0.9))
    if len(places) < SHORTEST_TRACK:
        return False
    width, length = np.sqrt(12 * np.linalg.eigvalsh(np.cov(places.T, bias=True)) + 1)
    return bool(length >= max(ELONGATION * width, SHORTEST_TRACK))
