"""Turns the series of a DECTRIS camera into scans, whichever stream format described them."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from stream4d.formats.readers.dectris import largest_count
from stream4d.kernels import messages
from stream4d.kernels.decompress import MAX_RATIO, decompress
from stream4d.model.encoded import Codec, Encoded
from stream4d.model.errors import InputError
from stream4d.model.events import Event, Frames, Rejected, ScanEnd, ScanStart
from stream4d.model.limits import MAX_POSITIONS, check_frame, check_scan
from stream4d.model.settings import Settings
from stream4d.sources.base import frames_per_batch
from stream4d.sources.counts import index_limit, past_any_scan
from stream4d.sources.fields import BadMessage, map_of, metadata_groups, rejected, shape_of

DTYPES: dict[int, np.dtype] = {
    messages.UINT8: np.dtype("u1"),
    messages.UINT16: np.dtype("<u2"),
    messages.UINT32: np.dtype("<u4"),
    messages.FLOAT32: np.dtype("<f4"),
}
DTYPE_NAMES = {dtype.name: dtype for dtype in DTYPES.values()}
LARGEST_COUNT = 2**32
"""With no shape to bear it out, a larger number of images is taken for a damaged message."""
ELECTRON_ENERGIES = (20e3, 3e6)
"""eV. An energy outside these is an X-ray's, or was never set."""


