"""The rotation that the centre of mass shows, for the calibration and the live view alike."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stream4d.analysis.calibration import Rotation, rotation_from_contrast, rotation_from_curl
from stream4d.analysis.calibration.half_turn import absorption_odds
from stream4d.model.calibration import Calibration

IMAGES = ("image_total", "image_adf")
"""The virtual images that show absorption."""


@dataclass(frozen=True, eq=False)
class Deflections:
    """The centre of mass less the origin, in detector axes with the ellipse undone.

    Attributes
    ----------
    vectors
        (2, rows, columns), NaN where unusable.
    images
        Those of `IMAGES` that there are, by name.
    """

    vectors: np.ndarray
    images: Mapping[str, np.ndarray]

    @classmethod
    def on_square_grid(
        cls, vectors: np.ndarray, images: Mapping[str, np.ndarray], calibration: Calibration
    ) -> "Deflections":
        """From maps over the scan. Derivatives need the same step along both axes."""
        steps = np.array(calibration.scan_steps or (1.0, 1.0))
        if steps[0] == steps[1]:
            return cls(vectors, images)
        axis, stride = int(steps.argmin()) - 2, steps.max() / steps.min()
        places = np.arange(0, vectors.shape[axis] - 1 + 1e-6, stride)
        before, after = np.floor(places + 1e-6).astype(int), np.ceil(places - 1e-6).astype(int)
        share = (places - before)[:, None] if axis == -2 else places - before

        def thinned(values: np.ndarray) -> np.ndarray:
            return np.asarray(
                (1 - share) * values.take(before, axis) + share * values.take(after, axis)
            )

        return cls(thinned(vectors), {name: thinned(image) for name, image in images.items()})

    def least_curl(self, angle_deg: float | None = None, flip: bool | None = None) -> Rotation:
        """With the given angle or mirror held."""
        return rotation_from_curl(*self.vectors, flip=flip, angle_deg=angle_deg, **self._fields())

    def most_contrast(self, flip: bool) -> Rotation:
        return rotation_from_contrast(*self.vectors, flip=flip)

    def absorption(self, angle_deg: float, flip: bool) -> float:
        """The log odds that absorption gives this orientation over the opposite one."""
        x, y = self.vectors[::-1] if flip else self.vectors
        return absorption_odds((x + 1j * y) * np.exp(1j * np.radians(angle_deg)), **self._fields())

    def _fields(self) -> dict[str, np.ndarray]:
        if not set(IMAGES) <= set(self.images):
            return {}
        total, dark = (np.where(np.isnan(self.vectors[0]), np.nan, self.images[n]) for n in IMAGES)
        # Unlike `image_bf`, all that is inside the dark field holds an oval or moving disk too.
        return {"bright_field": total - dark, "dark_field": dark}
