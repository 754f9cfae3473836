"""A scan's single figures, in words."""

from typing import Any

from stream4d_dashboard.figures.markup import number
from stream4d_dashboard.scene import Scene


def shape_text(scan_shape: tuple[int, int], frame_shape: tuple[int, int] | None = None) -> str:
    positions = "{}×{} positions".format(*scan_shape)
    return positions + (" of {}×{} pixels".format(*frame_shape) if frame_shape else "")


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
    if stage != "calibration":
        return values
    found = scene.calibration
    known = {
        "pixel size": (found.q_pixel_size, " Å⁻¹"),
        "scan step": (found.scan_step, " Å"),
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