@dataclass(frozen=True)
class ImageFormat:
    """How the pixels of an image are stored."""

    shape: tuple[int, int]
    dtype: np.dtype
    codec: Codec = Codec.PLAIN
    element_size: int = 0

    @property
    def size(self) -> int:
        """Bytes, once decoded."""
        return math.prod(self.shape) * self.dtype.itemsize

    def check(self) -> None:
        check_frame(self.shape, self.dtype)
        if self.codec.shuffled and self.element_size not in (1, 2, 4):
            raise InputError(f"bslz4 cannot have elements of {self.element_size} bytes")

    def decode(self, buffer: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The images at `spans` of the buffer, as `Frames.decode` returns them."""
        decoded, intact = decompress(
            buffer, spans, self.codec, element_size=self.element_size, size=self.size
        )
        frames = decoded.view(self.dtype).astype(self.dtype.newbyteorder("="), copy=False)
        return frames.reshape(-1, *self.shape), None if intact.all() else intact

    def decode_mask(self, payload: np.ndarray) -> np.ndarray:
        """True on bad pixels."""
        self.check()
        if self.size <= MAX_RATIO * len(payload):
            frames, intact = self.decode(payload, np.array([[0, len(payload)]]))
            if intact is None:
                return frames[0] != 0
        raise InputError("it is corrupt or of the wrong size")


@dataclass
class Series:
    """What a camera says when it is armed. Whatever is None, it left out.

    Attributes
    ----------
    fields
        The camera's configuration as plain values, to be kept as the original metadata.
    lines
        (triggers, images per trigger), where each trigger may be a line of the scan.
    """

    number: int
    unique_id: str = ""
    frame_shape: tuple[int, int] | None = None
    dtype: np.dtype | None = None
    frame_count: int | None = None
    lines: tuple[int, int] | None = None
    saturation: object = None
    mask: np.ndarray | None = None
    user_data: object = None
    fields: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class SeriesTracker:
    """Follows the running series, and appends its events to `events`.

    A scan starts once its frames' type is known, which on older firmware takes the first image.
    """

    def __init__(self, settings: Settings, events: list[Event]) -> None:
        self.settings, self._events = settings, events
        self._series: Series | None = None
        self._start: ScanStart | None = None
        self._ended = self._reconnected = False

    def reconnect(self) -> None:
        """A camera that restarts numbers its series afresh, so no start can now be a repeat."""
        self._reconnected = True

    def begin(self, series: Series) -> None:
        """Raises `BadMessage`, and leaves the running series alone, if this one is too large."""
        try:
            start = describe(series, self.settings, series.frame_shape, series.dtype)
        except InputError as error:
            raise BadMessage("refused start", str(error)) from None
        running = self._series
        if running is not None:
            same = (running.number, running.unique_id) == (series.number, series.unique_id)
            if self._reconnected or not same:
                self.end(running.number)
        self._series, self._start = series, None
        self._ended = self._reconnected = False
        if series.frame_shape is not None and series.dtype is not None:
            self._start = start
            self._events.append(start)

    def end(self, number: int) -> None:
        """The end of any other series is stale, and cameras do send those."""
        if self._series and self._series.number == number and self._start and not self._ended:
            self._events.append(ScanEnd(self._start.scan_id))
            self._ended = True

    def add_run(self, buffer: np.ndarray, images: np.ndarray) -> None:
        """Take a table of like images from a scanner."""
        number, rows, cols, tag, codec, element_size = images[0, messages.SERIES :].tolist()
        if tag not in DTYPES:
            detail = f"pixels of CBOR type {tag} are not supported"
            self._events.append(Rejected("malformed message", detail, len(images)))
            return
        image = ImageFormat((rows, cols), DTYPES[tag], Codec(codec), element_size)
        spans = images[:, messages.START : messages.STOP + 1].copy()
        self._add(number, image, images[:, messages.INDEX].copy(), buffer, spans)

    def add_image(self, number: int, index: int, image: ImageFormat, payload: np.ndarray) -> None:
        indices, spans = np.array([index], np.int64), np.array([[0, len(payload)]])
        self._add(number, image, indices, payload, spans)

    def _add(
        self,
        number: int,
        image: ImageFormat,
        indices: np.ndarray,
        buffer: np.ndarray,
        spans: np.ndarray,
    ) -> None:
        count = len(indices)
        if self._series is None or number != self._series.number:
            detail = f"series {number} is over, or no usable start came for it"
            self._events.append(Rejected("stray frames", detail, count, count))
            return
        usable = self._screen(image, indices, spans[:, 1] - spans[:, 0])
        if not usable.all():
            indices, spans = indices[usable], spans[usable]
        if not len(indices):
            return
        try:
            scan_id = self._start_for(self._series, image).scan_id
        except InputError as error:
            self._events.append(rejected(error, len(indices)))
            return
        step = frames_per_batch(len(indices), image.size)
        for first in range(0, len(indices), step):
            batch = slice(first, first + step)
            decode = partial(image.decode, buffer, spans[batch])
            count = len(indices[batch])
            encoded = partial(Encoded.of, buffer, spans[batch], image.codec, image.element_size)
            size = count * image.size
            self._events.append(Frames(scan_id, indices[batch], size, decode, count, encoded))

    def _screen(self, image: ImageFormat, indices: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Reject the images that can be seen to be wrong without decoding them."""
        size = min(image.size, 2**62)
        fits = sizes == size if image.codec == Codec.PLAIN else MAX_RATIO * sizes >= size
        limit = index_limit(endless=self._start is not None and self._start.endless)
        usable = fits & (indices < limit)
        if misfits := len(fits) - int(np.count_nonzero(fits)):
            detail = f"{sizes[~fits][0]:,} bytes cannot hold a frame of {image.size:,}"
            self._events.append(Rejected("wrong payload size", detail, misfits))
        if beyond := len(fits) - misfits - int(np.count_nonzero(usable)):
            detail = f"frame {indices.max():,} is past the limit of {limit:,}"
            self._events.append(Rejected("frame index out of range", detail, beyond))
        return usable

    def _start_for(self, series: Series, image: ImageFormat) -> ScanStart:
        """The scan that an image belongs to, which starts now if it has not yet."""
        found = image.shape, image.dtype.newbyteorder("=")
        due = series.frame_shape or found[0], found[1]
        if self._start is not None:
            due = self._start.frame_shape, self._start.dtype
        if found != due:
            detail = f"a {found[0]} {found[1]} image came in a series of {due[0]} {due[1]}"
            raise BadMessage("wrong frame format", detail)
        image.check()
        if self._start is None:
            self._start = describe(series, self.settings, *found)
            self._events.append(self._start)
        return self._start


def describe(
    series: Series, settings: Settings, frame_shape: tuple[int, int] | None, dtype: np.dtype | None
) -> ScanStart:
    """The start of a series' scan. The smallest frame stands in for one that is not known yet."""
    frame_shape, dtype = frame_shape or (1, 1), np.dtype("u1") if dtype is None else dtype
    warnings = list(series.warnings)
    scan_shape, stream_settings, metadata = _read_user_data(series.user_data, warnings)
    count = series.frame_count
    believed = settings.scan.shape or scan_shape or (count or 0) <= LARGEST_COUNT
    if endless := bool(count and believed and past_any_scan(count, frame_shape, dtype)):
        count = None
    by_lines = series.lines is not None and count is not None and count <= MAX_POSITIONS
    if scan_shape is None and settings.scan.shape is None and series.lines and by_lines:
        scan_shape = series.lines
        warnings.append(
            f"each trigger of {scan_shape[1]:,} images was taken as one line of the scan: "
            "if that is wrong, or includes flyback, set scan.shape and scan.flyback"
        )
    shape = settings.scan.shape or scan_shape or (1, 1)
    check_scan(shape, count or math.prod(shape), frame_shape, dtype)
    references = {}
    if series.mask is not None and series.mask.shape == frame_shape:
        references["mask"] = series.mask
    elif series.mask is not None:
        warnings.append("the camera's pixel mask was ignored: it is not of the frames' shape")
    return ScanStart(
        f"series {series.number}",
        scan_shape,
        frame_shape,
        dtype.newbyteorder("="),
        frame_count=count,
        settings=_with_voltage(stream_settings, series.fields),
        references=references,
        metadata={**metadata, "original": series.fields},
        saturation=largest_count(series.saturation, dtype),
        warnings=tuple(warnings),
        compressed=True,
        endless=endless,
    )


def _read_user_data(
    value: object, warnings: list[str]
) -> tuple[tuple[int, int] | None, Mapping[str, Any], dict[str, Any]]:
    """Our keys in the header appendix: `scan_shape`, `settings` and `metadata`."""
    if isinstance(value, str | bytes):
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            value = None  # The appendix is the user's to fill, and need not be meant for us.
    if not isinstance(value, Mapping):
        return None, {}, {}
    metadata, ignored = metadata_groups(value.get("metadata"))
    warnings.extend(ignored)
    try:
        shape = value.get("scan_shape")
        scan_shape = None if shape is None else shape_of(shape, "scan_shape")
        return scan_shape, map_of(value.get("settings"), "settings"), metadata
    except InputError as error:
        warnings.append(f"the stream's user data was ignored: {error}")
        return None, {}, metadata


def _with_voltage(settings: Mapping[str, Any], fields: Mapping[str, Any]) -> Mapping[str, Any]:
    """Older firmware, made for X-rays, calls the electrons' energy `photon_energy`."""
    beam, (lowest, highest) = settings.get("beam", {}), ELECTRON_ENERGIES
    for energy in (fields.get("incident_energy"), fields.get("photon_energy")):
        plausible = isinstance(energy, int | float) and lowest <= energy <= highest
        if energy and plausible and isinstance(beam, Mapping):
            return {**settings, "beam": {"voltage_kv": energy / 1000, **beam}}
    return settings
