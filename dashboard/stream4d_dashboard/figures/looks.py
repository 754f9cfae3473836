"""The title and colours of each known result. Any other is shown by its type."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

from stream4d_dashboard.figures.kinds import Colours, Limits

T = TypeVar("T")


@dataclass(frozen=True)
class Look:
    """`units` replace the result's own, after `factor`. `axes` draws x and y on the map.

    An image that is `apart` does not lie over the scan, whatever its type.
    """

    title: str
    colours: Colours | None = None
    units: str | None = None
    factor: float = 1.0
    log: bool | None = None
    axes: bool = False
    limits: Limits | None = None
    apart: bool = False


def _strain(title: str) -> Look:
    return Look(title, "diverging", "%", 100.0, axes=True)


LOOKS = {
    "image_bf": Look("Bright field", "grey"),
    "image_abf": Look("Annular bright field", "grey"),
    "image_adf": Look("Annular dark field", "grey"),
    "image_total": Look("Total", "grey"),
    "com": Look("Centre of mass", "wheel", axes=True),
    "com_x": Look("Centre of mass, x", axes=True),
    "com_y": Look("Centre of mass, y", axes=True),
    "dp_mean": Look("Mean pattern"),
    "dp_max": Look("Maximum pattern"),
    "bvm": Look("Bragg vector map"),
    "probe": Look("Probe", log=False),
    "peaks": Look("Disks per position"),
    "electrons": Look("Electrons per position"),
    "valid": Look("Frames received"),
    "dark": Look("Dark reference", "grey", log=False),
    "gain": Look("Gain reference", "grey", log=False),
    "counting_pixels": Look("Counting histogram", log=True),
    "origin_residual_x": Look("Origin residual, x", "diverging", axes=True),
    "origin_residual_y": Look("Origin residual, y", "diverging", axes=True),
    "origin_x": Look("Origin, x", axes=True),
    "origin_y": Look("Origin, y", axes=True),
    "bvm_calibrated": Look("Calibrated vector map"),
    "radial_profile": Look("Radial profile", log=True),
    "strain_exx": _strain("Strain εxx"),
    "strain_eyy": _strain("Strain εyy"),
    "strain_exy": _strain("Shear εxy"),
    "strain_theta": Look("Lattice rotation θ", "diverging", "°", math.degrees(1), axes=True),
    "strain_error": Look("Strain error, 1σ", units="%", factor=100.0),
    "strain_grains": Look("Grains", "labels"),
    "strain_per_grain": _strain("Per grain"),
    "strain_lattices": Look("Lattices"),
    "amorphous_exx": _strain("Amorphous εxx"),
    "amorphous_eyy": _strain("Amorphous εyy"),
    "amorphous_exy": _strain("Amorphous εxy"),
    "amorphous_dilation": _strain("Dilation"),
    "amorphous_error": Look("Strain error, 1σ", units="%", factor=100.0),
    "class_labels": Look("Classes", "labels"),
    "class_patterns": Look("Class"),
    "class_weights": Look("Weight of class"),
    "class_table": Look("Classes"),
    "phase_labels": Look("Phases", "labels"),
    "halo_labels": Look("Amorphous regions", "labels"),
    "halo_bragg_share": Look("Share of Bragg scattering"),
    "halo_profile": Look("Halo profile", log=True),
    "rdf_g": Look("Pair distribution g(r)"),
    "rdf_reduced": Look("Reduced distribution G(r)"),
    "rdf_structure_factor": Look("Structure factor S(q)"),
    "rdf_intensity": Look("Intensity and its fit", log=True),
    "rdf_shells": Look("Shells"),
    "fem_mean": Look("Normalised variance"),
    "fem_azimuthal": Look("Variance round the ring"),
    "dpc_phase": Look("DPC phase", "heat"),
    "dpc_deflection_x": Look("Deflection, x", "diverging", axes=True),
    "dpc_deflection_y": Look("Deflection, y", "diverging", axes=True),
    "beam_shift": Look("Beam shift", "wheel", axes=True),
    "beam_shift_x": Look("Beam shift, x", "diverging", axes=True),
    "beam_shift_y": Look("Beam shift, y", "diverging", axes=True),
    "preview_sharpness": Look("Sharpness"),
    "preview_drift_x": Look("Drift between passes"),
    "ssb_phase": Look("SSB phase", "heat"),
    "ssb_amplitude": Look("SSB amplitude", "grey"),
    "parallax_phase": Look("Parallax phase", "grey"),
    "parallax_frc": Look("Fourier ring correlation"),
    "ptycho_phase": Look("Ptychographic phase", "grey"),
    "ptycho_amplitude": Look("Ptychographic amplitude", "grey"),
    "ptycho_frc": Look("Fourier ring correlation"),
    "ptycho_probe": Look("Probe mode", "heat", apart=True),
    "ptycho_shift_x": Look("Position shift, x", "diverging", axes=True),
    "ptycho_shift_y": Look("Position shift, y", "diverging", axes=True),
    "ptycho_loss": Look("Misfit of held-out positions"),
    "orientation_ipf_z": Look("IPF along the beam"),
    "orientation_ipf_x": Look("IPF along x", axes=True),
    "orientation_ipf_y": Look("IPF along y", axes=True),
    "orientation_phase": Look("Crystal phase", "labels"),
    "orientation_confidence": Look("Confidence", limits=(0.0, 1.0)),
    "orientation_grains": Look("Grains", "labels"),
    "orientation_boundaries": Look("Boundaries", "heat", "° misorientation"),
    "orientation_twins": Look("Twin boundaries"),
    "orientation_second_phase": Look("Overlapping grain", "labels"),
    "orientation_second_confidence": Look("Overlap's confidence", limits=(0.0, 1.0)),
    "orientation_euler": Look("Euler angle"),
}

MINOR = {
    *("halo_weights", "halo_ellipses", "halo_profile_error", "halo_variances", "class_table"),
    *("orientation_euler", "orientation_second_euler", "orientation_hkl", "orientation_crystals"),
}
"""Working results, which are drawn only when asked for by name."""

TRACES = ("preview_sharpness", "preview_drift_x")
"""A preview's charts, which come first and never wait their turn to be drawn."""

