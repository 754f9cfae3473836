"""The detector's geometry: origin, beamstop, ellipse, pixel size, rotation and mirror."""

from stream4d.analysis.calibration.beamstop import Beamstop, find_beamstop
from stream4d.analysis.calibration.origin import (
    direct_beam_origins,
    disk_centers,
    fit_origin,
    friedel_origins,
)
from stream4d.analysis.calibration.pixel_size import (
    PixelSize,
    pixel_size_from_probe,
    pixel_size_from_rings,
    refine_pixel_size,
)
from stream4d.analysis.calibration.rings import Rings, fit_pattern_rings, fit_rings
from stream4d.analysis.calibration.rotation import (
    Rotation,
    rotation_from_contrast,
    rotation_from_curl,
)
from stream4d.analysis.calibration.shadow import rotation_from_points, rotation_from_shadow
from stream4d.analysis.calibration.surface import Surface
from stream4d.analysis.calibration.vector_map import calibrated_vector_map, centered_peaks
from stream4d.analysis.symmetry import Symmetry, find_symmetry_center

__all__ = [
    "Beamstop",
    "PixelSize",
    "Rings",
    "Rotation",
    "Surface",
    "Symmetry",
    "calibrated_vector_map",
    "centered_peaks",
    "direct_beam_origins",
    "disk_centers",
    "find_beamstop",
    "find_symmetry_center",
    "fit_origin",
    "fit_pattern_rings",
    "fit_rings",
    "friedel_origins",
    "pixel_size_from_probe",
    "pixel_size_from_rings",
    "refine_pixel_size",
    "rotation_from_contrast",
    "rotation_from_curl",
    "rotation_from_points",
    "rotation_from_shadow",
]
