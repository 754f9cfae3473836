"""A batch of frames on its way from the intake to the analysis, perhaps still compressed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stream4d.formats.codecs import decode
from stream4d.model.encoded import Encoded
from stream4d.model.plan import Plan

Read = Callable[[], tuple[np.ndarray, np.ndarray]]
"""Gives some slots or positions and their frames, which it may have to decode."""


@dataclass(frozen=True, eq=False)
class Arrival:
    """The frames of some scan positions.

    Attributes
    ----------
    read
        Gives the positions and their (n, slots, rows, columns) frames. It reports any that are
        corrupt, so while there are `compressed` ones it is called once at most.
    nbytes
        Their size once decoded.
    compressed
        The positions and the camera's own bytes, where each frame is a position.
    """

    read: Read
    nbytes: int
    recorded: bool
    compressed: tuple[np.ndarray, Encoded] | None = None

    def decoded(self) -> "Arrival":
        positions, raw = self.read()
        return Arrival(lambda: (positions, raw), raw.nbytes, self.recorded)

    def peek(self, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
        """What `read` would give of a batch that is decoded or compressed, reporting nothing."""
        if self.compressed is None:
            return self.read()
        positions, encoded = self.compressed
        frames, intact = decode(encoded, plan.frame_shape, plan.dtype)
        return positions[intact], frames[intact, None]

    @property
    def positions(self) -> np.ndarray:
        """Of a batch that is decoded or compressed."""
        return (self.compressed or self.read())[0]

    @property
    def held_bytes(self) -> int:
        """The most memory that it takes while it waits. Once decoded, it may wait for its disks."""
        return self.compressed[1].nbytes if self.compressed and not self.recorded else self.nbytes