CENTRED = ("bvm_calibrated", "probe")
"""Patterns that have the origin in their middle, not where it is on the detector."""

STAGE_TITLES = {
    "calibration": "Calibration",
    "followed_images": "Descan",
    "strain": "Strain",
    "orientation": "Orientation",
    "classes": "Classes",
    "phases": "Phases",
    "halo": "Halo",
    "amorphous_strain": "Amorphous strain",
    "rdf": "RDF",
    "fem": "FEM",
    "dpc": "DPC",
    "beam_shift": "Beam shift",
    "ssb": "SSB",
    "parallax": "Parallax",
    "ptycho": "Ptycho",
}

SHARED_SCALES = (
    ("strain_exx", "strain_eyy", "strain_exy"),
    ("amorphous_exx", "amorphous_eyy", "amorphous_exy", "amorphous_dilation"),
    ("origin_residual_x", "origin_residual_y"),
    ("dpc_deflection_x", "dpc_deflection_y"),
    ("beam_shift_x", "beam_shift_y"),
    ("ptycho_shift_x", "ptycho_shift_y"),
)
"""Maps that are compared by eye, and so have one colour scale."""

SHARED_CHARTS = {
    "preview_drift_x": {"preview_drift_x": "x, down", "preview_drift_y": "y, right"},
    "fem_mean": {"fem_mean": "mean", "fem_median": "median", "fem_shot": "shot noise"},
    "rdf_intensity": {
        "rdf_intensity": "measured",
        "rdf_background": "background",
        "rdf_atomic": "free atoms",
    },
    "counting_pixels": {"counting_pixels": "pixels", "counting_events": "local maxima"},
}
"""Curves that are drawn together, under the first one's name."""


def look_of(name: str) -> Look:
    if name in LOOKS:
        return LOOKS[name]
    if name.startswith("image_"):
        return Look(f"Detector {name.removeprefix('image_')}", "grey")
    if name.startswith("orientation_poles_"):
        return Look(f"{name.removeprefix('orientation_poles_')} poles", axes=True, apart=True)
    if name.startswith("orientation_key_"):
        return Look(f"Colour key {name.removeprefix('orientation_key_')}", apart=True)
    return Look(spoken(name), "labels" if name.endswith("_labels") else None)


def stage_title(name: str) -> str:
    return STAGE_TITLES.get(name) or spoken(name)


def in_usual_order(stages: Mapping[str, T]) -> dict[str, T]:
    """Related stages side by side, and users' own last, in whatever order they ran."""
    return {name: stages[name] for name in (*STAGE_TITLES, *stages) if name in stages}


def spoken(name: str) -> str:
    """A name as words."""
    first, *rest = name.split("_")
    first = STAGE_TITLES.get(first) or first[:1].upper() + first[1:]
    return " ".join([first, *rest])
