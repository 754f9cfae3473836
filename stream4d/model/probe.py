"""The direct beam, as it falls on the detector."""

from dataclasses import dataclass

import numpy as np

from stream4d.model.noise import Noise


@dataclass(frozen=True, eq=False)
class Beam:
    """What a sample of frames shows of the beam. Fields are numbers, tuples, text, arrays or None.

    Attributes
    ----------
    origin
        (row, column) of the direct beam; the frame's centre when nothing shows where it is.
    radius
        Pixels, or None when no disk or spot was seen. A radius is that of a real probe.
    template
        The probe over vacuum: float32 with unit sum, square with an odd side, centred on its
        middle pixel. None when `radius` is.
    source
        Where the template came from.
    no_disks_reason
        Why disks are not searched for, and the setting that changes it. Empty when they are.
    edge_width
        Pixels: the standard deviation of the edge's blur when the template is a plain disk.
        None when it is an image.
    direct_visible
        Whether the direct beam itself was seen at the origin.
    gain, dark_level, read_variance, blur, blur_tail
        The camera's `Noise`. `dark_level` is the offset that is left in corrected frames.
    excess_variance
        How much more the disk filter scatters between neighbouring positions than that predicts.
    clip_level
        The value at which the camera clips any disk, if it was seen to.
    saturation, saturated_radius
        The value at which the direct beam is clipped and the radius of its flat top, when that
        is wider than the template. Else None.
    """

    origin: tuple[float, float]
    radius: float | None = None
    template: np.ndarray | None = None
    source: str = "none"
    no_disks_reason: str = ""
    warnings: tuple[str, ...] = ()
    edge_width: float | None = None
    direct_visible: bool = True
    gain: float = 1.0
    dark_level: float = 0.0
    read_variance: float = 0.0
    saturation: float | None = None
    saturated_radius: float | None = None
    blur: float = 0.0
    blur_tail: float = 0.0
    excess_variance: float = 1.0
    clip_level: float | None = None

    @property
    def noise(self) -> Noise:
        return Noise(self.gain, self.dark_level, self.read_variance, self.blur, self.blur_tail)

    def disk_noise(self, radius: float) -> Noise:
        """The unblurred noise by which disks of this radius are judged."""
        return self.noise.for_disks(radius).of_mean(1 / self.excess_variance)
