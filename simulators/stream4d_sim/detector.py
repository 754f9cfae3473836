"""The detector model: where the pattern falls, and what the camera makes of its electrons."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from stream4d.model.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Detector:
    """A camera and its flaws. The default is a perfect counter, a little off centre.

    Attributes
    ----------
    origin
        (row, column) of the direct beam at the first position.
    descan
        Pixels by which the origin moves: ((x per row, x per column), (y per row, y per column)).
    ellipse_ratio, ellipse_angle_deg
        Long over short axis of a ring, and the direction of the long axis on the detector.
    rotation_deg, flip
        What takes detector axes to scan axes: swap x and y if `flip`, then rotate.
    beamstop
        Radius in pixels of a stop over the direct beam, held by an arm; 0 for none.
    shot_noise
        False gives the expected counts, best kept in a float `dtype`.
    gain, gain_variation
        Counts per electron (the mean height of a splash), and its relative rms between pixels.
    dark, dark_variation
        The dark level in counts, of either sign, and its rms between pixels.
    streaks
        Rms counts of a fixed dark offset of each (row, column).
    read_noise
        Rms counts.
    hot_pixels
        How many pixels are stuck at the largest count, or 65,535 if that is less.
    splash
        Standard deviation in pixels of the Gaussian that each electron leaves; 0 for none.
    xrays
        Mean number per frame. Each is 20 to 60 times as high as an electron.
    references
        Announce the dark and gain references with the scan.
    dtype
        Of the frames. Integers are rounded and saturate.
    blur, blur_tail, blur_tail_width
        A scintillator's spread of each electron's counts: the standard deviation in pixels of its
        core, and the share and standard deviation of its tail.
    saturation
        Counts at which pixels clip; None for the type's own limit.
    blank_cross, blank_border
        Widths in pixels of a cross through the frame's middle, and of a border, that read zero.
    aperture
        Radius in pixels of the lit circle about the frame's middle; 0 for no aperture.
    cosmic_rays
        Mean number of tracks per frame, 5 to 30 pixels long and 20 to 200 electrons high.
    """

    origin: tuple[float, float] | None = None
    descan: tuple[tuple[float, float], tuple[float, float]] = ((0.0, 0.0), (0.0, 0.0))
    ellipse_ratio: float = 1.0
    ellipse_angle_deg: float = 0.0
    rotation_deg: float = 0.0
    flip: bool = False
    beamstop: float = 0.0
    shot_noise: bool = True
    gain: float = 1.0
    gain_variation: float = 0.0
    dark: float = 0.0
    dark_variation: float = 0.0
    streaks: tuple[float, float] = (0.0, 0.0)
    read_noise: float = 0.0
    hot_pixels: int = 0
    splash: float = 0.0
    xrays: float = 0.0
    references: bool = False
    dtype: DTypeLike = "uint16"
    blur: float = 0.0
    blur_tail: float = 0.0
    blur_tail_width: float = 3.0
    saturation: float | None = None
    blank_cross: int = 0
    blank_border: int = 0
    aperture: float = 0.0
    cosmic_rays: float = 0.0

    def __post_init__(self) -> None:
        sizes = "beamstop gain_variation dark_variation read_noise hot_pixels splash xrays"
        sizes += " blur blur_tail blur_tail_width blank_cross blank_border aperture cosmic_rays"
        for name in sizes.split():
            if not getattr(self, name) >= 0:
                raise InputError(f"the detector's {name} must not be negative")
        if not self.gain > 0:
            raise InputError("the detector's gain must be positive")
        if self.blur_tail > 1:
            raise InputError("the detector's blur_tail is a share, and so at most 1")
        if not self.ellipse_ratio >= 1:
            raise InputError("the detector's ellipse_ratio must be at least 1")
        if np.shape(self.descan) != (2, 2) or np.shape(self.streaks) != (2,):
            raise InputError("the detector's descan is a 2×2 matrix, and its streaks a pair")
        try:
            np.dtype(self.dtype)
        except TypeError:
            raise InputError(f"the detector's dtype {self.dtype!r} is not a NumPy type") from None
        if self.splash and not self.shot_noise:
            raise InputError("splashes are single electrons, so they need shot_noise")

    def first_origin(self, frame_shape: tuple[int, int]) -> np.ndarray:
        """(row, column) of the direct beam at the first position."""
        if self.origin is not None:
            return np.array(self.origin, float)
        off_centre = np.array([1.3, -2.1]) * min(1.0, min(frame_shape) / 64)
        return (np.array(frame_shape) - 1) / 2 + off_centre
