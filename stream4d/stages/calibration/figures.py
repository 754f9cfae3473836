"""The calibration stage's `values`: where each value came from, and how good it is."""

from stream4d.model.findings import Geometry
from stream4d.model.record import Figures
from stream4d.stages.calibration.origin import Origin, Shadow
from stream4d.stages.calibration.rotation import Orientation
from stream4d.stages.calibration.scale import Ellipse, PixelSize


def origin_figures(shadow: Shadow, origin: Origin) -> Figures:
    figures: Figures = {
        "beamstop": shadow.source,
        "direct_beam_seen": not shadow.stop.hides_beam,
        "origin_source": origin.source,
    }
    if origin.is_measured:
        figures["origin_scatter_px"] = origin.fit.scatter
    return figures | {
        "origin_confidence": origin.fit.inliers,
        "origin_fit": origin.shape,
        "descan_px": origin.descan_px,
    }


def scale_figures(ellipse: Ellipse, size: PixelSize) -> Figures:
    figures: Figures = {}
    if (rings := ellipse.rings) is not None:
        figures.update(rings_ratio=rings.ratio, rings_ratio_error=rings.ratio_error)
        figures.update(rings_angle_deg=rings.angle_deg, rings_found=rings.radii.size)
    figures["ellipse_source"] = ellipse.source
    if (match := size.standard) is not None:
        figures.update(standard_rings=match.rings, standard_confidence=match.confidence)
        figures["standard_relative_error"] = match.relative_error
    figures["pixel_size_source"] = size.source
    return figures | {f"pixel_size_from_{name}": value for name, value in size.estimates.items()}


def rotation_figures(orientation: Orientation, geometry: Geometry) -> Figures:
    def measured(method: str) -> Figures:
        found = getattr(orientation, method)
        if found is None:
            return {}
        return {
            f"{method}_rotation_deg": found.angle_deg,
            f"{method}_flip": found.flip,
            f"{method}_confidence": found.confidence,
        }

    return {
        "no_phase_reason": geometry.no_phase_reason,
        **measured("shadow"),
        "phase_contrast": geometry.phase_contrast,
        **measured("curl"),
        **measured("contrast"),
        "rotation_source": geometry.rotation_source,
    }
