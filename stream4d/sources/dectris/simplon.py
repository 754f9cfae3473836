"""The little of DECTRIS's SIMPLON REST API that turns a stream on."""

import json
import logging
import threading
from http.client import HTTPConnection, HTTPException
from typing import Any

USUAL_VERSION = "1.8.0"
TIMEOUT_SECONDS = 5.0
RETRY_SECONDS = 1.0
MAX_ANSWER_BYTES = 2**16

log = logging.getLogger(__name__)


class SimplonError(Exception):
    """The camera's API could not be reached, or did not do what was asked."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


def enable_stream(api: str, stream_format: str) -> None:
    """Make the camera at `api` (`http://HOST[:PORT]`) stream `cbor` or `legacy`, with its mask.

    Only the stream module is written to: exposure, triggers and arming stay with the user.
    """
    config = f"/stream/api/{_version(api)}/config"
    try:
        _request(api, "PUT", f"{config}/format", stream_format)
    except SimplonError as error:
        # Firmware from before Stream V2 has the one format, and no such setting.
        if error.status != 404 or stream_format != "legacy":
            raise
    _request(api, "PUT", f"{config}/header_detail", "all")
    _request(api, "PUT", f"{config}/mode", "enabled")


def keep_trying(api: str, stream_format: str, stop: threading.Event) -> None:
    """Call `enable_stream` until it works or `stop` is set. Each kind of failure is logged once."""
    reported = set()
    while not stop.is_set():
        try:
            enable_stream(api, stream_format)
        except SimplonError as error:
            if str(error) not in reported:
                log.warning("cannot turn the stream on through %s, still trying: %s", api, error)
            reported.add(str(error))
            stop.wait(RETRY_SECONDS)
        else:
            log.info("turned the stream on through %s", api)
            return


def _version(api: str) -> str:
    try:
        version = _request(api, "GET", "/detector/api/version/")
    except SimplonError as error:
        if error.status != 404:
            raise
        return USUAL_VERSION
    if not isinstance(version, str) or not version.replace(".", "").isdecimal():
        raise SimplonError("its answer does not give a version of SIMPLON")
    return version


def _request(api: str, method: str, path: str, value: str | None = None) -> Any:
    """http.client, since it uses no proxy and follows no redirect: only the camera is addressed."""
    body = None if value is None else json.dumps({"value": value})
    try:
        link = HTTPConnection(api.removeprefix("http://").rstrip("/"), timeout=TIMEOUT_SECONDS)
        try:
            link.request(method, path, body, {"Content-Type": "application/json"})
            response = link.getresponse()
            content = response.read(MAX_ANSWER_BYTES)
        finally:
            link.close()
        if response.status >= 300:
            raise SimplonError(f"{method} {path} gave status {response.status}", response.status)
        answer = json.loads(content) if method == "GET" else None
    except (OSError, HTTPException, ValueError) as error:
        raise SimplonError(f"{method} {path} failed: {error}") from None
    return answer.get("value") if isinstance(answer, dict) else answer
