"""Bragg disks and their vector map."""

from typing import Any

from stream4d.analysis.disks import add_to_vector_map, make_finder
from stream4d.engine.operator import Operator, Output
from stream4d.model.batch import Batch
from stream4d.model.data import PEAK_DTYPE
from stream4d.model.setup import Setup


class Disks(Operator):
    """Finds the disks of every frame, where the survey of the beam saw room for them."""

    name = "disks"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.outputs = {"peaks": Output("points", dtype=PEAK_DTYPE), "bvm": Output("sum")}
        settings, mask = setup.settings.disks, setup.survey.mask
        self._finder = make_finder(setup.beam, setup.bad_pixels, settings, mask=mask)

    @classmethod
    def applies(cls, setup: Setup) -> bool:
        return not setup.beam.no_disks_reason

    def process(self, batch: Batch, out: dict[str, Any]) -> None:
        out["peaks"] = peaks = self._finder.find(batch.frames)
        add_to_vector_map(out["bvm"], peaks.data["qx"], peaks.data["qy"], peaks.data["intensity"])
