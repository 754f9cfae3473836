"""DECTRIS Stream V2: one CBOR map per message."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import cbor2
import numpy as np

from stream4d.model.events import ScanStart
from stream4d_sim.senders.dectris_series import (
    Compression,
    SeriesSender,
    appendix,
    compress,
    energy,
    image_count,
    little_endian,
    pixel_mask,
)

CHANNEL = "threshold_1"
TYPE_TAGS = {"uint8": 64, "uint16": 69, "uint32": 70, "float32": 85}
TICKS_PER_SECOND = 50_000_000
EXPOSURE_TICKS = 5000
ARM_DATE = datetime.now(UTC)


def encode(kind: str, series: int, fields: Mapping[str, Any]) -> bytes:
    identity = {"type": kind, "series_id": series, "series_unique_id": f"{series:026d}"}
    return cbor2.dumps(cbor2.CBORTag(55799, {**identity, **fields}))


def matrix(pixels: np.ndarray, compression: Compression) -> cbor2.CBORTag:
    payload: Any = compress(little_endian(pixels), compression)
    if compression != "none":
        element_size = pixels.itemsize if compression == "bslz4" else 0
        payload = cbor2.CBORTag(56500, [compression, element_size, payload])
    typed = cbor2.CBORTag(TYPE_TAGS[pixels.dtype.name], payload)
    return cbor2.CBORTag(40, [list(pixels.shape), typed])


def start_fields(start: ScanStart) -> dict[str, Any]:
    saturation = {} if start.saturation is None else {"saturation_value": start.saturation}
    return {
        "arm_date": ARM_DATE,
        "channels": [CHANNEL],
        "count_time": EXPOSURE_TICKS / TICKS_PER_SECOND,
        "frame_time": EXPOSURE_TICKS / TICKS_PER_SECOND,
        "detector_description": "stream4d simulator",
        "image_dtype": start.dtype.name,
        "image_size_x": int(start.frame_shape[1]),
        "image_size_y": int(start.frame_shape[0]),
        "number_of_images": image_count(start),
        "pixel_mask": {CHANNEL: matrix(pixel_mask(start), "bslz4")},
        "pixel_mask_enabled": False,
        "user_data": appendix(start),
        **saturation,
        **energy(start),
    }


def image_message(series: int, index: int, data: Mapping[str, Any]) -> bytes:
    """`data` maps each channel to its `matrix`."""
    fields = {
        "image_id": index,
        "real_time": [EXPOSURE_TICKS, TICKS_PER_SECOND],
        "series_date": ARM_DATE,
        "start_time": [index * EXPOSURE_TICKS, TICKS_PER_SECOND],
        "stop_time": [(index + 1) * EXPOSURE_TICKS, TICKS_PER_SECOND],
        "data": data,
    }
    return encode("image", series, fields)


class DectrisSender(SeriesSender):
    scheme = "dectris"

    def start(self, start: ScanStart) -> None:
        self.put([encode("start", self.series(start.scan_id), start_fields(start))])

    def frames(self, scan_id: str, first: int, frames: np.ndarray) -> None:
        for index, frame in enumerate(frames, first):
            data = {CHANNEL: matrix(frame, self.compression)}
            self.put([image_message(self.series(scan_id), index, data)])

    def end(self, scan_id: str) -> None:
        self.put([encode("end", self.series(scan_id), {})])
