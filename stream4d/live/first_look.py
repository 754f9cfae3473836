"""Rough images of a scan's first frames, shown while the survey runs and then thrown away."""

import logging
from collections.abc import Sequence

import numpy as np

from stream4d.analysis.correction import prepare
from stream4d.engine.products import Products
from stream4d.engine.survey import rough_setup
from stream4d.live.arrival import Arrival
from stream4d.model.batch import Batch
from stream4d.model.plan import Plan

log = logging.getLogger("stream4d")

_BYTES_AT_ONCE = 2**25
_SETUP_BYTES = 2**20
_LARGEST_POSITION_BYTES = 2**23
"""Even a rough setup of larger frames would keep a screen waiting."""


class FirstLook:
    """Made by whoever watches, so it costs nothing with no viewer. It has no frames to offer."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.products: Products | None = None
        self.latest: Batch | None = None
        self._taken, self._hopeless = 0, plan.position_bytes > _LARGEST_POSITION_BYTES

    def update(self, held: Sequence[Arrival]) -> None:
        """Add some more of the frames that wait for the survey."""
        sizes = np.cumsum([arrival.nbytes for arrival in held[self._taken :]])
        if self._hopeless or not len(sizes):
            return
        arrivals = held[self._taken :][: 1 + int(np.searchsorted(sizes, _BYTES_AT_ONCE))]
        self._taken += len(arrivals)
        try:
            batches = [arrival.peek(self.plan) for arrival in arrivals]
            positions, raw = (np.concatenate(parts) for parts in zip(*batches, strict=True))
            if self.products is None:
                sample = raw[: max(_SETUP_BYTES // raw[0].nbytes, 1)]
                self.products = Products(rough_setup(self.plan, sample), only="images")
            self.latest = prepare(raw, positions, self.products.setup.correction)
            self.products.add(self.latest)
        except Exception:  # the survey meets the same cause, and says what it is
            log.debug("the first look failed", exc_info=True)
            self._hopeless = True

    def is_ahead_of(self, products: Products | None) -> bool:
        """Whether the screen would lose positions if it showed those instead."""
        return bool(self.products and products and (self.products.valid & ~products.valid).any())

    def reader(self) -> None:
        return None

    def readable(self) -> np.ndarray:
        return np.zeros(self.plan.layout.position_count, bool)
