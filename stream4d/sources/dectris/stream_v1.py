"""Stream V1: JSON parts, named by their `htype`, some followed by a part of pixels.

Senders differ in where they end a message, so the parts are read as one flat sequence.
"""

import json
import re
from typing import Any

import numpy as np

from stream4d.formats.plain import plain
from stream4d.kernels.messages import scan_v1
from stream4d.model.encoded import Codec
from stream4d.model.errors import InputError
from stream4d.model.events import Rejected
from stream4d.model.settings import Settings
from stream4d.sources.dectris.series import DTYPE_NAMES, ImageFormat, Series
from stream4d.sources.dectris.zmtp import PullParser
from stream4d.sources.fields import BadMessage, brief, rejected, shape_of, whole_number

# The last is how the tickit simulator spells the first.
TABLES = ("dflatfield-1.0", "dpixelmask-1.0", "dcountrate_table-1.0", "flatfield-1.0")
ENCODING = re.compile(r"(?:(?:bs(?P<bits>8|16|32)-)?(?P<lz4>lz4))?(?P<order>[<>])")
MAX_JSON_BYTES = 2**22


class StreamV1Parser(PullParser):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        # A series header has no last part of its own, so it is open until something else comes.
        self._header: Series | None = None
        self._configuration_due = False
        self._image: tuple[int, int] | None = None
        self._blob_header: dict[str, Any] | None = None

    def connect(self) -> None:
        super().connect()
        self._image = self._blob_header = None

    def scan(self, buffer: np.ndarray, parts: np.ndarray) -> tuple[int, int]:
        count, used = scan_v1(buffer, parts, self.images)
        if count:
            self._drop_unfinished_image()
            self._close_header()
        return count, used

    def read_part(self, part: np.ndarray, *, opens_message: bool) -> None:
        fields = _json_map(part)
        if fields is not None and "htype" in fields:
            self._on_named_part(fields)
        elif self._blob_header is not None:
            self._on_blob(self._blob_header, part)
        elif self._header is not None and self._configuration_due and fields is not None:
            self._configuration_due = False
            self._configure(self._header, fields)
        elif self._header and self._header.user_data is None and (fields or not opens_message):
            appendix = plain(part.tobytes() if fields is None else fields)
            self._header.user_data = self._header.fields["header_appendix"] = appendix
        elif opens_message and part[:3].tobytes() == b"\xd9\xd9\xf7":
            raise InputError("the camera sends Stream V2: connect with dectris://")
        elif opens_message:
            raise InputError("a message must start with a JSON map that has an htype")

    def _on_named_part(self, fields: dict[str, Any]) -> None:
        kind = fields["htype"]
        if kind == "dimage_d-1.0" and self._image is not None and self._blob_header is None:
            self._blob_header = fields
            return
        self._drop_unfinished_image()
        if kind in TABLES:
            self._blob_header = fields
        elif kind == "dheader-1.0":
            series = Series(whole_number(fields.get("series"), "series"))
            self._close_header()
            self._header, self._configuration_due = series, fields.get("header_detail") != "none"
        elif kind == "dimage-1.0":
            self._close_header()
            number = whole_number(fields.get("series"), "series")
            self._image = number, whole_number(fields.get("frame"), "frame")
        elif kind == "dseries_end-1.0":
            self._close_header()
            self.tracker.end(whole_number(fields.get("series"), "series"))
        elif kind != "dconfig-1.0":
            raise BadMessage("unknown message type", f"htype {brief(kind)} is out of place")

    def _on_blob(self, header: dict[str, Any], blob: np.ndarray) -> None:
        image, self._image, self._blob_header = self._image, None, None
        if image is not None:
            self.tracker.add_image(*image, _image_format(header), blob)
        elif header["htype"] == "dpixelmask-1.0" and self._header is not None:
            try:
                self._header.mask = _image_format(header).decode_mask(blob)
            except InputError as error:
                self._header.warnings.append(f"the camera's pixel mask was ignored: {error}")

    def _configure(self, series: Series, configuration: dict[str, Any]) -> None:
        try:
            _read_configuration(series, configuration)
        except InputError as error:
            self._header = None
            raise BadMessage("refused start", str(error)) from None

    def _close_header(self) -> None:
        series, self._header = self._header, None
        if series is not None:
            try:
                self.tracker.begin(series)
            except InputError as error:
                self.events.append(rejected(error))

    def _drop_unfinished_image(self) -> None:
        if self._image is not None:
            self.events.append(Rejected("truncated message", "an image came without its pixels"))
        self._image = self._blob_header = None


def _json_map(part: np.ndarray) -> dict[str, Any] | None:
    if len(part) > MAX_JSON_BYTES or not part[:16].tobytes().lstrip().startswith(b"{"):
        return None
    try:
        return json.loads(part.tobytes().decode(errors="replace"))
    except (ValueError, RecursionError):
        return None


def _read_configuration(series: Series, configuration: dict[str, Any]) -> None:
    size = [configuration.get("y_pixels_in_detector"), configuration.get("x_pixels_in_detector")]
    if None not in size:
        series.frame_shape = shape_of(size, "y_pixels_in_detector and x_pixels_in_detector")
    if "nimages" in configuration or "ntrigger" in configuration:
        triggers = whole_number(configuration.get("ntrigger", 1), "ntrigger")
        images = whole_number(configuration.get("nimages", 1), "nimages")
        if configuration.get("trigger_mode") in ("inte", "exte"):
            images = 1
        series.frame_count = triggers * images or None
        series.lines = (triggers, images) if min(triggers, images) > 1 else None
    series.saturation = configuration.get("countrate_correction_count_cutoff")
    series.fields = plain(configuration)


def _image_format(header: dict[str, Any]) -> ImageFormat:
    cols, rows = shape_of(header.get("shape"), "shape")
    name, encoding = header.get("type"), header.get("encoding", "<")
    if not isinstance(name, str) or name not in DTYPE_NAMES:
        raise InputError(f"pixels of type {brief(name)} are not supported")
    match = ENCODING.fullmatch(encoding) if isinstance(encoding, str) else None
    if match is None:
        detail = f"encoding {brief(encoding)} is not supported: choose bslz4 or lz4"
        raise BadMessage("unknown encoding", detail)
    codec = Codec.LAX_BSLZ4 if match["bits"] else Codec.BARE_LZ4 if match["lz4"] else Codec.PLAIN
    dtype = DTYPE_NAMES[name].newbyteorder(">" if match["order"] == ">" else "<")
    return ImageFormat((rows, cols), dtype, codec, int(match["bits"] or 0) // 8)
