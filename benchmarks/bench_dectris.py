"""DECTRIS streams: the cost of each step, the rate reached, and LiberTEM-live on the same stream.

The camera plays bytes that were encoded beforehand, so that it takes little of the processor.
The pipeline makes three images, the centre of mass and the patterns, with no disks or recording.
"""

import math
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np
from frame_path import FramePath
from harness import Figure, best_seconds, run_peer
from streaming import TimedPipeline

import stream4d
from stream4d.analysis.detectors import shape_mask
from stream4d.formats.codecs import encode
from stream4d.model.events import Frames, ScanEnd, ScanStart
from stream4d.model.settings import Settings
from stream4d.sources import open_source
from stream4d.sources.base import DECODED_BYTES
from stream4d_sim.senders import dectris, dectris1
from stream4d_sim.senders.dectris_wire import PUSH_HANDSHAKE, on_wire

ARINA_RATES = {192: 30_000, 96: 120_000}
ELECTRONS_PER_SECOND = 3e8
"""About 50 pA."""
SCAN_SHAPES = {192: (256, 256), 96: (512, 512)}
ARMING_SECONDS = 1.0


def make_frames(side: int) -> np.ndarray:
    """A bright-field disk on a falling background, at the dose of one exposure at full rate."""
    radius = np.hypot(*(np.indices((side, side)) - side / 2)) / side
    pattern = (radius < 1 / 6) + 0.02 / (1 + (4 * radius) ** 2)
    pattern *= ELECTRONS_PER_SECOND / ARINA_RATES[side] / pattern.sum()
    return np.random.default_rng(0).poisson(pattern, (256, side, side)).astype(np.uint16)


def settings_for(side: int) -> dict[str, object]:
    center, radius = (side / 2, side / 2), side / 6
    rings = {"bf": (0, radius), "abf": (radius / 2, radius), "adf": (1.5 * radius, 3 * radius)}
    detectors = {
        name: {"shape": "annulus", "inner": inner, "outer": outer, "center": center}
        for name, (inner, outer) in rings.items()
    }
    off = {"record": {"raw": False}, "disks": {"enabled": False}, "analyses": []}
    return {"detectors": detectors, "scan": {"shape": SCAN_SHAPES[side]}, **off}


class Camera:
    """Plays the same bslz4 series to every receiver that connects."""

    def __init__(self, scheme: str, side: int) -> None:
        self.scheme, self.frames = scheme, make_frames(side)
        self.count = math.prod(SCAN_SHAPES[side])
        self.began: list[float] = []
        start = ScanStart("", None, (side, side), self.frames.dtype, self.count)
        indices = [(index, index % len(self.frames)) for index in range(self.count)]
        if scheme == "dectris":
            data = [{dectris.CHANNEL: dectris.matrix(frame, "bslz4")} for frame in self.frames]
            head = [dectris.encode("start", 1, dectris.start_fields(start))]
            images = [[dectris.image_message(1, index, data[row])] for index, row in indices]
            end = [dectris.encode("end", 1, {})]
        else:
            pixels = [dectris1.pixel_parts(frame, "bslz4") for frame in self.frames]
            basic = dectris1.part(htype="dheader-1.0", series=1, header_detail="basic")
            head = [basic, dectris1.part(**dectris1.configuration(start))]
            images = [dectris1.image_message(1, index, pixels[row]) for index, row in indices]
            end = dectris1.end_message(1)
        self.head, self.body = on_wire([head]), on_wire([*images, end])

    @contextmanager
    def serving(self) -> Iterator[str]:
        with socket.create_server(("127.0.0.1", 0)) as server:
            threading.Thread(target=self._serve, args=(server,), daemon=True).start()
            yield f"{self.scheme}://127.0.0.1:{server.getsockname()[1]}"

    def _serve(self, server: socket.socket) -> None:
        while server.fileno() >= 0:
            with suppress(OSError), server.accept()[0] as link:
                link.sendall(PUSH_HANDSHAKE)
                time.sleep(ARMING_SECONDS)
                link.sendall(self.head)
                time.sleep(ARMING_SECONDS)
                self.began.append(time.monotonic())
                link.sendall(self.body)
                while link.recv(1024):
                    pass


