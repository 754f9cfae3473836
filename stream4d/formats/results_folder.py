"""Results parked in a folder, on their way from one process to the next."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stream4d.formats.packing import attributes, pack, unpack
from stream4d.model import data
from stream4d.model.data import Result

_MAPPED_BYTES = 2**24


def save_results(folder: Path, results: Mapping[str, Result]) -> None:
    """Store results. A table that is already mapped from a file of `folder` is not copied."""
    folder.mkdir(exist_ok=True)
    index = {}
    for number, (name, result) in enumerate(results.items()):
        path = folder / f"{number}.npy"
        if isinstance(result.data, np.memmap) and result.data.filename == folder / f"{name}.npy":
            path = folder / f"{name}.npy"
        else:
            np.save(path, result.data, allow_pickle=False)
        index[name] = attributes(result) | {"data": path.name, "type": type(result).__name__}
    (folder / "index").write_bytes(pack(index))


def load_results(folder: Path) -> dict[str, Result]:
    """The stored results; large ones are mapped rather than read."""
    results = {}
    for name, entry in unpack((folder / "index").read_bytes()).items():
        kind = getattr(data, entry.pop("type"))
        results[name] = kind(**entry | {"data": load_array(folder / entry["data"])})
    return results


def load_array(path: Path) -> Any:
    return np.load(path, mmap_mode="c" if path.stat().st_size > _MAPPED_BYTES else None)
