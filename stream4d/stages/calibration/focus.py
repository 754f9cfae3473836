"""The focus, and what it shows of the detector's orientation.

Defocus weakens the centre of mass and can reverse its contrast, which misleads the curl. A half
turn of the detector with the opposite defocus gives the same data as the opposite phase, so the
half turn has to be settled again on the corrected image.
"""

from dataclasses import asdict, replace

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
from stream4d.model.findings import Focus, Geometry
from stream4d.model.settings import Settings
from stream4d.stages.calibration.optics import Optics, corrected_image
from stream4d.stages.calibration.rotation import orientations_agree, turn_between, with_best_guess
from stream4d.stages.scan import Scan

CLEAR_LEAD = 1.2
"""How much more of the signal one orientation must explain than another, to be preferred."""
CLEAR_SKEWNESS = 0.3
"""A phase less skewed than this does not show whether its atoms are bright or dark."""
FROM_DEFOCUS = "defocus"
"""The `rotation_source` of a rotation that the focus fit found or refined."""


def fit_focus(scan: Scan, geometry: Geometry, field: BrightField, optics: Optics) -> Focus:
    """The aberrations that are not given, and the orientation unless that is given."""
    search = _FocusSearch(scan, geometry, field, optics)
    search.run()
    settles = search.settles_rotation()
    return Focus(
        **asdict(search.fit.aberrations),
        significance=search.fit.significance,
        rotation_deg=search.calibration.rotation_deg,
        flip=search.calibration.flip,
        settles_rotation=settles,
        inputs=focus_inputs(
            scan.settings, optics, search.calibration if settles else scan.calibration
        ),
    )


def focus_inputs(
    settings: Settings, optics: Optics, calibration: Calibration
) -> dict[str, float | bool | None]:
    """What the fit depends on, and a rerun or a user's stage may change after it."""
    return {
        **asdict(calibration),
        "wavelength": optics.wavelength,
        "defocus": settings.beam.defocus,
        "astigmatism": settings.ssb.astigmatism,
        "astigmatism_angle_deg": settings.ssb.astigmatism_angle_deg,
    }


def atom_sign(phase: np.ndarray) -> int:
    """1 if the atoms are bright, −1 if they are dark, and 0 if the phase does not show it."""
    skew = skewness(phase)
    return 0 if abs(skew) < CLEAR_SKEWNESS else 1 if skew > 0 else -1


class _FocusSearch:
    """The best orientation and fit so far, and what is still open about the orientation."""

    def __init__(self, scan: Scan, geometry: Geometry, field: BrightField, optics: Optics) -> None:
        self.scan, self.field, self.optics = scan, field, optics
        self.calibration = with_best_guess(scan.calibration, geometry)
        deflection = np.hypot(scan["com_x"] - scan["origin_x"], scan["com_y"] - scan["origin_y"])
        self.sample = FocusSample(
            field,
            liveliest_region(np.where(scan.usable, deflection + 1e-9, 0)),
            pixel_size=optics.pixel_size,
            step=optics.step,
            wavelength=optics.wavelength,
        )
        self.fit = self._fitted(self.calibration)
        given = scan.settings.calibration.rotation_deg is not None
        source = "settings" if given else geometry.rotation_source
        self.axes_known = source != "none"
        self.sign_is_open = (
            source in ("none", "curl", FROM_DEFOCUS) and len(self.sample.frequencies) > 0
        )
        self.revised = False

    def run(self) -> None:
        if not self.sign_is_open:
            return
        if not self.axes_known or self._defocused(self.fit):
            self._try_parallax()
        if self.scan.settings.beam.defocus:
            self._try_half_turn()
            # Dark atoms mean that the given defocus has the wrong sign, so it settles nothing.
            if self.revised and self._atom_sign() < 0:
                self.revised = False
        elif self._defocused(self.fit):
            self._make_atoms_bright()

    def settles_rotation(self) -> bool:
        """Whether the orientation refines the calibration's, or is sure enough to replace it."""
        before = self.scan.calibration
        refines = before.rotation_deg is not None and orientations_agree(before, self.calibration)
        return self.revised and (refines or (self.axes_known and not self.sign_is_open))

    def _atom_sign(self) -> int:
        if self.fit.significance < MIN_SIGNIFICANCE:
            return 0
        aberrations = self.fit.aberrations
        image = corrected_image(self.scan, self.field, self.optics, self.calibration, aberrations)
        return atom_sign(image.phase)

    def _make_atoms_bright(self) -> None:
        sign = self._atom_sign()
        self.sign_is_open = sign == 0
        if sign < 0:
            opposite = Aberrations.from_matrix(-self.fit.aberrations.matrix())
            self._adopt(_half_turn(self.calibration), replace(self.fit, aberrations=opposite))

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
        if turn_between(turned, self.calibration) > 90:
            turned = _half_turn(turned)
        if self.axes_known:
            # The shifts are the more precise, but may only refine what the curl was sure of.
            if orientations_agree(turned, self.calibration):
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


def _half_turn(calibration: Calibration) -> Calibration:
    return replace(calibration, rotation_deg=wrapped_angle((calibration.rotation_deg or 0) + 180))
