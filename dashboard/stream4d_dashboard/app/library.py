"""The finished scans in the output folder. No file stays open, since others revise them."""

import contextlib
import dataclasses
import os
import time
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from stream4d.engine.frames import ElectronReader, RawReader, has_raw_frames, raw_frames_of
from stream4d.finalize.catalog import ScanEntry, list_scans
from stream4d.finalize.steps.file import read_record
from stream4d.formats.packing import unpack_setup
from stream4d.formats.results import Results
from stream4d.formats.workspace import Workspace
from stream4d.live.provisional.frames import FrameAccess
from stream4d.live.snapshots import sum_frames
from stream4d.model.batch import Batch, Points
from stream4d.model.data import PointListArray
from stream4d.model.errors import InputError
from stream4d.model.record import ScanRecord
from stream4d.model.setup import Setup
from stream4d_dashboard.app.amendments import Amender
from stream4d_dashboard.app.background import Background
from stream4d_dashboard.app.subject import Subject
from stream4d_dashboard.scene import scene_of

_MOST_LISTED = 2000
_LISTING_SECONDS = 5.0
_PIXELS_AT_ONCE = 2**24


class Library:
    def __init__(self, folder: Path, first: Path | None) -> None:
        self.folder, self._first = folder, first
        self._listed: tuple[int, float] = (0, -_LISTING_SECONDS)
        self._paths: list[Path] = []
        self._cif_files: list[str] = []
        self._entries: Background[list[ScanEntry]] = Background()
        self.amender = Amender()

    def entries(self) -> list[ScanEntry] | None:
        """The folder's scans in brief, newest first. None until they have been read."""
        self.paths()
        state = self._listed, self.amender.running
        self._entries.request(state, partial(list_scans, self.folder), share=0.2)
        return [] if self._entries.error else self._entries.value

    def paths(self) -> list[Path]:
        """Newest first. Links are left out, as they may lead out of the folder."""
        with contextlib.suppress(OSError):
            changed, now = self.folder.stat().st_mtime_ns, time.monotonic()
            # Some file systems keep a folder's time coarsely, or not at all.
            if changed != self._listed[0] or now - self._listed[1] > _LISTING_SECONDS:
                with os.scandir(self.folder) as entries:
                    files = list(filter(_is_own, entries))
                scans = [entry for entry in files if entry.name.endswith(".emd")]
                self._cif_files = sorted(e.name for e in files if e.name.lower().endswith(".cif"))
                scans.sort(key=lambda entry: -entry.stat().st_mtime)
                self._paths = [Path(entry) for entry in scans[:_MOST_LISTED]]
                self._listed = changed, now
        unlisted = [self._first] if self._first and self._first not in self._paths else []
        return self._paths + unlisted

    def cif_files(self) -> list[str]:
        """The names of those in the folder."""
        self.paths()
        return self._cif_files

    def named(self, name: str) -> Path:
        for path in self.paths():
            if path.name == name:
                return path
        raise InputError(f"there is no scan {name!r:.80} in the folder")

    def report_of(self, path: Path) -> Path | None:
        report = path.with_suffix(".html")
        return report if _is_own(report) else None


def _is_own(entry: Path | os.DirEntry[str]) -> bool:
    return entry.is_file() and not entry.is_symlink()


def open_subject(path: Path) -> Subject:
    """The file as it is now. It is read again only when it has changed."""
    try:
        state = path.stat()
    except OSError as error:
        raise InputError(f"{path.name} cannot be read: {error.strerror}") from None
    return _read(path, (state.st_mtime_ns, state.st_size, state.st_ino))


@lru_cache(maxsize=4)
def _read(path: Path, stamp: tuple[int, ...]) -> Subject:
    with Results(path) as results:
        return subject_of(path, results.record(), stamp)


