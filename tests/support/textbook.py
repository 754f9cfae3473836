"""The simplest forward models that a microscopist would write, in plain NumPy.

They share nothing with the simulators or with the other helpers, and are crude on purpose: hard
edges, no noise, no background, rings with no beam.
"""

import numpy as np

SQUARE = np.eye(2)
HEXAGONAL = np.array([[1.0, 0.0], [0.5, np.sqrt(0.75)]])
GOLD_Q = np.sqrt([3, 4, 8, 11, 12]) / 4.0782


def turn(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])


def to_detector(rotation=0.0, flip=False):
    """The matrix from scan axes to detector axes."""
    return turn(-rotation)[::-1] if flip else turn(-rotation)


def stretch(ratio, angle):
    """The matrix that makes a circle an ellipse of the same area."""
    return turn(angle) @ np.diag([ratio**0.5, ratio**-0.5]) @ turn(-angle)


def radii(shape, center, distortion=None):
    offsets = np.indices(shape) - np.reshape(center, (2, 1, 1))
    if distortion is not None:
        offsets = np.tensordot(np.linalg.inv(distortion), offsets, 1)
    return np.hypot(*offsets)


def disk(shape, center, radius, edge="linear"):
    """A disk of height 1. `edge` is hard, linear, super(sampled), sigmoid or gauss (a spot)."""
    image, reach = np.zeros(shape), 3 * radius + 2 if edge == "gauss" else radius + 8
    low = np.clip(np.floor(np.subtract(center, reach)), 0, shape).astype(int)
    high = np.clip(np.ceil(np.add(center, reach)), 0, shape).astype(int)
    box, middle = image[low[0] : high[0], low[1] : high[1]], np.subtract(center, low)
    distance = radii(box.shape, middle)
    if edge == "super":
        steps = (np.arange(4) - 1.5) / 4
        shifts = [(x, y) for x in steps for y in steps]
        box[:] = np.mean([radii(box.shape, middle + s) <= radius for s in shifts], axis=0)
    elif edge == "hard":
        box[:] = distance <= radius
    elif edge == "linear":
        box[:] = np.clip(radius + 0.5 - distance, 0, 1)
    elif edge == "sigmoid":
        box[:] = 0.5 - 0.5 * np.tanh(distance - radius)
    else:
        box[:] = np.exp(-0.5 * (distance / radius) ** 2)
    return image


def crystal(shape, center, basis, radius, *, edge="linear", order=2, fall=0.0, direct=1.0):
    """Disks at the integer sums of the rows of `basis`."""
    image = np.zeros(shape)
    for h in range(-order, order + 1):
        for k in range(-order, order + 1):
            height = direct if h == k == 0 else np.exp(-fall * np.hypot(h, k))
            image += height * disk(shape, center + np.array([h, k]) @ basis, radius, edge)
    return image


def deformed(basis, exx=0.0, eyy=0.0, exy=0.0, theta=0.0):
    """Reciprocal vectors (rows) of a crystal that is strained, then turned by `theta` radians."""
    gradient = turn(np.degrees(theta)) @ np.array([[1 + exx, exy], [exy, 1 + eyy]])
    return basis @ np.linalg.inv(gradient)


def rings(shape, center, ring_radii, width, heights=None, distortion=None):
    distance = radii(shape, center, distortion)
    heights = np.ones(len(ring_radii)) if heights is None else heights
    return sum(
        height * np.exp(-0.5 * ((distance - radius) / width) ** 2)
        for radius, height in zip(ring_radii, heights, strict=True)
    )


def scan_of(scan_shape, pattern):
    """Frames from `pattern(row, column)`."""
    rows, columns = scan_shape
    return np.array([[pattern(i, j) for j in range(columns)] for i in range(rows)], np.float32)


def counts(frames, seed=0):
    return np.random.default_rng(seed).poisson(frames).astype(np.uint16)


def bumps(shape, centers, sigma):
    """Gaussian bumps of height 1, and their gradient (2, rows, columns)."""
    offsets = np.indices(shape)[None] - np.reshape(centers, (-1, 2, 1, 1))
    each = np.exp(-0.5 * (offsets**2).sum(axis=1) / sigma**2)
    return each.sum(axis=0), -(offsets * each[:, None]).sum(axis=0) / sigma**2


def shifted_disks(shifts, shape, center, radius, *, edge="linear", rotation=0.0, flip=False):
    """The crude model of phase contrast: a rigid disk moved by `shifts` (2, rows, columns)."""
    moved = np.tensordot(to_detector(rotation, flip), shifts, 1)
    return scan_of(
        shifts.shape[1:], lambda i, j: disk(shape, center + moved[:, i, j], radius, edge)
    )
