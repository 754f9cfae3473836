"""Keeps freed message buffers in the process, where the C library allows it."""

import ctypes
import platform

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3


def keep_freed_buffers() -> None:
    """glibc gives each large message's memory back to the system, and faults it in for the next.

    That costs a tenth of the throughput. What is kept instead is bounded by the queues' sizes.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 2**25)
        mallopt(_TRIM_THRESHOLD, 2**28)
        mallopt(_TOP_PAD, 2**26)
