"""The contract of an operator: work done on every frame as it arrives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from numpy.typing import DTypeLike

from stream4d.model.batch import Batch
from stream4d.model.setup import Setup


@dataclass(frozen=True)
class Output:
    """A result that an operator builds. Its kind says how partial results merge.

    Attributes
    ----------
    kind
        `scan`: one number per position. `sum`, `mean`, `max`: an image on the detector, over all
        frames (for `mean`, add the frames up: the division is done for you). `points`: a table
        per position, of the structured type `dtype`.
    """

    kind: Literal["scan", "sum", "mean", "max", "points"]
    units: str = ""
    dtype: DTypeLike = "float64"


class Operator(ABC):
    """Configured once per scan, then called on batches from many threads, in any order.

    An operator keeps no state between batches, so threads and Dask workers run the same code.
    """

    name: ClassVar[str]
    outputs: dict[str, Output]
    deferrable: ClassVar[bool] = True
    """Whether it may be put off, and caught up from the recording, when the camera is too fast."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    @classmethod
    def applies(cls, setup: Setup) -> bool:
        """Whether to run on this scan."""
        return True

    @abstractmethod
    def process(self, batch: Batch, out: dict[str, Any]) -> None:
        """Add one batch to the outputs.

        For a `scan` output set `out[name]` to one value per frame, and for `points` to a
        `Points`. For the other kinds `out[name]` is a running float64 image that no other
        thread touches: update it in place. A `max` image starts at minus infinity.
        """
