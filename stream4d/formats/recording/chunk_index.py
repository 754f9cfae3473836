"""HDF5's index of a dataset's chunks, for chunks that are already in the file.

HDF5 can only index chunks that it writes itself, and a crash while it does may ruin the file. So
the index is written here: a version 1 B-tree, as in section III.A.1 of the HDF5 File Format
Specification, which every release of HDF5 reads.
"""

from typing import BinaryIO

import numpy as np

UNDEFINED_ADDRESS = 2**64 - 1

_CHILDREN = 64
"""Twice the "indexed storage internal node K" that a version 0 superblock implies."""
_NODES_AT_ONCE = 2**12


def write_chunk_index(
    file: BinaryIO,
    shape: tuple[int, ...],
    itemsize: int,
    slots: np.ndarray,
    addresses: np.ndarray,
    sizes: np.ndarray,
    skipped_filters: np.ndarray,
) -> int:
    """Write the index of one-frame chunks at the file's position, and give the root's address.

    Parameters
    ----------
    shape
        Of the dataset, with the frame's two axes last.
    slots
        The flat number of each chunk's frame, ascending.
    skipped_filters
        For each chunk, a bit for every filter that was not applied.
    """
    if not len(slots):
        return UNDEFINED_ADDRESS
    # A chunk's corner has one coordinate more than the dataset, for the bytes of an element.
    key = np.dtype([("size", "<u4"), ("skipped", "<u4"), ("corner", "<u8", len(shape) + 1)])
    past_end = np.zeros((), key)
    past_end["corner"] = [
        *np.add(np.unravel_index(slots[-1], shape[:-2]), 1),
        *shape[-2:],
        itemsize,
    ]

    def keys(chunks: np.ndarray) -> np.ndarray:
        """The keys of chunks by number. One past the last chunk closes the tree."""
        made, real = np.zeros(chunks.shape, key), np.minimum(chunks, len(slots) - 1)
        made["size"], made["skipped"] = sizes[real], skipped_filters[real]
        made["corner"][..., :-3] = np.stack(np.unravel_index(slots[real], shape[:-2]), axis=-1)
        made[chunks >= len(slots)] = past_end
        return made

    node, children, level = _node_type(key), addresses, 0
    while True:
        count = -(-len(children) // _CHILDREN)
        own = file.tell() + node.itemsize * np.arange(count, dtype=np.uint64)
        siblings = np.pad(own, 1, constant_values=np.uint64(UNDEFINED_ADDRESS))
        for first in range(0, count, _NODES_AT_ONCE):
            numbers = np.arange(first, min(first + _NODES_AT_ONCE, count))
            below = numbers[:, None] * _CHILDREN + np.arange(_CHILDREN + 1)
            bounds = keys(below * _CHILDREN**level)
            nodes = np.zeros(len(numbers), node)
            nodes["signature"], nodes["type"], nodes["level"] = b"TREE", 1, level
            nodes["used"] = np.minimum(len(children) - below[:, 0], _CHILDREN)
            nodes["left"], nodes["right"] = siblings[numbers], siblings[numbers + 2]
            nodes["entries"]["key"], nodes["last_key"] = bounds[:, :-1], bounds[:, -1]
            nodes["entries"]["child"] = children.take(below[:, :-1], mode="clip")
            file.write(nodes.tobytes())
        if count == 1:
            return int(own[0])
        children, level = own, level + 1


def _node_type(key: np.dtype) -> np.dtype:
    header = [("signature", "S4"), ("type", "u1"), ("level", "u1"), ("used", "<u2")]
    entry = np.dtype([("key", key), ("child", "<u8")])
    siblings = [("left", "<u8"), ("right", "<u8")]
    return np.dtype([*header, *siblings, ("entries", entry, _CHILDREN), ("last_key", key)])
