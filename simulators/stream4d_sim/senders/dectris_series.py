"""What both DECTRIS stream formats share: series numbers, compression and the appendix."""

import json
import struct
from typing import Any, Literal

import lz4.block
import numpy as np

from stream4d.model.errors import InputError
from stream4d.model.events import ScanStart
from stream4d_sim.senders.base import ZmqSender
from stream4d_sim.senders.native import start_header

Compression = Literal["bslz4", "lz4", "none"]

PIXEL_TYPES = ("uint8", "uint16", "uint32", "float32")
BLOCK_BYTES = 8192
DEAD_PIXEL = 2


def lz4_block(plain: bytes) -> bytes:
    return lz4.block.compress(plain, store_size=False)


def bit_planes(elements: np.ndarray) -> np.ndarray:
    """Transpose (blocks, n) elements into (blocks, bits, n / 8) bytes, lowest bit first."""
    blocks, size = len(elements), elements.itemsize
    by_byte = elements.view(np.uint8).reshape(blocks, -1, size).swapaxes(1, 2).copy()
    planes = np.zeros((blocks, size, 8, elements.shape[1] // 8), np.uint8)
    for byte in range(size):
        for bit in range(int(by_byte[:, byte].max()).bit_length()):
            selected = by_byte[:, byte] & (1 << bit)
            planes[:, byte, bit] = np.packbits(selected, axis=1, bitorder="little")
    return planes.reshape(blocks, 8 * size, -1)


def compress(pixels: np.ndarray, compression: Compression, block_bytes: int = BLOCK_BYTES) -> bytes:
    """An array's bytes in the framing of the HDF5 filters, which the cameras use too."""
    elements = np.ascontiguousarray(pixels).reshape(-1)
    if compression == "none":
        return elements.tobytes()
    if compression == "lz4":
        plain = elements.tobytes()
        blocks = [plain[at : at + block_bytes] for at in range(0, len(plain), block_bytes)]
        packed, tail = [min(block, lz4_block(block), key=len) for block in blocks], b""
    else:
        per_block, in_blocks = block_bytes // elements.itemsize, len(elements) // 8 * 8
        whole = in_blocks // per_block * per_block
        groups = [elements[:whole].reshape(-1, per_block), elements[None, whole:in_blocks]]
        shuffled = [block for group in groups if group.size for block in bit_planes(group)]
        packed = [lz4_block(block.tobytes()) for block in shuffled]
        tail = elements[in_blocks:].tobytes()
    framed = b"".join(struct.pack(">I", len(block)) + block for block in packed)
    return struct.pack(">QI", elements.nbytes, block_bytes) + framed + tail


def little_endian(pixels: np.ndarray) -> np.ndarray:
    return pixels.astype(pixels.dtype.newbyteorder("<"), copy=False)


def pixel_mask(start: ScanStart) -> np.ndarray:
    bad = start.references.get("mask", np.zeros(start.frame_shape, bool))
    return np.where(bad, DEAD_PIXEL, 0).astype("<u4")


def image_count(start: ScanStart) -> int:
    """A DECTRIS camera has no endless mode, so its users arm it for a huge number."""
    return 2_000_000_000 if start.endless else int(start.frame_count or 0)


def appendix(start: ScanStart) -> str:
    """What the stream has no field for, as a user would put it in `header_appendix`."""
    header = start_header(start)
    ours = {key: header[key] for key in ("scan_shape", "settings", "metadata")}
    return json.dumps(ours, default=str)


def energy(start: ScanStart) -> dict[str, Any]:
    voltage_kv = start.settings.get("beam", {}).get("voltage_kv")
    return {"incident_energy": 1000.0 * voltage_kv} if voltage_kv else {}


class SeriesSender(ZmqSender):
    """A detector control unit, which numbers its series from 1."""

    def __init__(
        self, host: str, port: int, start: ScanStart, *, compression: Compression = "bslz4"
    ) -> None:
        if start.dtype.name not in PIXEL_TYPES:
            raise InputError(
                f"a DECTRIS stream cannot carry {start.dtype.name} frames, only "
                f"{', '.join(PIXEL_TYPES)}: use the native protocol"
            )
        super().__init__(host, port, start)
        self.compression: Compression = compression
        self._numbers: dict[str, int] = {}

    def series(self, scan_id: str) -> int:
        return self._numbers.setdefault(scan_id, len(self._numbers) + 1)
