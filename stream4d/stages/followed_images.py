"""Virtual images whose detectors move with the fitted origin."""

from dataclasses import replace

import numpy as np

from stream4d.analysis.detectors import centered_detectors, moving_image
from stream4d.model.batch import Batch
from stream4d.stages.scan import Scan, Skip
from stream4d.stages.stage import Stage, StageOutput


class FollowedImages(Stage):
    """Replaces the live images of the detectors that sit on the origin."""

    name = "followed_images"
    needs = ("calibration",)
    replaces = ("images",)

    def run(self, scan: Scan) -> StageOutput:
        origins = np.stack([scan["origin_x"], scan["origin_y"]], axis=-1).reshape(-1, 2)
        offsets = origins[scan.usable.ravel()] - scan.setup.beam.origin
        shift = float(np.hypot(*offsets.T).max(initial=0))
        _check_wanted(scan, shift)
        detectors = centered_detectors(scan.setup)
        if not detectors:
            raise Skip("every detector is fixed: leave out `center` to let one follow the origin")

        def measure(batch: Batch) -> tuple[np.ndarray, list[np.ndarray]]:
            centers = origins[batch.positions]
            sums = [moving_image(batch.frames, shape, centers) for shape in detectors.values()]
            return batch.positions, sums

        # Positions that are not read again, blank or missing, keep their live values.
        images = {f"image_{name}": scan[f"image_{name}"].copy() for name in detectors}
        for positions, sums in scan.map_frames(measure):
            for image, values in zip(images.values(), sums, strict=True):
                image.flat[positions] = values
        results = {name: replace(scan.results[name], data=image) for name, image in images.items()}
        return StageOutput(results, {"largest_shift_px": shift})


def _check_wanted(scan: Scan, shift: float) -> None:
    follow = scan.settings.calibration.follow_origin
    if follow is False:
        raise Skip("detectors are kept still: set calibration.follow_origin=true")
    tolerated = max(1.0, (scan.setup.beam.radius or 0.0) / 10)
    if follow == "auto" and not scan.requested and shift <= tolerated:
        raise Skip(
            f"the origin stays within {shift:.2f} px of the detectors' centre: "
            "set calibration.follow_origin=true to follow it all the same"
        )
