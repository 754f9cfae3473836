"""Quantum Detectors' .mib files, with the .hdr beside them."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stream4d.formats import merlin_frames
from stream4d.formats.readers.clues import Clues
from stream4d.formats.readers.contents import Contents, Request
from stream4d.formats.readers.neighbours import neighbour, neighbours
from stream4d.formats.readers.records import FileBytes, Joined, count_records, report_short
from stream4d.model.errors import InputError

_TIMESTAMP = re.compile(rb",MQ1A,([\d-]{10}T[\d:.]+)Z")
_TIMED_FRAMES = 2100
_LEAST_PAUSE_NS = 1000


@dataclass(frozen=True)
class _MibFrames:
    path: Path
    count: int
    layout: merlin_frames.FrameLayout
    flip_rows: bool

    @property
    def frame_shape(self) -> tuple[int, int]:
        return self.layout.frame_shape

    @property
    def dtype(self) -> np.dtype:
        return self.layout.dtype

    def read(self, first: int, count: int) -> np.ndarray:
        records = np.empty((count, self.layout.record_bytes), np.uint8)
        FileBytes(self.path).read_into(first * self.layout.record_bytes, records.ravel())
        if (records[:, :4] != np.frombuffer(b"MQ1,", np.uint8)).any():
            raise InputError(f"it is damaged: a frame from {first:,} on lacks its header")
        return merlin_frames.decode_frames(records, self.layout, flip_rows=self.flip_rows)


def acquisition_files(path: Path) -> tuple[Path | None, list[Path]]:
    """The header and the frame files: `NAME.mib`, or `NAME1.mib`, `NAME2.mib` and so on."""
    header = neighbour(path, f"{path.stem}.hdr")
    single = path if path.suffix.lower() != ".hdr" else neighbour(path, f"{path.stem}.mib")
    if header and single:
        return header, [single]
    # The acquisition's name may itself end in digits.
    shortest = len(path.stem.rstrip("0123456789"))
    for stem in (path.stem[:length] for length in range(len(path.stem), shortest - 1, -1)):
        header = neighbour(path, f"{stem}.hdr")
        if header and not neighbour(path, f"{stem}.mib"):
            series = neighbours(path, rf"{re.escape(stem)}\d+\.mib")
            return header, sorted(series, key=lambda part: int(part.stem[len(stem) :]))
    return None, [path]


def read_mib(path: Path, request: Request) -> Contents:
    header, paths = acquisition_files(path)
    if not paths:
        raise InputError("the .mib file that this header describes is missing")
    fields = merlin_frames.parse_acquisition_header(header.read_bytes()) if header else {}
    with paths[0].open("rb") as file:
        first = file.read(merlin_frames.MAX_HEADER_BYTES)
    layout = merlin_frames.parse_frame_header(first, fields)
    geometry = merlin_frames.scan_geometry(fields, request.settings)
    clues = Clues(dict(geometry.settings), list(geometry.warnings))
    counts = [count_records(p.stat().st_size, layout.record_bytes, request, clues) for p in paths]
    if sum(counts) < (geometry.frame_count or 0):
        found = f"it holds {sum(counts):,} of the {geometry.frame_count:,} frames in its .hdr"
        report_short(found, request, clues, held=sum(counts))
    flip = request.settings.merlin.flip_rows
    frames = Joined([_MibFrames(*part, layout, flip) for part in zip(paths, counts, strict=True)])
    frame_header = first[: layout.header_bytes].decode("latin-1").rstrip("\0 ")
    original = {**fields, "first frame header": frame_header}
    shape = geometry.scan_shape
    if shape is None and request.settings.scan.shape is None:
        total = geometry.frame_count or frames.count
        if cols := line_length(_start_times(paths[0], layout, counts[0]), total):
            shape = total // cols, cols
            clues.warn(
                f"pauses between frames show lines of {cols:,}: "
                "if that is wrong, or includes flyback, set scan.shape and scan.flyback"
            )
    return Contents(frames, shape, clues, {"original": original}, layout.references)


def _start_times(path: Path, layout: merlin_frames.FrameLayout, count: int) -> np.ndarray:
    """Of the first frames, in ns. Empty if the software was too old to note them."""
    stamps = []
    with path.open("rb", buffering=0) as file:
        for index in range(min(count, _TIMED_FRAMES)):
            file.seek(index * layout.record_bytes)
            stamps.append(_TIMESTAMP.search(file.read(layout.header_bytes)))
    try:
        times = np.array([stamp[1].decode() if stamp else "" for stamp in stamps], "datetime64[ns]")
    except ValueError:
        return np.empty(0, np.int64)
    return times[: 0 if np.isnat(times).any() else None].astype(np.int64)


def line_length(times: np.ndarray, total: int) -> int | None:
    """The frames in a line, if the beam's return shows as a pause after each and nowhere else."""
    if times.size < 4:
        return None
    delays = np.diff(times) - np.median(np.diff(times))
    if delays.max() < _LEAST_PAUSE_NS:
        return None
    after = np.flatnonzero(delays > delays.max() / 5) + 1
    cols = int(after[0])
    regular = np.array_equal(after, np.arange(cols, times.size, cols))
    return cols if regular and cols > 1 and total % cols == 0 else None
