"""Recorded and simulated scans, sent as a stream or saved."""

import dataclasses
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stream4d.api.analysis import analyze_into
from stream4d.cli.terminal import Bar, finalisation_bar, progress_bars, show_log
from stream4d.finalize.analyze import check_target, plan_stored_scan
from stream4d.finalize.supervisor import Progress
from stream4d.formats.disk import replace
from stream4d.formats.scans import open_scan
from stream4d.model.errors import InputError
from stream4d.model.events import ScanStart, StoredScan, missing_frames
from stream4d.model.settings.layers import Layer, accept_described, merge, validate
from stream4d.stages.runner import check_settings
from stream4d_sim import Detector, Faults, SimulatedScan, simulate
from stream4d_sim.senders import send

_SIMULATED_SETTINGS = {
    "scan": {
        "shape": "scan_shape",
        "step": "step",
        "offset": "offset",
        "flyback": "flyback",
        "frames_per_position": "frames_per_position",
    },
    "beam": {"voltage_kv": "voltage_kv"},
}


@dataclass(frozen=True)
class _Described:
    """A stored scan under another description."""

    scan: StoredScan
    start: ScanStart

    @property
    def missing(self) -> np.ndarray:
        return missing_frames(self.scan)

    def read(self, first: int, count: int) -> np.ndarray:
        return self.scan.read(first, count)


def recorded(path: Path, settings: Layer) -> StoredScan:
    """A file's scan, described by the settings that a stream may carry and by their references."""
    scan = open_scan(path, check_settings(settings))
    plan, log = plan_stored_scan(scan.start, settings), show_log()
    for warning in plan.warnings:
        log.warning("%s", warning)
    described, _ = accept_described(merge(accept_described(scan.start.settings)[0], settings))
    start = dataclasses.replace(
        scan.start, scan_shape=plan.layout.raw_shape, settings=described, references=plan.references
    )
    return _Described(scan, start)


def simulated(specimen: str, settings: Layer, options: list[dict[str, Any]]) -> SimulatedScan:
    """A simulated scan of the shape, step and voltage that the settings ask for."""
    checked = validate(settings)
    chosen = merge(
        {
            option: getattr(getattr(checked, section), name)
            for section, names in _SIMULATED_SETTINGS.items()
            for name, option in names.items()
            if name in settings.get(section, {})
        },
        *options,
    )
    try:
        if "detector" in chosen:
            chosen["detector"] = Detector(**chosen["detector"])
        return simulate(specimen, **chosen)
    except TypeError as error:
        raise InputError(f"--option: {error}") from None


@dataclass(frozen=True)
class Stream:
    """How a scan is sent."""

    bind: str
    protocol: str
    fps: float | None
    batch: int | None
    scans: int
    faults: list[str]
    endless: bool = False

    def send(self, scan: StoredScan) -> None:
        log, total = show_log(), (scan.start.frame_count or 1) * self.scans
        sent, began = 0, 0.0

        def count(frames: int) -> None:
            nonlocal sent, began
            sent, began = sent + frames, began or time.monotonic()

        def rate() -> str:
            return f"{sent / max(time.monotonic() - began, 1e-3):,.0f} frames/s"

        with progress_bars(
            lambda: [Bar("sending", sent / total, rate() if sent else "no receiver yet")]
        ):
            send(
                scan,
                self.bind,
                protocol=self.protocol,
                fps=self.fps,
                batch=self.batch,
                faults=Faults.parse(self.faults),
                scans=self.scans,
                endless=self.endless,
                on_bound=lambda source: log.info(
                    "sending; receive it with: stream4d live %s --out DIR", source
                ),
                on_progress=count,
            )
        log.info("sent %s frames at %s", f"{sent:,}", rate())


def save(scan: SimulatedScan, out: Path, *, overwrite: bool) -> None:
    """Save the frames alone as .npy, or with their description and live products as EMD."""
    log, progress = show_log(), Progress(out)
    if out.suffix.lower() not in (".npy", ".emd", ".h5", ".hdf5"):
        raise InputError(f"cannot save {out}: name a .emd, .h5 or .npy file")
    with progress_bars(lambda: [finalisation_bar(progress)]):
        if out.suffix.lower() == ".npy":
            check_target(out, overwrite=overwrite)
            _save_array(scan, progress)
        else:
            settings = merge(scan.suggested_settings, {"analyses": []})
            analyze_into(scan, settings, progress, overwrite=overwrite, report=False)
    log.info("saved %s", out)


def _save_array(scan: StoredScan, progress: Progress) -> None:
    start, count = scan.start, scan.start.frame_count or 0
    on_grid = start.scan_shape and np.prod(start.scan_shape) == count
    shape = (*(start.scan_shape if on_grid and start.scan_shape else (count,)), *start.frame_shape)
    draft = progress.path.with_name(progress.path.name + ".draft")
    with draft.open("wb") as file:
        header = {"descr": start.dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for first in range(0, count, 64):
            file.write(scan.read(first, min(64, count - first)).tobytes())
            progress.fraction = first / count
    replace(draft, progress.path)
