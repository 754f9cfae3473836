"""stream4d's own files, offered as the scans that they were."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from stream4d.formats.emd import layout
from stream4d.formats.emd.frames import RecordedFrames
from stream4d.formats.readers.clues import Clues, lookup
from stream4d.formats.readers.contents import Contents, Request
from stream4d.formats.readers.hdf5_data import dataset_frames
from stream4d.formats.readers.records import FileBytes, Records
from stream4d.formats.readers.sliced import sliced_array
from stream4d.formats.results import Results
from stream4d.model.errors import InputError

_GIVEN = (
    "scan.step",
    "beam.voltage_kv",
    "beam.semiangle_mrad",
    "beam.defocus",
    "calibration.q_pixel_size",
    "calibration.rotation_deg",
    "calibration.flip",
)


def read_own(path: Path, file: h5py.File, request: Request) -> Contents:
    with Results(path) as results:
        if layout.FRAMES in file:
            contents, clues = _recording(path, file, request), Clues()
            for key in _GIVEN:
                clues.take(key, lookup(results.settings, *key.split(".")))
            if file[layout.FRAMES].ndim == 5:
                clues.take("scan.frames_per_position", file[layout.FRAMES].shape[2])
            contents.clues = clues
        elif "frames_in" in results.stats:
            raise InputError(f"its frames were left in {results.stats['frames_in']}: use that file")
        elif "electrons" in results:
            contents = _counted(path, results)
        else:
            raise InputError("it holds results but no frames: it was made with record.raw=false")
        contents.metadata = results.metadata
    return contents


def _recording(path: Path, file: h5py.File, request: Request) -> Contents:
    dataset, recording = file[layout.FRAMES], file["recording"]
    if dataset.chunks:
        contents = Contents(RecordedFrames(path), dataset.shape[:2])
    elif dataset.ndim == 5:
        count, frame_shape = int(np.prod(dataset.shape[:3])), dataset.shape[3:]
        frames = Records(
            FileBytes(path), dataset.id.get_offset(), count, frame_shape, dataset.dtype
        )
        contents = Contents(frames, dataset.shape[:2])
    else:
        contents = dataset_frames(dataset, request)
    if "received" in recording:
        contents.missing = np.flatnonzero(~recording["received"][()])
    references = recording.get("references", {})
    contents.references = {name: references[name][()] for name in references}
    if "saturation" in recording.attrs:
        contents.saturation = float(recording.attrs["saturation"])
    return contents


def _counted(path: Path, results: Results) -> Contents:
    """These frames are on the grid of the results, so the calibration of the results applies."""
    contents = sliced_array(_CountedFrames(path, results.datacube.shape, results.datacube.dtype))
    contents.clues.named_values({**results.settings.get("beam", {}), **vars(results.calibration)})
    contents.clues.warn("the raw frames were not kept: these are built from the counted electrons")
    if "valid" in results:
        contents.missing = np.flatnonzero(~results["valid"])
    return contents


@dataclass(frozen=True)
class _CountedFrames:
    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        with Results(self.path) as results:
            return results.datacube[index]
