"""Compiles or loads the per-frame kernels before the camera is connected."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numba.core import event

from stream4d.analysis.correction import prepare
from stream4d.engine import one_pass
from stream4d.engine.products import Products
from stream4d.engine.survey import survey
from stream4d.kernels import narrowing
from stream4d.model.plan import Plan
from stream4d.model.settings import Settings
from stream4d.model.settings.layers import validate

log = logging.getLogger("stream4d")

CAMERA_DTYPES = ("uint16", "uint8", "uint32", "float32")


class _Announcer(event.Listener):
    said = False

    def on_start(self, _: event.Event) -> None:
        if not _Announcer.said:
            _Announcer.said = True
            log.info("compiling kernels for this machine; later runs start from the cache")

    def on_end(self, _: event.Event) -> None:
        """Only the first start is of interest."""


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Say so, once, if a kernel has to be compiled."""
    with event.install_listener("numba:compile", _Announcer()):
        yield


def warm_up(
    settings: Settings, dtypes: Sequence[str] = CAMERA_DTYPES, *, bslz4: bool = False
) -> None:
    """Run a few made-up frames of each type down the path that these settings choose."""
    rows, cols = np.mgrid[:48, :64]
    disks = np.hypot((rows + 2) % 16 - 8, (cols + 1) % 16 - 8) < 4
    pattern = 1 + 100 * disks * np.exp(-np.hypot(rows - 22, cols - 23) / 16)
    frames = np.random.default_rng(0).poisson(pattern, (4, 1, *pattern.shape))
    references = {"mask": (rows == 0) & (cols == 0)}
    if settings.detector.dark or settings.detector.gain:
        references["dark"] = np.zeros(pattern.shape, np.float32)
    chosen = settings.model_dump(include={"counting": True, "disks": True, "detector": {"binning"}})
    chosen["detector"]["binning"] = min(2, settings.detector.binning)
    if settings.counting.enabled:  # or these frames might pass for counted ones
        chosen["counting"] |= {"threshold": 20, "xray_threshold": None}
    for dtype in dtypes:
        raw = frames.astype(dtype)
        narrowing.warm_up(raw.dtype)
        if bslz4:
            one_pass.warm_up(raw.dtype)
        dummy = validate(chosen, {"scan.shape": (2, 2)})
        plan = Plan("warm-up", (48, 64), raw.dtype, dummy, saturation=250, references=references)
        setup = survey(plan, raw)
        batch = prepare(raw, np.arange(len(raw)), setup.correction)
        for ceiling in (batch.ceiling, math.inf):  # faint frames have a kernel of their own
            Products(setup).add(replace(batch, ceiling=ceiling))
