"""Cameras: each source turns its protocol into scan events."""

from stream4d.sources.address import open_source
from stream4d.sources.base import Source

__all__ = ["Source", "open_source"]
