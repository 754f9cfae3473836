"""Carries a survey from pass to pass, and repeats it when the pattern changes."""

import logging
import math
import threading
import time
from collections import deque
from dataclasses import dataclass

import numpy as np

from stream4d.analysis.beam import same_beam
from stream4d.analysis.correction import same_correction
from stream4d.engine.survey import sample_size, survey_leniently
from stream4d.model.plan import Plan
from stream4d.model.setup import Setup

log = logging.getLogger("stream4d")

_COARSE_PIXELS = 64
_CHANGED_SHARE = 0.05
"""Of the intensity that must have moved, beyond noise. A disk moves so much in a twelfth of its
radius."""
_NOISE_MARGIN = 1.3
_REST = 4.0
"""After a survey the next waits this many times as long, so a moving specimen costs little."""
_LOOK_SECONDS = 0.1


@dataclass(frozen=True, eq=False)
class Signature:
    """A sample's coarse mean pattern with unit sum, and how far noise alone moves it."""

    pattern: np.ndarray
    noise: float

    @classmethod
    def of(cls, raw: np.ndarray, bad_pixels: np.ndarray) -> "Signature":
        frames = raw.reshape(-1, *raw.shape[-2:])
        halves = [frames[first::2].sum(axis=0, dtype=np.float32) for first in (0, 1)]
        even, odd = (_coarse(half, bad_pixels) for half in halves)
        if len(frames) == 1:
            return cls(even, 0.0)
        return cls((even + odd) / 2, _moved(even, odd) / 2)

    def differs(self, other: "Signature") -> bool:
        noise = _NOISE_MARGIN * math.hypot(self.noise, other.noise)
        return _moved(self.pattern, other.pattern) > _CHANGED_SHARE + noise


def _coarse(image: np.ndarray, bad_pixels: np.ndarray) -> np.ndarray:
    """Less the camera's offset, which would hide a change."""
    image = np.nan_to_num(image, posinf=0, neginf=0)
    image = np.where(bad_pixels, 0, image - np.median(image))
    for axis, size in enumerate(image.shape):
        image = np.add.reduceat(image, np.arange(0, size, math.ceil(size / _COARSE_PIXELS)), axis)
    return image / max(np.abs(image).sum(), 1e-30)


def _moved(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.abs(first - second).sum() / 2)


class PatternWatch:
    """Gathers a sample of each pass, and surveys it on a thread of its own if it is new.

    Attributes
    ----------
    surveys
        How many have been made.
    """

    def __init__(self, plan: Plan, *, has_shape: bool) -> None:
        self.surveys = 0
        self._size, count = sample_size(plan), plan.layout.position_count
        # Spread over the scan, out of step with its rows, as one grain may mislead.
        golden = np.arange(self._size) * (math.sqrt(5) - 1) / 2 % 1
        self._wanted = np.full(count, not has_shape)
        self._wanted[((np.arange(self._size) + golden) * count / self._size).astype(int)] = True
        self._sample: deque[np.ndarray] = deque(maxlen=self._size)
        self._candidate: list[np.ndarray] = []
        self._signature: Signature | None = None
        self._due, self._busy, self._lock = 0.0, False, threading.Lock()
        self._found: tuple[Plan, Setup, Signature] | None = None

    @property
    def settled(self) -> bool:
        """Whether all that has been seen has been judged."""
        return not (self._sample or self._candidate or self._busy or self._found)

    def survey(self, plan: Plan, raw: np.ndarray) -> Setup:
        """Survey these frames now, and compare later ones with them."""
        setup, self._signature = self._measure(plan, raw[: self._size])
        return setup

    def _measure(self, plan: Plan, raw: np.ndarray) -> tuple[Setup, Signature]:
        setup = survey_leniently(plan, raw)
        self.surveys += 1
        return setup, Signature.of(raw, setup.correction.raw_bad_pixels)

    def see(self, positions: np.ndarray, raw: np.ndarray) -> None:
        """Take copies of the raw frames that belong to the sample. Safe from many threads."""
        rows = np.flatnonzero(self._wanted[positions])[-self._size :]
        copies = [raw[row].copy() for row in rows]
        with self._lock:
            self._sample.extend(copies)

    def close_sample(self) -> None:
        """The frames seen since the last call are the ones to judge next."""
        with self._lock:
            if self._sample:
                self._candidate = list(self._sample)
            self._sample.clear()

    def look(self, plan: Plan, setup: Setup) -> Setup | None:
        """A setup that should replace this one, if a survey has found one. It does not wait."""
        if self._busy:
            return None
        found, self._found = self._found, None
        if found and found[0].settings == plan.settings:
            _, new, self._signature = found
            same = same_beam(setup.beam, new.beam) and same_correction(
                setup.correction, new.correction
            )
            # Detectors that follow the origin should not sit visibly beside it.
            return None if same and math.dist(setup.beam.origin, new.beam.origin) < 0.5 else new
        if self._candidate and time.monotonic() >= self._due:
            self._busy, sample, self._candidate = True, self._candidate, []
            arguments = plan, setup.correction.raw_bad_pixels, sample
            threading.Thread(target=self._judge, args=arguments, name="survey", daemon=True).start()
        return None

    def _judge(self, plan: Plan, bad_pixels: np.ndarray, sample: list[np.ndarray]) -> None:
        began = time.monotonic()
        try:
            raw, known = np.stack(sample), self._signature
            if not known or Signature.of(raw, bad_pixels).differs(known):
                self._found = plan, *self._measure(plan, raw)
        except Exception:  # the last survey stands
            log.debug("a preview's survey failed", exc_info=True)
        finally:
            now = time.monotonic()
            self._due, self._busy = now + max(_LOOK_SECONDS, _REST * (now - began)), False
