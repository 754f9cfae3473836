"""Virtual detectors on the pattern: how they are drawn, and how a drag changes them."""

import math
from typing import Any

import numpy as np
from markupsafe import Markup

from stream4d.model.setup import Setup
from stream4d_dashboard.figures.crystals import miller
from stream4d_dashboard.figures.kinds import Window
from stream4d_dashboard.figures.markup import NOTHING, html, join

Shape = dict[str, Any]
"""A detector's settings, with its centre filled in."""
Point = tuple[float, float]

KINDS = ("circle", "annulus", "segment", "rectangle")
_RADII: tuple[str, ...] = ("outer", "inner", "radius")
_LEAST, _LARGEST = 0.5, 1e5
_MOST_DISKS, _MOST_INDICES = 2000, 200


def new_shape(kind: str, setup: Setup) -> Shape:
    """A detector of a handy size for this beam."""
    reach = min(setup.frame_shape) / 2
    radius = max(setup.beam.radius or 0, reach / 10, 1)
    inner = round(min(2 * radius, reach / 2), 1)
    ring = {"inner": inner, "outer": round(inner + max(reach / 3, 1), 1)}
    sizes: dict[str, Shape] = {
        "circle": {"radius": round(1.2 * radius, 1)},
        "annulus": ring,
        "segment": ring | {"start_deg": 45.0, "end_deg": 135.0},
        "rectangle": {"size": [round(2.4 * radius, 1)] * 2},
    }
    return {"shape": kind, "center": list(setup.beam.origin), **sizes[kind]}


def dragged(shape: Shape, grip: str, start: Point, end: Point) -> Shape:
    """The detector once that grip has been taken from one (row, column) to another."""
    center = np.array(shape["center"])
    offset = np.subtract(end, center)
    distance = round(max(float(np.hypot(*offset)), _LEAST), 1)
    if grip == "center":
        return shape | {"center": (center + np.subtract(end, start)).round(2).tolist()}
    if grip == "size":
        return shape | {"size": np.maximum(2 * np.abs(offset), 1).round(1).tolist()}
    if grip == "inner":
        return shape | {"inner": max(0.0, min(distance, shape["outer"] - _LEAST))}
    if grip == "outer":
        return shape | {"outer": max(distance, shape["inner"] + _LEAST)}
    if grip == "radius":
        return shape | {"radius": distance}
    return shape | {grip: float(round(math.degrees(math.atan2(offset[1], offset[0]))))}


def as_setting(shape: Shape, origin: Point) -> Shape:
    """A detector left on the origin keeps following it."""
    on_origin = math.dist(shape["center"], origin) < _LEAST
    return shape | {"center": None} if on_origin else shape


def layer(window: Window, *parts: Markup) -> Markup:
    """Drawings over a picture, in its own (row, column) with pixel centres at integers."""
    top, bottom, left, right = window
    template = '<svg class="over" viewBox="{} {} {} {}" preserveAspectRatio="none">{}</svg>'
    return html(template, left - 0.5, top - 0.5, right - left, bottom - top, join(parts))


def draw_disks(peaks: np.ndarray | None, radius: float) -> Markup:
    if peaks is None:
        return NOTHING
    places = zip(*(peaks[axis][:_MOST_DISKS].tolist() for axis in ("qx", "qy")), strict=True)
    path = "".join(_circle(place, radius) for place in places)
    return html('<path class="disks" data-count="{}" d="{}"/>', len(peaks), path)


def draw_indices(spots: np.ndarray, radius: float, window: Window) -> Markup:
    """A cross where the lattice puts each reflection, and its hkl above it."""
    size = max(window[1] - window[0], window[3] - window[2]) / 42
    template = (
        '<g class="hkl {}"><path d="M{}m-{arm} 0h{width}m-{arm} -{arm}v{width}"/>'
        '<text x="{:.2f}" y="{:.2f}" font-size="{size}">{}</text></g>'
    )
    for name, length in {"{arm}": size / 4, "{width}": size / 2, "{size}": size}.items():
        template = template.replace(name, f"{length:.3f}")
    return join(
        html(
            template,
            "second" * int(spot["grain"] > 0),
            _at((spot["qx"], spot["qy"])),
            *(float(spot["qy"]), float(spot["qx"]) - radius - size / 5),
            miller(spot, "hkl"),
        )
        for spot in spots[:_MOST_INDICES]
    )


