"""The focus for ptychography, and what it shows of the detector's orientation."""

from dataclasses import dataclass, replace

import numpy as np

from stream4d.analysis.calibration.rotation import skewness, wrapped_angle
from stream4d.analysis.ptychography.aberrations import (
    MIN_SIGNIFICANCE,
    AberrationFit,
    Aberrations,
    FocusSample,
    liveliest_region,
)
from stream4d.analysis.ptychography.bright_field import BrightField
from stream4d.model.calibration import Calibration
from stream4d.stages.calibration.rotation import AGREEMENT_DEG
from stream4d.stages.phase.deflection import oriented_calibration
from stream4d.stages.scan import Scan

CLEAR_LEAD = 1.2
"""How much more of the signal one orientation must explain than another, to be preferred."""


@dataclass(frozen=True)
class Optics:
    """Wavelength and step in Å, pixel size in Å⁻¹, and the disk's radius in pixels."""

    wavelength: float
    step: float
    pixel_size: float
    radius: float

    @property
    def aperture(self) -> float:
        return self.radius * self.pixel_size


class Focus:
    """The aberrations, and the detector's orientation where defocus hid it from the curl.

    Defocus weakens the centre of mass and can reverse its contrast. A half turn of the detector
    with the opposite defocus gives the same data as the opposite phase, so that the tie has to be
    broken again on the corrected image.
    """

    def __init__(self, scan: Scan, field: BrightField, optics: Optics) -> None:
        self.scan, self.calibration = scan, oriented_calibration(scan)
        deflection = np.hypot(scan["com_x"] - scan["origin_x"], scan["com_y"] - scan["origin_y"])
        self.sample = FocusSample(
            field,
            liveliest_region(np.where(scan.usable, deflection + 1e-9, 0)),
            pixel_size=optics.pixel_size,
            step=optics.step,
            wavelength=optics.wavelength,
        )
        self.fit = self._fitted(self.calibration)
        source = scan.stages["calibration"].values["rotation_source"]
        self.axes_known = source != "none"
        self.sign_is_open = source in ("none", "curl") and len(self.sample.frequencies) > 0
        self.revised = False
        if self.sign_is_open and (not self.axes_known or self._defocused(self.fit)):
            self._try_parallax()
        if self.sign_is_open and scan.settings.beam.defocus:
            self._try_half_turn()

    def settle_sign(self, phase: np.ndarray) -> int:
        """−1 if the detector must take a half turn to make the atoms positive, else 1."""
        skew = skewness(phase)
        if self.fit.significance < MIN_SIGNIFICANCE or abs(skew) < 0.3:
            return 1
        if self.scan.settings.beam.defocus:
            if skew < 0:
                self.revised = False
                self.scan.warn(
                    "the atoms are dark: check that beam.defocus is positive for underfocus"
                )
            return 1
        if not (self.sign_is_open and self._defocused(self.fit)):
            return 1
        self.sign_is_open = False
        if skew > 0:
            return 1
        opposite = Aberrations.from_matrix(-self.fit.aberrations.matrix())
        self._adopt(_half_turn(self.calibration), replace(self.fit, aberrations=opposite))
        return -1

    def report(self) -> Calibration | None:
        """Warn of what is in doubt. Returns the calibration if it is better than the scan's."""
        scan, angle = self.scan, self.calibration.rotation_deg or 0.0
        if self.fit.significance < MIN_SIGNIFICANCE and scan.settings.beam.defocus is None:
            scan.warn(
                "there is too little signal to fit the focus, which is taken as 0: set beam.defocus"
            )
        known = scan.calibration.rotation_deg is not None
        if self.revised and known and _agree(scan.calibration, self.calibration):
            return self.calibration
        if self.revised and not self.sign_is_open and self.axes_known:
            scan.warn(
                f"defocus hid the rotation from the centre of mass: it is {angle:.1f}°, with "
                f"flip={str(bool(self.calibration.flip)).lower()}, which any DPC image now uses"
            )
            return self.calibration
        if not known:
            scan.warn(
                f"the rotation is uncertain and taken as {angle:.1f}°: "
                "set calibration.rotation_deg and calibration.flip"
            )
        return None

    def _fitted(self, calibration: Calibration) -> AberrationFit:
        given = self.scan.settings.ssb
        twofold = None
        if given.astigmatism is not None:
            twofold = given.astigmatism, given.astigmatism_angle_deg
        return self.sample.fit(
            calibration.detector_to_scan(),
            defocus=self.scan.settings.beam.defocus,
            astigmatism=twofold,
        )

    def _defocused(self, fit: AberrationFit) -> bool:
        return fit.aberrations.largest > 1.5 * self.sample.depth_of_focus

    def _adopt(self, calibration: Calibration, fit: AberrationFit) -> None:
        self.calibration, self.fit, self.revised = calibration, fit, True

    def _try_parallax(self) -> None:
        plain = replace(self.calibration, rotation_deg=0.0, flip=False)
        axes = self.sample.parallax_axes(plain.detector_to_scan())
        flip = bool(np.linalg.det(axes) < 0)
        if self.scan.settings.calibration.flip not in (None, flip):
            return
        x, y = axes[:, int(flip)]
        turned = replace(plain, rotation_deg=float(np.degrees(np.arctan2(y, x))), flip=flip)
        if _turn_between(turned, self.calibration) > 90:
            turned = _half_turn(turned)
        if self.axes_known:
            # The shifts are the more precise, but may only refine what the curl was sure of.
            if _agree(turned, self.calibration):
                self._adopt(turned, self.fit)
            return
        fit = self.sample.fit(turned.detector_to_scan())
        in_focus = self.sample.fit(turned.detector_to_scan(), defocus=0.0, astigmatism=(0.0, 0.0))
        needed = max(in_focus.significance, 0.0) + 2 * MIN_SIGNIFICANCE
        as_good = fit.significance > max(self.fit.significance / CLEAR_LEAD, needed)
        found = fit.aberrations
        if as_good and self._defocused(fit) and found.astigmatism < 0.7 * abs(found.defocus):
            self._adopt(turned, self._fitted(turned))
            self.axes_known = True

    def _try_half_turn(self) -> None:
        """A given defocus fits only one of the two orientations."""
        turned = _half_turn(self.calibration)
        fit = self._fitted(turned)
        weaker, stronger = sorted((fit.significance, self.fit.significance))
        if stronger > max(CLEAR_LEAD * weaker, MIN_SIGNIFICANCE):
            self.sign_is_open = False
            if fit.significance == stronger:
                self._adopt(turned, fit)


def _turn_between(first: Calibration, second: Calibration) -> float:
    return abs(wrapped_angle((first.rotation_deg or 0.0) - (second.rotation_deg or 0.0)))


def _agree(first: Calibration, second: Calibration) -> bool:
    return bool(first.flip) == bool(second.flip) and _turn_between(first, second) < AGREEMENT_DEG


def _half_turn(calibration: Calibration) -> Calibration:
    return replace(calibration, rotation_deg=wrapped_angle((calibration.rotation_deg or 0) + 180))
