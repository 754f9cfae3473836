"""The finished scans of a folder, in brief, and the page that lists them."""

import contextlib
import math
import os
import uuid
from dataclasses import dataclass, replace
from datetime import datetime
from functools import lru_cache
from pathlib import Path

import numpy as np

from stream4d.finalize.steps.report import ReportWriter, report_path
from stream4d.formats import disk
from stream4d.formats.results import Results
from stream4d.model.calibration import Step
from stream4d.model.errors import InputError

INDEX_NAME = "index.html"
THUMBNAIL_PIXELS = 96
_OUR_PAGE = b'<meta name="generator" content="stream4d"'
_MOST_LISTED = 2000


@dataclass(frozen=True, eq=False)
class ScanEntry:
    """A finished scan.

    Attributes
    ----------
    time
        When it began, in local time.
    step
        Å, or None.
    warnings
        The scan's own, then those of its stages.
    analyses
        The stages that gave results.
    thumbnail
        A small virtual image, NaN where frames are missing. A single position gives its pattern.
    """

    path: Path
    time: datetime
    sample: str
    note: str
    scan_shape: tuple[int, int]
    frame_shape: tuple[int, int]
    step: Step | None
    warnings: tuple[str, ...]
    analyses: tuple[str, ...]
    thumbnail: np.ndarray | None
    has_report: bool = False


def list_scans(folder: Path) -> list[ScanEntry]:
    """Newest first. Links, which may lead out of the folder, and others' files are left out."""
    files = []
    with contextlib.suppress(OSError), os.scandir(folder) as listing:
        for file in listing:
            with contextlib.suppress(OSError):
                if file.name.endswith(".emd") and file.is_file(follow_symlinks=False):
                    state = file.stat()
                    files.append(((state.st_mtime_ns, state.st_size), Path(file)))
    entries = [
        replace(entry, has_report=report_path(path).is_file())
        for stamp, path in sorted(files, reverse=True)[:_MOST_LISTED]
        if (entry := _entry(path, stamp))
    ]
    return sorted(entries, key=lambda entry: (entry.time, entry.path.stem[-19:]), reverse=True)


@lru_cache(maxsize=_MOST_LISTED)
def _entry(path: Path, stamp: tuple[int, int]) -> ScanEntry | None:
    with contextlib.suppress(InputError, OSError), Results(path) as results:
        # A rerun changes the file's time, but not the first line of its log.
        time = datetime.fromtimestamp(stamp[0] / 1e9)
        with contextlib.suppress(ValueError, IndexError):
            time = datetime.fromisoformat(results.log[0].split()[0]).astimezone()
        warnings = list(results.warnings)
        for name, stage in results.stages.items():
            warnings += [f"{name} failed: {stage.reason}"] * (stage.status == "failed")
            warnings += stage.warnings
        return ScanEntry(
            path,
            time.replace(tzinfo=None),
            str(results.metadata.get("sample", {}).get("name", "")),
            str(results.metadata.get("comments", {}).get("note", "")),
            results.scan_shape,
            results.frame_shape,
            results.calibration.scan_step,
            tuple(dict.fromkeys(warnings)),
            tuple(name for name, stage in results.stages.items() if stage.status == "done"),
            _thumbnail(results),
        )
    return None


def _thumbnail(results: Results) -> np.ndarray | None:
    names = ["dp_mean"] if results.scan_shape == (1, 1) else ["image_adf", "image_bf"]
    images = [results[name] for name in names if name in results]
    # An annulus that lies off the detector, or in vacuum, shows nothing.
    image = next((image for image in images if np.nan_to_num(image).any()), None)
    if image is None:
        return None
    step = math.ceil(max(image.shape) / THUMBNAIL_PIXELS)
    for axis in (0, 1):
        starts = np.arange(0, image.shape[axis], step)
        sizes = np.diff(starts, append=image.shape[axis])
        image = np.add.reduceat(image, starts, axis) / np.expand_dims(sizes, 1 - axis)
    return image.astype(np.float32)


def has_index(folder: Path) -> bool:
    """Whether the folder has an index page that stream4d wrote."""
    with contextlib.suppress(OSError), (folder / INDEX_NAME).open("rb") as page:
        return _OUR_PAGE in page.read(1000)
    return False


def update_index(folder: Path, writer: ReportWriter) -> None:
    """Have `writer` list the folder's scans in its index page, unless that is someone else's."""
    page = folder / INDEX_NAME
    # A scan that is named `index` has its report there.
    if (page.exists() and not has_index(folder)) or page.with_suffix(".emd").exists():
        return
    draft = folder / f".{uuid.uuid4().hex}.html"
    try:
        writer(folder, draft)
        disk.replace(draft, page)
    finally:
        draft.unlink(missing_ok=True)