def draw_region(region: Window, window: Window, style: str) -> Markup:
    """A box about some positions; about a single one, cross hairs that can be seen at any zoom."""
    top, bottom, left, right = region
    path = f"M{left - 0.5} {top - 0.5}H{right - 0.5}V{bottom - 0.5}H{left - 0.5}Z"
    if (bottom - top) * (right - left) == 1:
        arm = max(window[1] - window[0], window[3] - window[2]) / 40
        for sign in (1, -1):
            gap, length = sign * (0.5 + arm / 4), sign * arm
            path += f"M{left + gap:.2f} {top}h{length:.2f}M{left} {top + gap:.2f}v{length:.2f}"
    return html('<path class="shade" d="{0}"/><path class="{1}" d="{0}"/>', path, style)


def draw_origin(origin: Point, window: Window) -> Markup:
    arm = max(window[1] - window[0], window[3] - window[2]) / 30
    path = "M{}L{}M{}L{}".format(*(_at(_polar(origin, arm, angle)) for angle in (0, 180, 90, 270)))
    return html('<path class="shade" d="{0}"/><path class="origin" d="{0}"/>', path)


def draw_detector(shape: Shape | None, window: Window) -> Markup:
    """Its body moves it; its edges and their knobs resize it."""
    if not shape or shape["shape"] not in KINDS:
        return NOTHING
    center = shape["center"]
    knob = max(window[1] - window[0], window[3] - window[2]) / 110
    body, edges = _outline(shape)
    parts = [html('<path class="body" data-grip="center" d="{}"/>', body)]
    template = (
        '<g data-grip="{0}"><path class="reach" d="{1}"/><path class="edge" d="{1}"/>'
        '<circle cx="{3:.2f}" cy="{2:.2f}" r="{4:.3f}"/></g>'
    )
    parts += [html(template, grip, path, *at, knob) for grip, (path, at) in edges.items()]
    tips = [_at(_polar(center, knob, angle)) for angle in (0, 180, 90, 270)]
    cross = "M{}L{}M{}L{}".format(*tips)
    parts.append(
        html(
            '<g data-grip="center"><path class="reach" d="{0}"/><path class="edge" d="{0}"/></g>',
            cross,
        )
    )
    return html('<g class="detector">{}</g>', join(parts))


def _outline(shape: Shape) -> tuple[str, dict[str, tuple[str, Point]]]:
    """The body's path, and each edge's path and knob."""
    center = shape["center"]
    if shape["shape"] == "rectangle":
        rows, cols = shape["size"]
        corner = center[0] + rows / 2, center[1] + cols / 2
        box = f"M{_at(corner)}h{-cols}v{-rows}h{cols}Z"
        return box, {"size": (box, corner)}
    radii = {grip: min(shape[grip], _LARGEST) for grip in _RADII if grip in shape}
    span = (shape["end_deg"] - shape["start_deg"]) % 360 if "end_deg" in shape else 0
    if not span:
        edges = {grip: (_circle(center, r), _polar(center, r, 135)) for grip, r in radii.items()}
        return "".join(path for path, _ in edges.values()), edges
    first, large = shape["start_deg"], int(span > 180)
    edges = {}
    for grip, r in radii.items():
        ends = _at(_polar(center, r, first)), _at(_polar(center, r, first + span))
        edges[grip] = (
            f"M{ends[0]}A{r} {r} 0 {large} 0 {ends[1]}",
            _polar(center, r, first + span / 2),
        )
    body = "".join(f"{path}L{_at(center)}Z" for path, _ in edges.values())
    for grip in ("start_deg", "end_deg"):
        near, far = (_polar(center, r, shape[grip]) for r in radii.values())
        edges[grip] = (
            f"M{_at(near)}L{_at(far)}",
            _polar(center, sum(radii.values()) / 2, shape[grip]),
        )
    return body, edges


def _polar(center: Point, radius: float, angle_deg: float) -> Point:
    angle = math.radians(angle_deg)
    return center[0] + radius * math.cos(angle), center[1] + radius * math.sin(angle)


def _at(point: Point) -> str:
    return f"{point[1]:.2f} {point[0]:.2f}"


def _circle(center: Point, radius: float) -> str:
    half = f"a{radius:.2f} {radius:.2f} 0 1 0 "
    return (
        f"M{_at((center[0], center[1] - radius))}{half}{2 * radius:.2f} 0{half}{-2 * radius:.2f} 0"
    )
