"""Results parked in a folder, on their way from one process to the next."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stream4d.formats.bands import Band, filled_bands
from stream4d.formats.packing import attributes, pack, unpack
from stream4d.model import data
from stream4d.model.data import DiffractionSlice, Result

_MAPPED_BYTES = 2**24


def save_results(folder: Path, results: Mapping[str, Result]) -> None:
    """Store results. A table that is already mapped from a file of `folder` is not copied."""
    folder.mkdir(exist_ok=True)
    index = {}
    for number, (name, result) in enumerate(results.items()):
        path, entry = folder / f"{number}.npy", attributes(result)
        if isinstance(result.data, np.memmap) and result.data.filename == folder / f"{name}.npy":
            path = folder / f"{name}.npy"
        elif (
            isinstance(result, DiffractionSlice)
            and (bands := filled_bands(result.data)) is not None
        ):
            entry["bands"] = _save_bands(path, result.data, bands)
        else:
            np.save(path, result.data, allow_pickle=False)
        index[name] = entry | {"data": path.name, "type": type(result).__name__}
    (folder / "index").write_bytes(pack(index))


def _save_bands(path: Path, images: np.ndarray, bands: list[Band]) -> tuple[object, ...]:
    """Gives the images' shape, and the mask of the rows that were saved."""
    kept = np.zeros(images.shape[:-1], bool)
    for band in bands:
        kept[band] = True
    np.save(path, images[kept], allow_pickle=False)
    return images.shape, kept


class StoredResults(Mapping[str, Result]):
    """The results in some folders, each read when first asked for. Later folders prevail."""

    def __init__(self, *folders: Path) -> None:
        self._entries = {
            name: entry | {"data": folder / entry["data"]}
            for folder in folders
            for name, entry in unpack((folder / "index").read_bytes()).items()
        }
        self._read: dict[str, Result] = {}

    def __getitem__(self, name: str) -> Result:
        if name not in self._read:
            entry = self._entries[name] | {"data": load_array(self._entries[name]["data"])}
            if "bands" in entry:
                (shape, kept), rows = entry.pop("bands"), entry["data"]
                entry["data"] = np.zeros(shape, rows.dtype)
                entry["data"][kept] = rows
            self._read[name] = getattr(data, entry.pop("type"))(**entry)
        return self._read[name]

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


def load_array(path: Path) -> Any:
    """A large one is mapped rather than read."""
    return np.load(path, mmap_mode="c" if path.stat().st_size > _MAPPED_BYTES else None)
