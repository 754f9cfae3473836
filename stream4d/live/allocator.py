"""Keeps freed message buffers in the process, where the C library allows it."""

import ctypes
import platform

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -2, -3, -8


def keep_freed_buffers() -> None:
    """glibc gives each large message's memory back to the system, and faults it in for the next.

    That costs a tenth of the throughput. What is kept instead is bounded by the queues' sizes,
    but in each of glibc's arenas. Every scan's new threads would fill another, so all share one.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 2**25)
        mallopt(_TRIM_THRESHOLD, 2**28)
        mallopt(_TOP_PAD, 2**26)
        mallopt(_ARENA_MAX, 1)


def release_freed_buffers() -> None:
    """Give them back after a scan, or the gaps between what lives on would add up over a day."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
