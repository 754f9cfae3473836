"""Virtual images, centre of mass, and the mean and maximum pattern."""

from typing import Any

from stream4d.analysis.detectors import detector_masks
from stream4d.analysis.reduction import Reducer, camera_offset
from stream4d.engine.operator import Operator, Output
from stream4d.model.batch import Batch
from stream4d.model.setup import Setup


class Images(Operator):
    """Reads each frame once, or only its events when counting is on."""

    name = "images"
    deferrable = False

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        masks = detector_masks(setup)
        self._names = [f"image_{name}" for name in masks]
        # Bad and blank pixels read zero, whatever the camera's offset.
        blank = setup.survey.mask.blank
        dead = setup.bad_pixels if blank is None else setup.bad_pixels | blank
        pedestal = offset * ~dead if (offset := camera_offset(setup)) else None
        self.reducer = Reducer(list(masks.values()), setup.frame_shape, pedestal)
        units = "electrons" if setup.correction.counting else "counts"
        self.outputs = {
            **{name: Output("scan", units) for name in ("image_total", *self._names)},
            "com_x": Output("scan", "pixels"),
            "com_y": Output("scan", "pixels"),
            "dp_mean": Output("mean", units),
            "dp_max": Output("max", units),
        }

    def process(self, batch: Batch, out: dict[str, Any]) -> None:
        patterns = out["dp_mean"], out["dp_max"]
        if batch.sums and batch.sums.reducer is self.reducer:
            reduced = self.reducer.summed(batch.sums, *patterns)
        elif batch.electrons is None:
            reduced = self.reducer.frames(batch.frames, *patterns, ceiling=batch.ceiling)
        else:
            reduced = self.reducer.events(batch.electrons, *patterns)
        out["image_total"], out["com_x"], out["com_y"], images = reduced
        out.update(zip(self._names, images, strict=True))
