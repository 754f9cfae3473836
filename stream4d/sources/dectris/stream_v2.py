"""Stream V2: each message is one CBOR map, of type `start`, `image` or `end`."""

from collections.abc import Mapping
from typing import Any

import cbor2
import numpy as np

from stream4d.formats.plain import plain
from stream4d.kernels.messages import COMPRESSED_TAG, MATRIX_TAG, scan_v2
from stream4d.model.encoded import Codec
from stream4d.model.errors import InputError
from stream4d.model.settings import Settings
from stream4d.sources.dectris.series import DTYPE_NAMES, DTYPES, ImageFormat, Series
from stream4d.sources.dectris.zmtp import PullParser
from stream4d.sources.fields import BadMessage, brief, map_of, shape_of, whole_number

SELF_DESCRIBED = b"\xd9\xd9\xf7"
LARGE_FIELDS = ("pixel_mask", "flatfield", "countrate_correction_lookup_table")
USUAL_CHANNEL = "threshold_1"


class StreamV2Parser(PullParser):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._wanted = settings.detector.channel
        self._channel: str | None = None

    def scan(self, buffer: np.ndarray, parts: np.ndarray) -> tuple[int, int]:
        # Where the start named no channels, each image has to be searched in Python.
        name = (self._channel or "").encode(errors="replace")
        return scan_v2(buffer, parts, np.frombuffer(name, np.uint8), self.images)

    def read_part(self, part: np.ndarray, *, opens_message: bool) -> None:
        message = _decode(part.tobytes())
        kind = message.get("type")
        if kind == "start":
            self._on_start(message)
        elif kind == "image":
            self._on_image(message)
        elif kind == "end":
            self.tracker.end(whole_number(message.get("series_id"), "series_id"))
        else:
            raise BadMessage("unknown message type", f"type is {brief(kind)}")

    def _on_start(self, message: Mapping[Any, Any]) -> None:
        try:
            series = _read_start(message)
        except InputError as error:
            raise BadMessage("refused start", str(error)) from None
        channel = _choose_channel(message.get("channels"), self._wanted, series.warnings)
        series.fields["channel_used"] = channel
        try:
            masks = map_of(message.get("pixel_mask"), "pixel_mask")
            if (mask := masks.get(channel or USUAL_CHANNEL)) is not None:
                image, payload = _read_matrix(mask)
                series.mask = image.decode_mask(payload)
        except InputError as error:
            series.warnings.append(f"the camera's pixel mask was ignored: {error}")
        self.tracker.begin(series)
        self._channel = channel

    def _on_image(self, message: Mapping[Any, Any]) -> None:
        number = whole_number(message.get("series_id"), "series_id")
        index = whole_number(message.get("image_id"), "image_id")
        data = map_of(message.get("data"), "data")
        channel = self._channel or _choose_channel(list(data), self._wanted, [])
        if channel not in data:
            raise InputError(f"an image lacks the channel {brief(channel)}")
        self.tracker.add_image(number, index, *_read_matrix(data[channel]))


def _decode(message: bytes) -> Mapping[Any, Any]:
    if message.startswith(b'{"'):
        raise InputError("the camera sends Stream V1: connect with dectris1://")
    try:
        value = cbor2.loads(message.removeprefix(SELF_DESCRIBED))
    except Exception as error:  # Tags make cbor2 build dates, patterns and more, with their errors.
        raise InputError(f"a message is not CBOR ({type(error).__name__})") from None
    if not isinstance(value, Mapping):
        raise InputError(f"a message must be a CBOR map, not {brief(value)}")
    return value


def _read_start(message: Mapping[Any, Any]) -> Series:
    size = [message.get("image_size_y"), message.get("image_size_x")]
    dtype, count = message.get("image_dtype"), message.get("number_of_images")
    if dtype is not None and not (isinstance(dtype, str) and dtype in DTYPE_NAMES):
        raise InputError(f"image_dtype {brief(dtype)} is not supported")
    return Series(
        whole_number(message.get("series_id"), "series_id"),
        unique_id=str(plain(message.get("series_unique_id"))),
        frame_shape=shape_of(size, "image_size_y and image_size_x"),
        dtype=None if dtype is None else DTYPE_NAMES[dtype],
        frame_count=None if count is None else whole_number(count, "number_of_images") or None,
        saturation=message.get("saturation_value"),
        user_data=plain(message.get("user_data")),
        fields=plain({key: value for key, value in message.items() if key not in LARGE_FIELDS}),
    )


def _choose_channel(offered: object, wanted: str | int | None, warnings: list[str]) -> str | None:
    """An unknown channel is no reason to lose a scan: the first stands in, with a warning."""
    names = offered if isinstance(offered, list | tuple) else []
    names = [name for name in names if isinstance(name, str)]
    if not names:
        return None
    if isinstance(wanted, str) and wanted in names:
        return wanted
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return names[wanted]
    if wanted is not None:
        warnings.append(
            f"detector.channel is {wanted!r}, but the camera sends {brief(names)}: "
            f"{brief(names[0])} was used"
        )
    return names[0]


def _tagged(value: object, tag: int, length: int) -> Any:
    """The items of a tagged array, or None if the value is anything else."""
    if isinstance(value, cbor2.CBORTag) and value.tag == tag:
        items = value.value
        return items if isinstance(items, list | tuple) and len(items) == length else None
    return None


def _read_matrix(value: object) -> tuple[ImageFormat, np.ndarray]:
    dimensions, pixels = _tagged(value, MATRIX_TAG, 2) or (None, None)
    if not isinstance(pixels, cbor2.CBORTag) or pixels.tag not in DTYPES:
        raise InputError("pixels must be a two-dimensional array of a supported type")
    shape, payload = shape_of(dimensions, "an image's shape"), pixels.value
    image = ImageFormat(shape, DTYPES[pixels.tag])
    if compressed := _tagged(payload, COMPRESSED_TAG, 3):
        algorithm, element_size, payload = compressed
        if algorithm not in ("bslz4", "lz4"):
            detail = f"compression {brief(algorithm)} is not supported: choose bslz4 or lz4"
            raise BadMessage("unknown encoding", detail)
        element_size = whole_number(element_size, "the element size")
        image = ImageFormat(shape, image.dtype, Codec[algorithm.upper()], element_size)
    if not isinstance(payload, bytes):
        raise InputError(f"pixels must be bytes, not {brief(payload)}")
    return image, np.frombuffer(payload, np.uint8)
