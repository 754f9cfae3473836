"""The stage that retrieves phase and amplitude by direct ptychography."""

from dataclasses import asdict, dataclass, replace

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
from stream4d.analysis.ptychography.reconstruction import reconstruct
from stream4d.finalize.geometry.deflection import dpc_results, oriented_calibration
from stream4d.finalize.geometry.orientation import AGREEMENT_DEG
from stream4d.finalize.scan import Scan, Skip
from stream4d.finalize.stage import Stage, StageOutput
from stream4d.model.calibration import Calibration, wavelength
from stream4d.model.data import RealSlice
from stream4d.model.errors import InputError

CONVERGED_MRAD = 8.0
"""Above this semiangle the diffracted disks of most solids overlap."""
CLEAR_LEAD = 1.2
"""How much more of the signal one orientation must explain than another, to be preferred."""


class SsbStage(Stage):
    """Fits the focus on part of the scan, then reads the whole bright field."""

    name = "ssb"
    needs = ("calibration",)
    makes = ("ssb_phase", "ssb_amplitude")

    def run(self, scan: Scan) -> StageOutput:
        optics = _optics(scan)
        _check_applies(scan, optics)
        field = _bright_field(scan, optics.radius)
        focus = _Focus(scan, field, optics)
        image = reconstruct(
            field,
            focus.calibration.detector_to_scan(),
            step=optics.step,
            wavelength=optics.wavelength,
            aberrations=focus.fit.aberrations,
            method=scan.settings.ssb.method,
            regularization=scan.settings.ssb.regularization,
            threads=scan.threads,
            progress=scan.heartbeat,
        )
        phase = image.phase * focus.settle_sign(image.phase)
        results = {
            "ssb_phase": RealSlice(phase, "rad"),
            "ssb_amplitude": RealSlice(image.amplitude),
        }
        calibration = focus.report()
        if calibration is not None and "dpc_phase" in scan:
            results |= dpc_results(scan, calibration)
        aberrations = asdict(focus.fit.aberrations)
        values = {
            "defocus": aberrations["defocus"],
            "astigmatism": aberrations["astigmatism"],
            "astigmatism_angle_deg": aberrations["astigmatism_angle_deg"],
            "defocus_source": "fitted" if scan.settings.beam.defocus is None else "settings",
            "significance": focus.fit.significance,
            "binning": image.binning,
            "passes": image.passes,
        }
        return StageOutput(results, values, calibration)


@dataclass(frozen=True)
class _Optics:
    """Å, Å, Å⁻¹ per pixel, and pixels."""

    wavelength: float
    step: float
    pixel_size: float
    radius: float

    @property
    def aperture(self) -> float:
        return self.radius * self.pixel_size


def _optics(scan: Scan) -> _Optics:
    beam, known = scan.settings.beam, scan.calibration
    step, size, radius = known.scan_step, known.q_pixel_size, known.probe_radius
    if min(scan.usable.shape) < 2 or scan.usable.sum() < 4:
        raise Skip("ptychography needs at least 2×2 positions: check scan.shape")
    if radius is None or radius < 1.5:
        raise Skip("no bright-field disk was seen: set probe.radius")
    length = None if beam.voltage_kv is None else wavelength(beam.voltage_kv)
    if length is None and beam.semiangle_mrad is not None and size is not None:
        length = beam.semiangle_mrad * 1e-3 / (radius * size)
    if length is None or step is None or size is None:
        missing = {
            "beam.voltage_kv": length,
            "beam.semiangle_mrad": size or beam.semiangle_mrad,
            "scan.step": step,
        }
        names = ", ".join(name for name, value in missing.items() if value is None)
        raise Skip(f"the optics are not fully known: set {names}")
    return _Optics(length, step, size, radius)


def _check_applies(scan: Scan, optics: _Optics) -> None:
    geometry = scan.stages["calibration"].values
    obstacle = geometry["no_phase_reason"]
    converged = optics.aperture * optics.wavelength * 1e3 >= CONVERGED_MRAD
    probe = 1.22 / optics.aperture
    probe += 2 * optics.aperture * optics.wavelength * abs(scan.settings.beam.defocus or 0.0)
    if not (obstacle or geometry["phase_contrast"] or (converged and optics.step <= probe)):
        obstacle = "the scan shows no phase contrast and is not at atomic resolution"
    if obstacle and not scan.requested:
        raise Skip(f'{obstacle}: set analyses=["ssb"] to reconstruct it all the same')
    if obstacle:
        scan.warn(f"{obstacle}, so the image may not be a true phase")
    finest = 1 / (4 * optics.aperture)
    if optics.step > finest:
        scan.warn(
            f"the scan is undersampled: a step of {optics.step:.3g} Å is coarser than "
            f"λ/4α = {finest:.3g} Å, so fine detail is lost or aliased"
        )


def _bright_field(scan: Scan, radius: float) -> BrightField:
    origins = np.array([scan["origin_x"], scan["origin_y"]])
    ellipse = scan.calibration.ellipse_correction()
    hidden = scan.setup.bad_pixels | scan["beamstop"]
    field = BrightField(scan.map_frames, scan.usable, origins, radius, ellipse, hidden)
    try:
        field.pixels(max(int(radius / 10), 1))
    except InputError as error:
        raise Skip(f"{error}: check detector.crop and probe.radius") from None
    return field


class _Focus:
    """The aberrations, and the detector's orientation where defocus hid it from the curl.

    Defocus weakens the centre of mass and can reverse its contrast. A half turn of the detector
    with the opposite defocus gives the same data as the opposite phase, so that the tie has to be
    broken again on the corrected image.
    """

    def __init__(self, scan: Scan, field: BrightField, optics: _Optics) -> None:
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
        if not self.sign_is_open or self.fit.significance < MIN_SIGNIFICANCE:
            return 1
        skew = skewness(phase)
        if not self._defocused(self.fit) or abs(skew) < 0.3:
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
        before = scan.calibration
        if self.revised and before.rotation_deg is not None:
            same_hand = bool(before.flip) == bool(self.calibration.flip)
            if same_hand and _turn_between(before, self.calibration) < AGREEMENT_DEG:
                return self.calibration
        if self.revised and not self.sign_is_open and self.axes_known:
            scan.warn(
                f"defocus hid the rotation from the centre of mass: it is {angle:.1f}°, with "
                f"flip={str(bool(self.calibration.flip)).lower()}, which any DPC image now uses"
            )
            return self.calibration
        if scan.calibration.rotation_deg is None:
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


def _half_turn(calibration: Calibration) -> Calibration:
    return replace(calibration, rotation_deg=wrapped_angle((calibration.rotation_deg or 0) + 180))
