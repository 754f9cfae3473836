"""Reads a file back before it is trusted."""

import json
import os
from dataclasses import asdict
from pathlib import Path

from stream4d.formats.emd import layout
from stream4d.formats.emd.blocks import same_values
from stream4d.formats.emd.stored import EmdFile
from stream4d.formats.emd.write import is_storable, stored_arrays
from stream4d.formats.plain import plain
from stream4d.model.errors import InputError
from stream4d.model.record import ScanRecord


def verify(path: str | os.PathLike[str], record: ScanRecord) -> None:
    """Raise `OSError` unless the file holds `record`.

    Results of up to 16 MB are compared in full and larger ones in samples. The frames are not
    read: they must have the right shape and lie inside the file.
    """
    try:
        stored = EmdFile(Path(path))
    except InputError as error:
        raise OSError(f"the file did not read back: {error}") from None
    try:
        wrong = _wrong_fields(stored, record) + _wrong_results(stored, record)
        wrong += _wrong_frames(stored, record)
    except (KeyError, TypeError, ValueError) as error:
        raise OSError(f"{path} did not read back: {error}") from error
    finally:
        stored.close()
    if wrong:
        raise OSError(f"{path} did not read back as written: {', '.join(wrong)}")


def _wrong_fields(stored: EmdFile, record: ScanRecord) -> list[str]:
    fields = {
        "scan_id": record.scan_id,
        "scan_shape": record.scan_shape,
        "frame_shape": record.frame_shape,
        "calibration": asdict(record.calibration),
        "stats": record.stats,
    }
    # Compared as text, in which NaN equals NaN.
    wrong = [n for n in fields if json.dumps(stored.index[n]) != json.dumps(plain(fields[n]))]
    if stored.get(layout.SETUP)[()].tobytes() != record.setup:
        wrong.append("setup")
    return wrong


def _wrong_results(stored: EmdFile, record: ScanRecord) -> list[str]:
    return [
        name
        for name, result in record.results.items()
        if is_storable(result)
        and not (
            name in stored.index["results"]
            and all(
                same_values(stored.group(name)[part], array, sample=True)
                for part, array in stored_arrays(result).items()
            )
        )
    ]


def _wrong_frames(stored: EmdFile, record: ScanRecord) -> list[str]:
    size = stored.path.stat().st_size
    for name in (layout.FRAMES, layout.DATACUBE):
        frames = stored.get(name)
        if frames and (frames.id.get_offset() or 0) + frames.id.get_storage_size() > size:
            return [name]
    datacube = stored.get(layout.DATACUBE)
    if datacube is not None and datacube.shape != (*record.scan_shape, *record.frame_shape):
        return ["the datacube's shape"]
    return []
