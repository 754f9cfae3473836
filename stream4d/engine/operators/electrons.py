"""The list of counted electrons."""

from typing import Any

from stream4d.engine.operator import Operator, Output
from stream4d.model.batch import Batch
from stream4d.model.data import ELECTRON_DTYPE
from stream4d.model.setup import Setup


class Electrons(Operator):
    """Keeps the events that counting found."""

    name = "electrons"
    deferrable = False

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.outputs = {"electrons": Output("points", "pixels", ELECTRON_DTYPE)}

    @classmethod
    def applies(cls, setup: Setup) -> bool:
        return setup.correction.counting

    def process(self, batch: Batch, out: dict[str, Any]) -> None:
        out["electrons"] = batch.electrons
