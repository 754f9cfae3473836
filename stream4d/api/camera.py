"""Sends frames from the user's own camera code."""

import itertools
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from stream4d.model.errors import InputError
from stream4d.model.events import ScanStart
from stream4d.model.settings.layers import Layer, merge
from stream4d_sim.senders.camera import parse_bind
from stream4d_sim.senders.native import NativeSender


class ScanSender:
    """Takes the frames of one scan."""

    def __init__(self, sender: NativeSender, start: ScanStart) -> None:
        self._sender, self._start, self._next = sender, start, 0

    def send(self, frames: ArrayLike, first: int | None = None) -> None:
        """Send one frame or a stack. They are copied, so the camera may reuse its buffer.

        Parameters
        ----------
        first
            Stream index of the first of them. Default: the one after the last frame sent.
        """
        start, frames = self._start, np.asarray(frames)
        if frames.shape[-2:] != start.frame_shape:
            raise InputError(f"frames of shape {frames.shape} do not fit {start.frame_shape}")
        if not np.can_cast(frames.dtype, start.dtype, "same_kind"):
            raise InputError(f"frames of type {frames.dtype} do not fit the scan's {start.dtype}")
        stack = np.array(frames, start.dtype, order="C").reshape(-1, *start.frame_shape)
        first = self._next if first is None else int(first)
        self._sender.frames(start.scan_id, first, stack)
        self._next = first + len(stack)


class Camera:
    """A PUSH socket for `stream4d live` to connect to. Sending waits while nothing receives.

    Attributes
    ----------
    address
        The source to give to `stream4d live` or `Live`. Port 0 in `bind` takes any free port.
    """

    def __init__(self, bind: str = "tcp://127.0.0.1:0") -> None:
        any_scan = ScanStart("", (1, 1), (1, 1), np.dtype("u1"))
        self._sender = NativeSender(*parse_bind(bind), any_scan)
        self.address = self._sender.address
        self._ids = (f"{uuid.uuid4().hex[:8]}-{number}" for number in itertools.count(1))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type | None, *error: object) -> None:
        self._sender.close(flush=error_type is not KeyboardInterrupt)

    def close(self) -> None:
        """Deliver all that is queued, and free the port."""
        self._sender.close(flush=True)

    @contextmanager
    def scan(
        self,
        scan_shape: tuple[int, int],
        frame_shape: tuple[int, int],
        dtype: DTypeLike,
        *,
        scan_id: str | None = None,
        settings: Layer | None = None,
        references: Mapping[str, ArrayLike] | None = None,
        metadata: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> Iterator[ScanSender]:
        """Announce a scan, and end it on leaving the block.

        Parameters
        ----------
        settings
            Values of the `scan`, `beam` and `calibration` sections.
        references
            Any of `dark`, `gain`, `mask` and `probe`.
        metadata
            Any of `microscope`, `sample`, `user` and `comments`.
        """
        start = ScanStart(
            scan_id or next(self._ids),
            (int(scan_shape[0]), int(scan_shape[1])),
            (int(frame_shape[0]), int(frame_shape[1])),
            np.dtype(dtype),
            settings=merge(settings or {}),
            references={name: np.asarray(image) for name, image in (references or {}).items()},
            metadata=metadata or {},
        )
        self._sender.start(start)
        try:
            yield ScanSender(self._sender, start)
        finally:
            self._sender.end(start.scan_id)
