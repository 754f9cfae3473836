"""DECTRIS Stream V1: multipart messages of JSON and pixels."""

import json
from typing import Any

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
    lz4_block,
    pixel_mask,
)

EXPOSURE_NS = 100_000


def part(**fields: Any) -> bytes:
    return json.dumps(fields, separators=(",", ":"), sort_keys=True).encode()


def configuration(start: ScanStart) -> dict[str, Any]:
    cutoff = {"countrate_correction_count_cutoff": start.saturation}
    return {
        "description": "stream4d simulator",
        "x_pixels_in_detector": int(start.frame_shape[1]),
        "y_pixels_in_detector": int(start.frame_shape[0]),
        "bit_depth_image": 8 * start.dtype.itemsize,
        "trigger_mode": "exts",
        "nimages": 1,
        "ntrigger": image_count(start),
        "count_time": EXPOSURE_NS / 1e9,
        "frame_time": EXPOSURE_NS / 1e9,
        **({} if start.saturation is None else cutoff),
        **energy(start),
    }


def header_message(series: int, start: ScanStart) -> list[bytes]:
    tables = {
        "dflatfield-1.0": np.ones(start.frame_shape, "<f4"),
        "dpixelmask-1.0": pixel_mask(start),
        "dcountrate_table-1.0": np.zeros((1000, 2), "<f4"),
    }
    parts = [part(htype="dheader-1.0", series=series, header_detail="all")]
    parts.append(part(**configuration(start)))
    for name, table in tables.items():
        parts += [part(htype=name, shape=table.shape[::-1], type=table.dtype.name), table.tobytes()]
    return [*parts, appendix(start).encode()]


def pixel_parts(frame: np.ndarray, compression: Compression) -> list[bytes]:
    """The description of a frame, and its pixels."""
    pixels = little_endian(frame)
    # Unlike in V2, `lz4` is one bare block.
    blob = lz4_block(pixels.tobytes()) if compression == "lz4" else compress(pixels, compression)
    encoding = {"bslz4": f"bs{8 * frame.itemsize}-lz4<", "lz4": "lz4<", "none": "<"}[compression]
    description = {"shape": frame.shape[::-1], "type": frame.dtype.name, "size": len(blob)}
    return [part(htype="dimage_d-1.0", encoding=encoding, **description), blob]


def image_message(series: int, index: int, pixels: list[bytes]) -> list[bytes]:
    times = {"start_time": index * EXPOSURE_NS, "stop_time": (index + 1) * EXPOSURE_NS}
    return [
        part(htype="dimage-1.0", series=series, frame=index, hash="0" * 32),
        *pixels,
        part(htype="dconfig-1.0", real_time=EXPOSURE_NS, **times),
    ]


def end_message(series: int) -> list[bytes]:
    return [part(htype="dseries_end-1.0", series=series)]


class Dectris1Sender(SeriesSender):
    scheme = "dectris1"

    def start(self, start: ScanStart) -> None:
        self.put(header_message(self.series(start.scan_id), start))

    def frames(self, scan_id: str, first: int, frames: np.ndarray) -> None:
        for index, frame in enumerate(frames, first):
            pixels = pixel_parts(frame, self.compression)
            self.put(image_message(self.series(scan_id), index, pixels))

    def end(self, scan_id: str) -> None:
        self.put(end_message(self.series(scan_id)))