def step_costs(camera: Camera, label: str) -> Iterator[Figure]:
    """Processor time per frame. Only the first step cannot be spread over cores."""
    batches, began = [], 0.0
    with camera.serving() as address:
        source = open_source(address, Settings())
        source.warm_up()
        with closing(source.receive()) as arrivals:
            for events in arrivals:
                began = began or (time.thread_time() if camera.began else 0.0)
                batches = [event for event in events if isinstance(event, Frames)] or batches
                if any(isinstance(event, ScanEnd) for event in events):
                    break
        receiving = (time.thread_time() - began) / camera.count
    detail = (
        f"{len(camera.body) // camera.count:,} B a frame; ceiling {1 / receiving:,.0f} frames/s"
    )
    yield Figure(f"{label}: receive and parse", receiving * 1e6, "µs", detail=detail)
    batch = max(batches, key=lambda batch: batch.nbytes)
    frames = batch.decode()[0]
    np.testing.assert_array_equal(frames, camera.frames[batch.indices % len(camera.frames)])
    yield Figure(f"{label}: decompress", best_seconds(batch.decode, 50) / len(frames) * 1e6, "µs")
    reducing = best_seconds(FramePath(frames, len(frames), saturation=65534).reduce, 50)
    yield Figure(f"{label}: correct and reduce", reducing / len(frames) * 1e6, "µs")
    yield one_pass_gain(camera, label)


def one_pass_gain(camera: Camera, label: str) -> Figure:
    """On two threads, since the steps in turn compete for memory. The two ways take turns."""
    frames = camera.frames[np.arange(DECODED_BYTES // camera.frames[0].nbytes) % len(camera.frames)]
    encoded = encode(frames, "bslz4")
    paths = [FramePath(frames, len(frames), saturation=65534) for _ in range(2)]
    np.testing.assert_equal(paths[0].in_one_pass(encoded), paths[1].in_turn(encoded))

    def microseconds(way: Callable[..., object]) -> float:
        began = time.perf_counter()
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda path: [way(path, encoded) for _ in range(30)], paths))
        return (time.perf_counter() - began) / (30 * len(frames)) * 1e6

    rounds = [list(map(microseconds, (FramePath.in_turn, FramePath.in_one_pass))) for _ in range(7)]
    in_turn, at_once = np.median(rounds, axis=0)
    detail = f"{at_once:.1f} µs a frame against {in_turn:.1f}"
    return Figure(
        f"{label}: one pass, beside the steps in turn", in_turn / at_once, target=1.5, detail=detail
    )


def through_pipeline(camera: Camera, repeats: int = 3) -> tuple[float, dict[str, np.ndarray]]:
    """The best rate from the first image's sending to the live products, and those products."""
    rates, settings = [], settings_for(camera.frames.shape[-1])
    for _ in range(repeats):
        with camera.serving() as address, tempfile.TemporaryDirectory() as folder:
            (timing,) = TimedPipeline(address, Path(folder), settings).measure()
            rates.append(camera.count / (timing.products_done - camera.began[-1]))
            with stream4d.load(timing.path) as results:
                names = "image_bf", "image_abf", "image_adf", "image_total", "com_x", "com_y"
                products = {name: results[name] for name in names}
        totals = np.resize(camera.frames.sum(axis=(1, 2)), camera.count)
        np.testing.assert_array_equal(products["image_total"].ravel(), totals)
    return max(rates), products


def beside_libertem(camera: Camera) -> Figure:
    ours, products = through_pipeline(camera)
    side = camera.frames.shape[-1]
    detectors = Settings(**settings_for(side)).detectors.values()
    masks = [shape_mask(detector, (side, side), origin=detector.center) for detector in detectors]
    camera.began.clear()
    with camera.serving() as address, tempfile.TemporaryDirectory() as folder:
        given, answer = Path(folder, "given.npz"), Path(folder, "answer.npy")
        size = len(camera.body) // camera.count
        np.savez(given, masks=masks, scan_shape=SCAN_SHAPES[side], message_bytes=size)
        port = address.rpartition(":")[2]
        finished = run_peer("libertem", "libertem_stream.py", port, given, answer)
        *images, along_x, along_y = np.moveaxis(np.load(answer), -1, 0)
    expected = [*images, along_x / images[-1], along_y / images[-1]]
    for (name, values), theirs in zip(products.items(), expected, strict=True):
        np.testing.assert_allclose(values, theirs, rtol=1e-4, err_msg=name)
    theirs = camera.count / min(np.subtract(finished, camera.began))
    return Figure(
        f"DECTRIS V1, {side}×{side} bslz4, three images and CoM, beside LiberTEM-live",
        ours / theirs,
        target=3,
        detail=f"{ours:,.0f} frames/s against {theirs:,.0f}",
    )


def run() -> Iterator[Figure]:
    for side, full_rate in ARINA_RATES.items():
        camera, label = Camera("dectris", side), f"DECTRIS V2, {side}×{side} bslz4"
        yield from step_costs(camera, label)
        rate, _ = through_pipeline(camera)
        yield Figure(f"{label}: socket to live products", rate, "frames/s", target=full_rate)
    camera = Camera("dectris1", 192)
    yield next(step_costs(camera, "DECTRIS V1, 192×192 bslz4"))
    yield beside_libertem(camera)
