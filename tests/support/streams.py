"""Real sockets and processes for testing the pipeline from outside."""

import asyncio
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import msgpack
import numpy as np
import zmq

import stream4d
from stream4d_sim.senders.camera import free_port

PATIENCE_SECONDS = 240  # allows for a first run's compilation on a busy machine


def wait_for(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (outcome := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return outcome


def wait_for_stall(progress, least):
    """Wait until `progress()` has reached `least`, and then stands still."""
    wait_for(lambda: progress() >= least, "a queue to fill")
    before = None
    while before != (before := progress()):
        time.sleep(0.3)


def free_address():
    return f"tcp://127.0.0.1:{free_port()}"


class WireCamera:
    """The native protocol, message by message, sharing no code with stream4d."""

    def __init__(self, address="tcp://127.0.0.1:*", kind=zmq.PUSH):
        self._context = zmq.Context()
        self.socket = self._context.socket(kind)
        self.socket.sndtimeo = 1000 * PATIENCE_SECONDS
        self.socket.bind(address)
        self.address = self.socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.close()

    def close(self, linger_ms=0):
        self._context.destroy(linger=linger_ms)

    def start(self, scan_id, shape, dtype="<u2", **more):
        geometry = {"scan_shape": shape[:2], "frame_shape": shape[2:], "dtype": np.dtype(dtype).str}
        header = {"type": "start", "version": 1, "scan_id": scan_id, **geometry, **more}
        self.socket.send(msgpack.packb(header))

    def frames(self, scan_id, first, frames):
        header = {"type": "frames", "scan_id": scan_id, "first": int(first), "count": len(frames)}
        self.socket.send_multipart([msgpack.packb(header), frames.tobytes()])

    def end(self, scan_id):
        self.socket.send(msgpack.packb({"type": "end", "scan_id": scan_id}))

    def scan(self, scan_id, cube, batch=7, **more):
        self.start(scan_id, cube.shape, cube.dtype, **more)
        frames = cube.reshape(-1, *cube.shape[2:])
        for first in range(0, len(frames), batch):
            self.frames(scan_id, first, frames[first : first + batch])
        self.end(scan_id)


class Served:
    """A pipeline on a thread of this process, whose finished scans can be taken in turn."""

    def __init__(self, source, out, settings=None, **options):
        self.live = stream4d.Live(source, out, settings, interval=0.02, **options)
        self._finished = queue.Queue()
        self._ready = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), daemon=True)

    async def _serve(self):
        async with self.live:
            self._ready.set()
            async for update in self.live:
                if update.kind == "finished":
                    self._finished.put(update.path)

    def __enter__(self):
        self._thread.start()
        assert self._ready.wait(PATIENCE_SECONDS)
        return self

    def __exit__(self, *error):
        self.live.stop()
        self._thread.join(PATIENCE_SECONDS)

    @property
    def pipeline(self):
        return self.live._pipeline

    def next_file(self):
        wait_for(lambda: not self._finished.empty() or self.pipeline.finisher.failures, "a file")
        assert not self.pipeline.finisher.failures
        return stream4d.load(self._finished.get())


class Command:
    """A `stream4d` command in its own process, with its output gathered as it comes."""

    def __init__(self, *arguments, **options):
        command = [sys.executable, "-P", "-m", "stream4d", *map(str, arguments)]
        self.process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8", **options
        )
        self.output = ""
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with self.process.stdout as lines:
            for line in lines:
                self.output += line

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.kill()

    def wait_for(self, text):
        wait_for(lambda: text in self.output or not self._reader.is_alive(), repr(text))
        assert text in self.output, self.output

    def interrupt(self):
        self.process.send_signal(signal.SIGINT)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def finish(self, status=0):
        assert self.process.wait(PATIENCE_SECONDS) == status, self.output
        self._reader.join(PATIENCE_SECONDS)
        assert "Traceback" not in self.output, self.output
        return self.output


def run(*arguments, status=0, **options):
    """The output of a command that must exit with `status`."""
    with Command(*arguments, **options) as command:
        return command.finish(status)


def live(source, out, *arguments, analyses="[]", **options):
    settings = ("--set", f"analyses={analyses}")
    return Command("live", source, "--out", out, "--no-dashboard", *settings, *arguments, **options)


def files(folder):
    return sorted(Path(folder).glob("*.emd"))


def leftovers(folder):
    return [name for name in os.listdir(folder) if not name.endswith((".emd", ".html"))]  # noqa: PTH208
