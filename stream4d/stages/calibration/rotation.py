"""The rotation and the mirror between detector and scan."""

from dataclasses import dataclass, field, replace

import numpy as np

from stream4d.analysis.calibration import Rotation, rotation_from_shadow
from stream4d.analysis.calibration.half_turn import HalfTurn
from stream4d.analysis.calibration.rotation import HALF_TURN_DOUBT, MIRROR_DOUBT, wrapped_angle
from stream4d.formats.scans import read_reference
from stream4d.model.calibration import Calibration
from stream4d.model.errors import InputError
from stream4d.model.findings import Geometry
from stream4d.stages.calibration.curl import IMAGES, Deflections
from stream4d.stages.scan import Scan

AGREEMENT_DEG = 5.0
"""Rotations closer than this are taken for two measurements of the same one."""
FAINT_DISKS = 0.002
"""The share of the direct beam below which all other disks together leave its centre of mass."""
FROM_CURL, FROM_DEFOCUS = "curl", "defocus"
"""The sources that leave the half turn to be weighed."""


@dataclass(frozen=True)
class Orientation:
    """The best rotation and mirror so far, and what is still open about them.

    Attributes
    ----------
    angle_deg, flip
        Given, measured or guessed. None when there is not even a guess.
    axes_doubt
        Why they are unknown even but for a half turn. Empty when they are known.
    half_turn
        The evidence for this angle against the opposite one.
    shadow, curl, contrast
        What each method measured.
    """

    angle_deg: float | None
    flip: bool | None
    source: str
    axes_doubt: str = ""
    half_turn: HalfTurn = field(default_factory=HalfTurn)
    shadow: Rotation | None = None
    curl: Rotation | None = None
    contrast: Rotation | None = None

    @property
    def is_given(self) -> bool:
        return self.source not in ("none", FROM_CURL, FROM_DEFOCUS)

    @property
    def doubt(self) -> str:
        """Why this is no measurement. Empty when it is one, or was given."""
        if self.is_given:
            return ""
        return self.axes_doubt or (HALF_TURN_DOUBT if self.half_turn.is_open else "")

    def applied_to(self, calibration: Calibration) -> Calibration:
        return replace(calibration, rotation_deg=self.angle_deg, flip=self.flip)

    def stated_in(self, calibration: Calibration) -> Calibration:
        """The calibration with this orientation, unless it is only a guess."""
        return calibration if self.doubt else self.applied_to(calibration)

    def on_this_side(self, other: Rotation) -> float:
        """A method's angle, with the half turn that all the evidence gave."""
        if self.is_given or self.angle_deg is None or other.flip != self.flip:
            return other.angle_deg
        return nearer_half_turn(other.angle_deg, self.angle_deg)

    def weighed(self, evidence: HalfTurn) -> "Orientation":
        """With this evidence, and turned by 180° if it is against an angle that was not given."""
        if self.is_given or evidence.log_odds >= 0:
            return replace(self, half_turn=evidence)
        angle = wrapped_angle((self.angle_deg or 0.0) + 180)
        return replace(self, angle_deg=angle, half_turn=evidence.reversed())


def nearer_half_turn(angle_deg: float, to_deg: float) -> float:
    """The angle, or its opposite if that is nearer to `to_deg`."""
    return wrapped_angle(to_deg + wrapped_angle(2 * (angle_deg - to_deg)) / 2)


def why_not_phase(scan: Scan, beam_is_hidden: bool) -> str:
    """Why the centre of mass cannot be the gradient of a phase. Empty when it may be."""
    if beam_is_hidden:
        return "the direct beam is not seen"
    if scan.setup.survey.specimen.content == "disks" and not _disks_are_faint(scan):
        return "the centre of mass follows the Bragg disks"
    return ""


def deflections(scan: Scan) -> Deflections:
    """Of a scan that has its origin and its ellipse."""
    offsets = [scan[f"com_{axis}"] - scan[f"origin_{axis}"] for axis in "xy"]
    ellipse = scan.calibration.ellipse_correction()
    vectors = np.tensordot(ellipse, np.where(scan.usable, offsets, np.nan), 1)
    images = {name: scan[name] for name in IMAGES if name in scan}
    return Deflections.on_square_grid(vectors, images, scan.calibration)


def choose_orientation(scan: Scan, carried: Calibration, no_phase_reason: str) -> Orientation:
    """As set, else from a shadow image, else from the file, else from the curl."""
    angle, flip = scan.settings.calibration.rotation_deg, scan.settings.calibration.flip
    source = "settings" if angle is not None else "none"
    shadow = _from_shadow(scan, flip)
    candidates = [("file", carried.rotation_deg, carried.flip)]
    if shadow is not None and not shadow.doubt:
        candidates.insert(0, ("shadow image", shadow.angle_deg, shadow.flip))
    for name, its_angle, its_flip in candidates:
        # An angle means nothing with the other handedness.
        if flip is not None and bool(its_flip) != flip:
            continue
        flip = its_flip if flip is None else flip
        if angle is None and its_angle is not None:
            angle, source = its_angle, name
    known = Orientation(angle, flip, source, no_phase_reason, shadow=shadow)
    return known if no_phase_reason else _with_curl(scan, known)


