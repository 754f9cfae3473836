"""Chooses the source for an address."""

import importlib
import ipaddress
import re
from typing import NamedTuple

from stream4d.model.errors import InputError
from stream4d.model.settings import Settings
from stream4d.sources.base import Source


class _Scheme(NamedTuple):
    module: str
    source: str
    port: int | None


# Imported on demand, so that no camera pays for another's libraries at start-up.
SCHEMES = {
    "tcp": _Scheme("native", "NativeSource", None),
    "sub+tcp": _Scheme("native", "NativeSubscriber", None),
    "dectris": _Scheme("dectris.source", "StreamV2Source", 31001),
    "dectris1": _Scheme("dectris.source", "StreamV1Source", 9999),
    "merlin": _Scheme("merlin", "MerlinSource", 6342),
}
FORMS = (
    "tcp://HOST:PORT, sub+tcp://HOST:PORT, dectris://HOST[:PORT], dectris1://HOST[:PORT] "
    "or merlin://HOST[:PORT]"
)
ADDRESS = re.compile(
    r"(?P<scheme>[a-z0-9+]+)://"
    r"(?:(?P<host>[a-z0-9][\w-]{0,62}(?:\.[\w-]{1,63})*\.?)|\[(?P<ipv6>[0-9a-f:.]+)\])"
    r"(?::(?P<port>\d{1,9}))?/?",
    re.IGNORECASE | re.ASCII,
)


def open_source(address: str, settings: Settings) -> Source:
    """The source for an address. Nothing is connected until its events are iterated.

    Raises
    ------
    InputError
        If the address is not one of the known forms.
    """
    match = ADDRESS.fullmatch(address.strip())
    scheme = SCHEMES.get(match["scheme"].lower()) if match else None
    if match is None or scheme is None or not _is_ipv6(match["ipv6"] or "::"):
        raise InputError(f"{address!r} is not a camera's address: use {FORMS}")
    port = int(match["port"]) if match["port"] else scheme.port
    if port is None or not 0 < port < 2**16:
        raise InputError(f"{address!r} needs a port from 1 to 65535, as in tcp://HOST:5555")
    module = importlib.import_module(f"stream4d.sources.{scheme.module}")
    return getattr(module, scheme.source)(match["host"] or match["ipv6"], port, settings)


def _is_ipv6(text: str) -> bool:
    try:
        ipaddress.IPv6Address(text)
    except ValueError:
        return False
    return True
