"""What the dashboard may see of a pipeline, and the few things that it may ask of it."""

from typing import Any

import tomli_w

from stream4d.analysis.detectors import virtual_detectors
from stream4d.live.pipeline import Pipeline
from stream4d.live.roles import Role
from stream4d.live.status import Status, StatusReader
from stream4d.model.settings.layers import merge


class Monitor:
    """Reads snapshots from any thread. Every argument and answer can be pickled."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._status = StatusReader(pipeline)

    def status(self) -> Status:
        return self._status.read()

    def detectors(self) -> dict[str, dict[str, Any]]:
        """The shown scan's virtual detectors, built-in ones too, with their centres."""
        products = self._pipeline.shown and self._pipeline.shown.processing.products
        detectors = virtual_detectors(products.setup) if products else {}
        return {name: detector.model_dump(mode="json") for name, detector in detectors.items()}

    def set_detector(self, name: str, detector: dict[str, Any] | None) -> None:
        """Add, change or (with None) remove a virtual detector, for this scan and later ones."""
        self._pipeline.change({"detectors": {name: detector}}, "images", [f"image_{name}"])

    def set_disk_threshold(self, threshold: float) -> None:
        self._pipeline.change({"disks": {"threshold": threshold}}, "disks", [])

    def take_next_scan_as(self, role: Role | None) -> None:
        self._pipeline.role = role

    def settings_toml(self) -> str:
        """The settings that the next scan will be given, fit for `--config`."""
        return tomli_w.dumps(merge(self._pipeline.overrides))
