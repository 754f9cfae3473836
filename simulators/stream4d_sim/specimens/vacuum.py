"""No specimen: the probe alone."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stream4d_sim.optics import Optics
from stream4d_sim.specimens import crystal
from stream4d_sim.specimens.base import Defaults, Specimen
from stream4d_sim.specimens.kinematic import Nanobeam


def defaults(options: Mapping[str, Any]) -> Defaults:
    """The crystal's optics, so that this scan can serve as its probe."""
    return replace(crystal.defaults(options), scan_shape=(24, 32))


def build(optics: Optics, rng: np.random.Generator) -> Specimen:
    """The direct beam, with the whole dose in it."""
    truth = {"vacuum": np.ones(optics.scan_shape, bool)}
    return Nanobeam(optics, truth=truth, suggested_settings={})
