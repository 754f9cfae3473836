"""Keeps other writers away from a finished file while it is changed."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stream4d.model.errors import InputError

_held = threading.local()


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Wait for other stream4d processes that are changing the file, and lock out other programs.

    A thread that holds the lock may take it again.

    Raises
    ------
    InputError
        Another program has the file open for writing, or the file cannot be written.
    """
    path = path.resolve()
    held: set[Path] = vars(_held).setdefault("paths", set())
    with contextlib.ExitStack() as stack:
        if path not in held:
            try:
                stack.enter_context(_queue(path.with_name(f".{path.name}.lock")))
                stack.enter_context(_hdf5_lock(path))
            except BlockingIOError:
                raise InputError(
                    f"{path} is open in another program, which may write to it: close it there"
                ) from None
            except FileNotFoundError:
                raise InputError(f"{path} does not exist") from None
            except PermissionError as error:
                raise InputError(f"{path} cannot be changed: {error.strerror}") from None
            held.add(path)
            stack.callback(held.remove, path)
        yield


if sys.platform == "win32":
    import msvcrt

    from filelock import FileLock

    # Windows' locks also bar reading. HDF5 locks every offset, so one far past the end will do.
    _LOCKED_OFFSET = 2**43

    @contextmanager
    def _queue(lock: Path) -> Iterator[None]:
        with FileLock(lock):
            yield
        with contextlib.suppress(OSError):  # refused while the next in line has it open
            lock.unlink()

    @contextmanager
    def _hdf5_lock(path: Path) -> Iterator[None]:
        with path.open("r+b", buffering=0) as file:
            file.seek(_LOCKED_OFFSET)
            try:
                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            except PermissionError:
                raise BlockingIOError from None
            try:
                yield
            finally:
                msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    @contextmanager
    def _queue(lock: Path) -> Iterator[None]:
        while True:
            with lock.open("ab") as file:
                fcntl.flock(file, fcntl.LOCK_EX)
                # The holder before may have removed the file that was waited on.
                if os.fstat(file.fileno()).st_nlink:
                    try:
                        yield
                    finally:
                        lock.unlink(missing_ok=True)
                    return

    @contextmanager
    def _hdf5_lock(path: Path) -> Iterator[None]:
        """The lock that HDF5 takes for reading: it bars HDF5's writers, and lets readers be."""
        with path.open("r+b") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            yield