def rotation_doubt(orientation: Orientation) -> str:
    """Why a best guess is no more than that, and how to choose. Empty if it is known, or none."""
    if not orientation.doubt or orientation.angle_deg is None:
        return ""
    angle, flip = orientation.angle_deg, bool(orientation.flip)
    choice = f"{orientation.doubt}. If the best guess is right, set {_settings(angle, flip)}"
    if orientation.axes_doubt:
        return f"{choice}; else give the other calibration.flip"
    other = wrapped_angle(angle + 180)
    return f"{choice}; if it makes dense matter dark, calibration.rotation_deg={other:.1f}"


def warn_of_rotation(scan: Scan, orientation: Orientation) -> None:
    """Of a rotation that is unknown, or that is given and that the phase contrast contradicts."""
    curl = orientation.curl
    if orientation.doubt:
        advice = f"{orientation.doubt}. Set calibration.rotation_deg and calibration.flip"
        scan.warn(
            "the rotation is unknown, so results are in detector axes: "
            + (rotation_doubt(orientation) or advice)
        )
    given = scan.settings.calibration.flip is not None or orientation.is_given
    if not given or curl is None or curl.doubt == MIRROR_DOUBT:
        return
    turn = abs(wrapped_angle(curl.angle_deg - (orientation.angle_deg or 0.0)))
    # Defocus can reverse the skewness, so it takes absorption to contradict a half turn.
    if curl.doubt or curl.half_turn.absorption <= 0:
        turn = min(turn, 180 - turn)
    if curl.flip != bool(orientation.flip) or (orientation.is_given and turn > AGREEMENT_DEG):
        scan.warn(
            f"the phase contrast suggests rotation_deg={curl.angle_deg:.1f} and "
            f"flip={str(curl.flip).lower()}, not the values that were given"
        )


def best_guess(scan: Scan, consequence: str) -> Calibration:
    """The calibration for a stage that needs an orientation. Warns if that is only a guess."""
    calibration, geometry = scan.calibration, scan.findings(Geometry)
    if calibration.rotation_deg is not None:
        return calibration
    angle, flip = geometry.curl_rotation_deg, geometry.curl_flip
    if geometry.focus is not None and geometry.focus.rotation_deg is not None:
        angle, flip = geometry.focus.rotation_deg, bool(geometry.focus.flip)
    if angle is None:
        scan.warn("the rotation is unknown and taken as 0°: set calibration.rotation_deg")
        return calibration
    doubt = geometry.rotation_doubt or "it is ambiguous. Set calibration.rotation_deg"
    scan.warn(f"the rotation is only guessed to be {angle:.1f}°, so {consequence}: {doubt}")
    return replace(calibration, rotation_deg=angle, flip=flip)


def _settings(angle_deg: float, flip: bool) -> str:
    return f"calibration.rotation_deg={angle_deg:.1f} and calibration.flip={str(flip).lower()}"


def _disks_are_faint(scan: Scan) -> bool:
    if scan.peaks is None:
        return False
    # Peaks come brightest first.
    intensity = scan.peaks.data["intensity"]
    brightest = intensity[scan.peaks.offsets[np.flatnonzero(scan.peaks.counts)]]
    return bool(intensity.sum(dtype=float) <= (1 + FAINT_DISKS) * brightest.sum(dtype=float))


def _from_shadow(scan: Scan, flip: bool | None) -> Rotation | None:
    settings = scan.settings.calibration
    if settings.shadow_image is None:
        return None
    try:
        shadow = read_reference(settings.shadow_image, scan.settings, mean=True)
    except InputError as error:
        scan.warn(f"calibration.shadow_image was not used: {error}")
        return None
    if shadow.shape == scan.setup.correction.raw_bad_pixels.shape:
        shadow = np.where(scan.setup.correction.raw_bad_pixels, np.nan, shadow)
    image = np.where(scan.usable, scan["image_bf"], np.nan)
    found = rotation_from_shadow(
        shadow, image, flip=flip, overfocus=settings.shadow_focus == "over"
    )
    if found.doubt:
        scan.warn(f"calibration.shadow_image gave no rotation: {found.doubt}")
    return found


def _with_curl(scan: Scan, known: Orientation) -> Orientation:
    """Measure from the centre of mass what is not yet known."""
    measured = deflections(scan)
    held = free = measured.least_curl()
    if not free.has_contrast:
        return replace(known, axes_doubt=free.doubt)
    if known.angle_deg is not None or known.flip is not None:
        held = measured.least_curl(known.angle_deg, known.flip)
    curl = held if held.has_contrast and not known.is_given else free
    contrast = measured.most_contrast(curl.flip)
    found = replace(known, curl=curl, contrast=contrast, half_turn=held.half_turn)
    if not held.has_contrast:
        return replace(found, axes_doubt=held.doubt)
    doubt = MIRROR_DOUBT if held.doubt == MIRROR_DOUBT else ""
    if known.is_given:
        return found if doubt else replace(found, flip=held.flip)
    return replace(
        found, angle_deg=held.angle_deg, flip=held.flip, source=FROM_CURL, axes_doubt=doubt
    )
