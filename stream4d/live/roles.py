"""Scans that serve later ones: as the dark, the vacuum probe or the calibration standard."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from stream4d.engine.frames import read_raw
from stream4d.engine.survey import sample_size, survey
from stream4d.live.acquisition import Acquisition
from stream4d.model.errors import InputError


@dataclass(frozen=True)
class Role:
    """What the next scan is for. `material` names a standard."""

    kind: Literal["dark", "probe", "standard"]
    material: str = "Au"

    def settings(self) -> dict[str, Any]:
        """Settings for the scan that plays this role."""
        if self.kind == "standard":
            return {"calibration": {"standard": self.material, "file": None}}
        if self.kind == "probe":
            return {"probe": None, "analyses": []}
        corrections = dict.fromkeys(["dark", "gain", "mask", "crop", "binning", "dark_edge"])
        return {
            "detector": corrections | {"find_bad_pixels": False},
            "scan": {"binning": None},
            "counting": None,
            "detectors": None,
            "disks": {"enabled": False},
            "analyses": [],
        }

    def outcome(self, scan: Acquisition) -> dict[str, Any]:
        """Settings for the scans that follow. A dark or probe is saved beside the scan's file.

        Raises InputError with the reason if the scan cannot serve.
        """
        products = scan.processing.products
        if products is None or scan.target is None:
            raise InputError("it has no results")
        if self.kind == "standard":
            return {"calibration": {"file": str(scan.target), "standard": None}}
        path = scan.target.with_name(f"{scan.target.stem}_{self.kind}.npy")
        if self.kind == "dark":
            images = products.accumulators["images"]
            if images.failure or not images.frame_count:
                raise InputError("it has no mean pattern")
            np.save(path, images.pattern("dp_mean") / scan.plan.layout.slots_per_position)
            return {"detector": {"dark": str(path), "dark_edge": None}}
        template = products.setup.beam.template
        positions = np.flatnonzero(scan.processing.readable())[: sample_size(scan.plan)]
        if scan.storage.frames and len(positions):
            raw = read_raw(scan.storage.frames, scan.plan.layout, positions)
            template = survey(scan.plan, raw, vacuum=raw).beam.template
        if template is None:
            raise InputError("it shows no beam")
        np.save(path, template)
        return {"probe": {"file": str(path), "region": None, "radius": None}}
