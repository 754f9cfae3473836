"""Seeded fuzzing of the parsers. Set STREAM4D_FUZZ_ROUNDS for a longer run.

Whatever comes, a parser raises nothing, keeps the promises that `Heard` checks, and then receives
a clean scan whole.
"""

import json
import os
import random
from contextlib import suppress

import cbor2
import msgpack
import numpy as np
import pytest

from stream4d.model.settings import Settings
from stream4d.sources.dectris.stream_v1 import StreamV1Parser
from stream4d.sources.dectris.stream_v2 import StreamV2Parser
from stream4d.sources.fields import BadMessage
from stream4d.sources.merlin import MerlinParser
from stream4d.sources.native_parser import NativeParser
from stream4d_sim.senders.dectris_series import compress
from support import cameras
from support.cameras import Heard, counts, parse, zmtp

ROUNDS = int(os.environ.get("STREAM4D_FUZZ_ROUNDS", 400))
FRAMES = counts(4, (6, 11))
COMPRESSIONS = "bslz4", "lz4", "none"
ODD_VALUES = [
    *(None, True, 0, 1, -1, 2, 8, 64, 255, 2**31, 2**32, 2**63 - 1, 2**63, 2**64 - 1, -(2**63)),
    *(0.5, 1e308, float("nan"), "", "a", "\0", "<u2", ">f8", "uint32", "bslz4", "lz4<", "é" * 999),
    *(b"", b"\xff" * 40, [], [1], [0, 0], [3, 2], [2**40, 2**40], [[], {}], {}, {"a": {"b": []}}),
]
ODD_BYTES = [
    b"\0",
    b"\xff" * 9,
    b",",
    b'"',
    b"9" * 12,
    b"-",
    b"MPX,",
    b"\x9f",
    b"\x1b",
    b"\xd8\x1d",
]


def change_bytes(rng, data):
    at = rng.randint(0, min(len(data), rng.choice([60, 400, 10**6])))
    new = rng.choice([*ODD_BYTES, b"", rng.randbytes(1), rng.randbytes(1), rng.randbytes(8)])
    return data[:at] + new + data[at + rng.choice([0, len(new), len(new), 1, len(data)]) :]


def change_value(rng, value):
    """Replace or remove one value, at any depth."""
    if isinstance(value, cbor2.CBORTag):
        return cbor2.CBORTag(rng.choice([value.tag] * 9 + [64, 70]), change_value(rng, value.value))
    if not (value and isinstance(value, dict | list | tuple)) or rng.random() < 0.1:
        return rng.choice(ODD_VALUES)
    value = value if isinstance(value, dict) else list(value)
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    value[key] = change_value(rng, value[key])
    if rng.random() < 0.1:
        del value[key]
    return value


def damage(rng, messages, codec=None):
    """Change bytes and fields, and lose, repeat and move parts and messages."""
    messages = [list(parts) for parts in messages]
    for _ in range(rng.randint(1, 5)):
        parts, action = rng.choice(messages), rng.random()
        number = rng.randrange(len(parts))
        if action < 0.4 and codec:
            with suppress(Exception):  # Not every part is of this codec, or is still readable.
                parts[number] = codec[1](change_value(rng, codec[0](parts[number])))
        elif action < 0.8:
            parts[number] = change_bytes(rng, parts[number])
        elif action < 0.9:
            parts[number : number + 1] = rng.choice([[], [parts[number]] * 2])
            parts += [] if parts else [b""]
        else:
            messages.insert(rng.randrange(len(messages)), list(parts))
    return messages


def check(events, outcomes):
    heard = Heard(events)
    outcomes.update(heard.kinds)
    json.dumps([scan.start.metadata for scan in heard.scans])
    np.testing.assert_array_equal(heard.scans[-1].frames, FRAMES)


def test_native():
    image = {"shape": FRAMES.shape[1:], "dtype": "<u2", "data": FRAMES[0].tobytes()}
    extras = {"references": {"dark": image, "mask": image}, "metadata": {"user": {"a": 1}}}
    messages = [
        cameras.native_start(FRAMES, settings={"scan": {"step": 1}}, **extras),
        cameras.native_frames(FRAMES[:2]),
        cameras.native_frames(
            FRAMES[2:], 2, encoding="bslz4", payload=compress(FRAMES[2:], "bslz4")
        ),
        cameras.native_end(),
    ]
    clean = [cameras.native_start(FRAMES, "clean"), cameras.native_frames(FRAMES, scan_id="clean")]
    outcomes = set()
    for seed in range(ROUNDS):
        parser = NativeParser()
        for parts in (
            damage(random.Random(seed), messages, (msgpack.unpackb, msgpack.packb)) + clean
        ):
            parser.feed(parts)
        check(parser.take(), outcomes)
    assert len(outcomes) >= 6


@pytest.mark.parametrize(
    ("parser_type", "series", "codec"),
    [
        (StreamV2Parser, cameras.v2_series, (lambda part: cbor2.loads(part[3:]), cbor2.dumps)),
        (StreamV1Parser, cameras.v1_series, (json.loads, lambda value: json.dumps(value).encode())),
    ],
    ids=["v2", "v1"],
)
def test_dectris(parser_type, series, codec):
    versions = [series(FRAMES, 1, compression) for compression in COMPRESSIONS]
    clean, settings, outcomes = series(FRAMES, 77), Settings(), set()
    for seed in range(ROUNDS):
        rng, parser = random.Random(seed), parser_type(settings)
        damaged = damage(rng, rng.choice(versions), codec)
        if seed % 5:
            events = parse(parser, zmtp(damaged + clean), rng.choice([None, 997]))
        else:  # The framing itself is damaged, which costs the connection.
            events = []
            with suppress(BadMessage):
                events = parse(parser, change_bytes(rng, zmtp(damaged)))
            events += parse(parser, zmtp(clean))
        check(events, outcomes)
    assert len(outcomes) >= 6


def test_merlin():
    raw = np.ones((2, 1, 256), np.uint8)
    versions = [
        cameras.merlin_acquisition(FRAMES, scan_shape=(2, 2)),
        cameras.merlin_acquisition(raw, raw_depth=1),
    ]
    # A frame that was cut short swallows what follows until its length is made up.
    clean, settings, outcomes = bytes(3000) + b"".join(versions[0]), Settings(), set()
    for seed in range(ROUNDS):
        rng = random.Random(seed)
        damaged = damage(rng, [[message] for message in rng.choice(versions)])
        wire = b"".join(part for parts in damaged for part in parts) + clean
        check(parse(MerlinParser(settings), wire, rng.choice([None, 997])), outcomes)
    assert len(outcomes) >= 5
