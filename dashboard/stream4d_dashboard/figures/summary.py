"""A scan's single figures, in words."""

import math
from typing import Any

from stream4d_dashboard.figures.markup import length_unit, number
from stream4d_dashboard.scene import Scene

_LEAST_IN_NM = 100.0
"""Å. Resolutions are spoken of in Å, and defoci in nm or µm."""
_LENGTHS = ("defocus", "astigmatism", "coma", "spherical", "resolution", "rms_shift")


def shape_text(scan_shape: tuple[int, int], frame_shape: tuple[int, int] | None = None) -> str:
    positions = "{}×{} positions".format(*scan_shape)
    return positions + (" of {}×{} pixels".format(*frame_shape) if frame_shape else "")


def field_of_view(scan_shape: tuple[int, int], steps: tuple[float, float]) -> str:
    height, width = (count * step for count, step in zip(scan_shape, steps, strict=True))
    unit, per = length_unit(max(height, width))
    return f"{number(height / per)} × {number(width / per)} {unit}"


def length_text(length: float, error: float | None = None) -> str:
    """A length in Å, in the unit that suits it."""
    if not math.isfinite(length):
        return "not measured"
    unit, per = length_unit(abs(length)) if abs(length) >= _LEAST_IN_NM else ("Å", 1.0)
    return f"{with_error(length / per, error and error / per)} {unit}"


def with_error(value: float, error: float | None) -> str:
    """Rounded to the error's first digit, or to its second if the first is 1."""
    if not error or not math.isfinite(error + value):
        return number(value)
    places = max(0, -math.floor(math.log10(abs(error) / 2)))
    return f"{round(value, places) + 0.0:,.{places}f} ± {error:,.{places}f}".replace("-", "−")


def frame_counts(scene: Scene) -> dict[str, Any]:
    """The counts that every scan has, and the others where they are not zero."""
    stats = scene.stats
    always = ("frames_expected", "frames_received", "frames_lost", "messages_rejected")
    rare = ("frames_unrecorded", "frames_repeated", "frames_stray", "frames_surplus")
    counts = {name: stats.get(name) for name in always}
    counts |= {name: stats[name] for name in (*rare, "pixels_excluded") if stats.get(name)}
    if seconds := stats.get("acquisition_seconds"):
        counts["duration"] = f"{number(seconds)} s"
        counts["frames per second"] = round(stats["frames_received"] / seconds)
    return counts


def stage_values(scene: Scene, stage: str) -> dict[str, Any]:
    """A stage's own figures; for the calibration, what it found comes first."""
    values = dict(scene.stages[stage].values)
    if stage in ("ssb", "parallax", "ptycho"):
        return _with_errors(values)
    if stage != "calibration":
        return values
    found = scene.calibration
    steps = dict.fromkeys(found.scan_steps or ())
    known: dict[str, tuple[Any, str]] = {
        "pixel size": (found.q_pixel_size, " Å⁻¹"),
        "scan step": (" × ".join(number(step, 4) for step in steps) or None, " Å"),
        "rotation": (found.rotation_deg, "°"),
        "mirrored": (found.flip, ""),
        "ellipse ratio": (found.ellipse_ratio, ""),
        "ellipse angle": (found.ellipse_angle_deg, "°"),
        "probe radius": (found.probe_radius, " px"),
    }
    facts = {
        name: "unknown" if value is None else number(value, 5 if "ratio" in name else 4) + units
        for name, (value, units) in known.items()
    }
    if "origin_x" in scene.results and "origin_y" in scene.results:
        means = (float(scene.results[f"origin_{axis}"].data.mean()) for axis in "xy")
        facts["origin"] = "({:.2f}, {:.2f}) px".format(*means)
    return facts | values


def _with_errors(values: dict[str, Any]) -> dict[str, Any]:
    for name in ("coma", "spherical"):
        if values.get(name) == 0:  # it was not fitted
            values = {key: value for key, value in values.items() if not key.startswith(name)}
    for name in _LENGTHS:
        if isinstance(values.get(name), float):
            values[name] = length_text(values[name], values.pop(f"{name}_error", None))
    if "rotation_deg" in values:
        error = values.pop("rotation_error_deg", None)
        values["rotation_deg"] = with_error(values["rotation_deg"], error)
    return values