def open_unpacked(path: Path, frames: FrameAccess | None) -> Subject | None:
    """A scan with its stages' results, while its frames are still being packed.

    Only the camera's last scan has `frames` until then.
    """
    try:
        return _read_workspace(path, frames)  # type: ignore[arg-type]
    except OSError:  # it has just been finished, or has failed
        return None


@lru_cache(maxsize=2)
def _read_workspace(path: Path, frames: FrameAccess | None) -> Subject:
    record = read_record(Workspace.of(path))
    # Copies, since Windows cannot remove a folder whose files are mapped. Tables are not drawn.
    results = {
        name: dataclasses.replace(result, data=np.array(result.data))
        for name, result in record.results.items()
        if not isinstance(result, PointListArray)
    }
    setup = unpack_setup(record.setup) if record.setup else None
    scene = scene_of(dataclasses.replace(record, results=results))
    return Subject(path, scene, setup, frames or _NoFrames(record.scan_shape), ())


@dataclasses.dataclass(frozen=True)
class _NoFrames:
    scan_shape: tuple[int, int]

    def ready(self, region: tuple[slice, slice]) -> tuple[np.ndarray, np.ndarray]:
        nowhere = np.zeros(self.scan_shape, bool)[region]
        return nowhere, nowhere

    def frame_sum(self, positions: np.ndarray) -> tuple[np.ndarray, int]:
        raise InputError("the frames are still being packed")

    def peaks(self, positions: np.ndarray) -> Points:
        raise InputError("the disks are not in the file yet")


def subject_of(
    path: Path, record: ScanRecord, stamp: tuple[int, ...] | None, *, unsaved: bool = False
) -> Subject:
    """An `unsaved` record's disks are kept at hand, as the file does not have them."""
    setup = unpack_setup(record.setup) if record.setup else None
    frames = FileFrames(path, record, setup, keep_peaks=unsaved)
    indexed = frames.indexed if "orientation_hkl" in record.results else None
    return Subject(path, scene_of(record), setup, frames, stamp, indexed=indexed)


class FileFrames:
    """Opens the file for each read."""

    def __init__(
        self, path: Path, record: ScanRecord, setup: Setup | None, *, keep_peaks: bool
    ) -> None:
        self._path, self._setup = path, setup
        self._peaks = record.results.get("peaks") if keep_peaks else None
        valid = np.zeros(record.scan_shape, bool)
        if setup and "valid" in record.results:
            valid = np.array(record.results["valid"].data, bool)
        with Results(path) as results:
            self._has_raw = has_raw_frames(results)
        self._with_frames = valid & (self._has_raw or "electrons" in record.results)
        self._with_peaks = valid & ("peaks" in record.results)

    def ready(self, region: tuple[slice, slice]) -> tuple[np.ndarray, np.ndarray]:
        return self._with_frames[region], self._with_peaks[region]

    def frame_sum(self, positions: np.ndarray) -> tuple[np.ndarray, int]:
        if (setup := self._setup) is None:
            raise InputError("the file holds frames only")

        def read(chosen: np.ndarray) -> Batch:
            if not self._has_raw:
                return ElectronReader(self._table("electrons"), setup.frame_shape)(chosen)
            with Results(self._path) as results:
                source = raw_frames_of(results, setup.settings.scan)
            return RawReader(source, source.layout, setup.correction)(chosen)

        return sum_frames(read, positions, setup, pixels=_PIXELS_AT_ONCE)

    def peaks(self, positions: np.ndarray) -> Points:
        table = self._peaks if isinstance(self._peaks, PointListArray) else self._table("peaks")
        starts = table.offsets[positions]
        counts = table.offsets[positions + 1] - starts
        return Points(np.array(table.data[Points.row_numbers(starts, counts)]), counts)

    def indexed(self, position: int) -> np.ndarray:
        table = self._table("orientation_hkl")
        return np.array(table[divmod(position, table.scan_shape[1])])

    def _table(self, name: str) -> PointListArray:
        with Results(self._path) as results:
            return results.result(name)  # type: ignore[return-value]
