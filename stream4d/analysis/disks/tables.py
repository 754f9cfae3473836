"""What the coarse-to-fine kernels need, worked out once from the beam and the bad pixels."""

import math

import numpy as np

from stream4d.analysis.probe.shapes import (
    bin_image,
    disk_profile,
    distances,
    interpolation_matrix,
    nearest_good,
)
from stream4d.kernels.disks.coarse import ANSCOMBE, MARGIN, REACH, Grid
from stream4d.kernels.disks.fit import Model
from stream4d.kernels.disks.vectors import RUN
from stream4d.kernels.lanes import aligned
from stream4d.model.probe import Beam

_RING_POINTS = 12


def support_radius(template: np.ndarray, radius: float) -> float:
    """Pixels: how far the template stays above a fiftieth of its height."""
    distance = distances(template.shape, (len(template) // 2,) * 2)
    lit = distance[template > 0.02 * template.max()]
    return float(np.clip(lit.max() + 0.25, radius, 2.5 * radius + 1))


def make_model(beam: Beam, template: np.ndarray, radius: float, bad_pixels: np.ndarray) -> Model:
    """The template at every tabulated shift, and the window that it is fitted in."""
    support = support_radius(template, radius)
    half = round(support + max(1.5, 0.15 * radius))
    runs, window = _window(half, bad_pixels.shape[1])
    # A sharp edge is linear over shorter shifts. Large tables would not stay in the cache.
    steepest = np.abs(np.diff(template, axis=0)).max() / template.max()
    phases = 8 if steepest > 0.68 and half < 14 else 4
    table = _shift_table(template, radius, beam.edge_width, half, phases)
    inside = template[distances(template.shape, (len(template) // 2,) * 2) < 0.7 * radius]
    patterned = bool(inside.min() < 0.4 * inside.max())
    if patterned:
        table = np.concatenate([table, _shift_table(template, radius, 0.15 * radius, half, phases)])
    noise = beam.disk_noise(radius)
    return Model(
        table=table,
        phases=phases,
        half=half,
        runs=runs,
        window=window,
        good=np.logical_not(bad_pixels).astype(np.uint8).ravel(),
        any_bad=bool(bad_pixels.any()),
        height=bad_pixels.shape[0],
        width=bad_pixels.shape[1],
        per_count=float(1 / noise.gain),
        dark=float(noise.dark_level / noise.gain),
        read_variance=float(noise.read_variance / noise.gain**2),
        radius=float(radius),
        support=support,
        patterned=patterned,
        has_edge=bool(radius >= 3.5 and support < 1.6 * radius),
    )


def _window(half: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Runs of pixels that cover a circle, and each pixel's weight and offsets."""
    reach = {x: int(math.sqrt((half + 0.4) ** 2 - x * x)) for x in range(-half, half + 1)}
    runs = np.array([(x, y) for x, end in reach.items() for y in range(-end, end + 1, RUN)])
    x, y = np.broadcast_arrays(runs[:, :1], runs[:, 1:] + np.arange(RUN))
    inside = np.hypot(x, y) <= half + 0.4
    window = aligned(np.zeros((len(runs), 3, RUN)))
    window[:] = np.stack([inside, x, y], axis=1)
    flat = [runs @ (stride, 1) for stride in (width, 2 * half + 1 + 2 * RUN)]
    return np.ascontiguousarray(np.column_stack([runs, *flat]), np.intp), window


def _shift_table(
    template: np.ndarray, radius: float, edge_width: float | None, half: int, phases: int
) -> np.ndarray:
    side = 2 * half + 1
    # Two more samples at each end serve the five-point derivative.
    axis = (np.arange(-2, side * phases + 2) - (phases // 2 - 1)) / phases - half
    if edge_width is None:
        sample = interpolation_matrix(axis + len(template) // 2, len(template))
        fine = sample @ (template / template.max()) @ sample.T
    else:
        knots = np.arange(0, 1.5 * half + 3, 0.02)
        profile = disk_profile(knots, radius, edge_width)
        fine = np.interp(np.sqrt(axis[:, None] ** 2 + axis**2), knots, profile)

    def by_position(image: np.ndarray) -> np.ndarray:
        return (8 * (image[1:-3] - image[3:-1]) + image[4:] - image[:-4])[:, 2:-2] * phases / 12

    planes = np.stack([fine[2:-2, 2:-2], by_position(fine), by_position(fine.T).T])
    planes[np.abs(planes) < 1e-7] = 0  # Their products would be denormal, which is slow.
    phased = planes.reshape(3, side, phases, side, phases)[:, :, ::-1, :, ::-1]
    table = np.zeros((phases**2, 3, side, side + 2 * RUN), np.float32)
    table[..., RUN:-RUN] = phased.transpose(2, 4, 0, 1, 3).reshape(-1, 3, side, side)
    return table


def make_grid(model: Model, shadow: np.ndarray | None = None) -> Grid:
    """A grid on which the disk's radius is about two cells.

    `shadow` marks pixels that are left out but do not read zero. They spoil their whole cell.
    """
    # A soft spot is wider in the root of its counts.
    area = np.count_nonzero(model.table[: model.phases**2, 0] > 0.17) / model.phases**2
    radius = max(model.radius, math.sqrt(area / math.pi) - 0.55)
    binning = max(1, int(radius / 2 + 0.65))
    binning -= binning % 2 if binning > 4 else 0
    rows, cols = -(-model.height // binning), -(-model.width // binning)
    good = np.zeros((rows * binning, cols * binning), np.float32)
    good[: model.height, : model.width] = model.good.reshape(model.height, model.width)
    if shadow is not None:
        good[: model.height, : model.width][shadow] = -(binning**2)
    stride = -(-cols // RUN) * RUN + 2 * MARGIN
    share = np.zeros((rows + 2 * MARGIN, stride), np.float32)
    share[MARGIN:-MARGIN, MARGIN : MARGIN + cols] = bin_image(good, binning) / binning**2
    empty = share < 0.4
    holes, donors = nearest_good(empty)
    needed = np.zeros_like(empty)
    needed[MARGIN - REACH : REACH - MARGIN, MARGIN - REACH : MARGIN + cols + REACH] = True
    keep = needed.ravel()[holes]
    floor = model.read_variance + ANSCOMBE / binning**2
    angles = np.arange(_RING_POINTS) * 2 * np.pi / _RING_POINTS
    ring_radius = max(1.15 * radius / binning, 1.7)
    return Grid(
        binning=binning,
        rows=rows,
        cols=cols,
        stride=stride,
        scale=np.where(empty, 0, model.per_count / np.maximum(share, 0.1)).ravel(),
        offset=(floor - model.dark) * binning**2,
        floor=floor,
        holes=holes[keep].astype(np.uint32),
        donors=donors[keep].astype(np.uint32),
        taps=_separable_kernel(radius / binning),
        ring=ring_radius * np.stack([np.cos(angles), np.sin(angles)], axis=1),
    )


def _separable_kernel(radius: float) -> np.ndarray:
    """A disk less the ring round it, as the sum of two outer products. See `Grid.taps`."""
    distance = distances((2 * REACH + 1,) * 2, (REACH, REACH))
    disk = np.clip(radius + 0.5 - distance, 0, 1)
    ring = np.clip(radius + 2.2 - distance, 0, 1) - disk
    values, vectors = np.linalg.eigh(disk / disk.sum() - ring / ring.sum())
    # The two leading terms, weighted so that a level background gives no response.
    order = np.argsort(-np.abs(values))[:2]
    plus, minus = vectors[:, order[0]], vectors[:, order[1]]
    first, second = values[order]
    excess = (first * plus.sum() ** 2 + second * minus.sum() ** 2) / (
        plus.sum() ** 4 + minus.sum() ** 4
    )
    first, second = first - excess * plus.sum() ** 2, second - excess * minus.sum() ** 2
    # The root of a count has a standard deviation of a half.
    norm = 2 / math.hypot(first, second)
    taps = np.stack([plus, plus * first * norm, minus, minus * second * norm])
    return taps[:, REACH:].astype(np.float32, order="C")
