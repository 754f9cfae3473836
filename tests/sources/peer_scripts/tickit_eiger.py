"""Runs tickit-devices' Eiger, in the peer's environment: tickit_eiger.py CONFIG.yaml."""

import asyncio
import sys
from functools import partial

import aiozmq
import tickit_devices.eiger
import zmq
from tickit.adapters.io import ZeroMqPushIo
from tickit.core.simulation import build_simulation


async def bind_only(host, port):
    """tickit also connects its socket to itself, which at times swallows every other message."""
    return await aiozmq.create_zmq_stream(zmq.PUSH, bind=f"tcp://{host}:{port}")


tickit_devices.eiger.ZeroMqPushIo = partial(ZeroMqPushIo, socket_factory=bind_only)
asyncio.run(build_simulation(sys.argv[1], "internal").run())
