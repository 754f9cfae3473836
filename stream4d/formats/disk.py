"""Renaming, flushing and checking, as each operating system needs them done."""

import contextlib
import errno
import os
import threading
import time
from pathlib import Path

from stream4d.model.errors import InputError


def replace(source: Path, target: Path) -> None:
    """Rename, waiting for readers: Windows refuses while either file is open."""
    for _ in range(100):
        with contextlib.suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(0.05)
    source.replace(target)


def replace_promptly(source: Path, target: Path) -> None:
    """`replace`, for a small file that is saved again and again while the disk is busy.

    Linux frees the old file only once it has been written out, which is after any gigabytes of
    frames that are on their way. Whoever holds it last does the waiting, so a thread holds it.
    """
    old = None
    if os.name == "posix":
        with contextlib.suppress(OSError):
            old = os.open(target, os.O_RDONLY)
    try:
        replace(source, target)
    finally:
        if old is not None:
            threading.Thread(target=os.close, args=(old,), name="release", daemon=True).start()


def overwrite(path: Path, content: bytes) -> None:
    """Write over the start of a file. Emptying it first would wait for a busy disk."""
    with open(
        path, "wb", opener=lambda name, flags: os.open(name, flags & ~os.O_TRUNC, 0o666)
    ) as file:
        file.write(content)


def is_held_open(path: Path) -> bool:
    """Whether a file cannot be replaced now. Windows refuses while any program has it open."""
    if os.name != "nt" or not path.exists():
        return False
    try:
        path.rename(path)
    except PermissionError:
        return True
    return False


def publish(draft: Path, target: Path) -> None:
    """Name a finished file, so that a power cut leaves either the old file or the whole new one."""
    flush(draft)
    replace(draft, target)
    if os.name == "posix":  # Windows cannot open a folder, and NTFS journals the rename
        _sync_path(target.parent, os.O_RDONLY)


def flush(path: Path) -> None:
    """Wait until a file's content is on the disk itself."""
    _sync_path(path, os.O_RDWR)


def sync(descriptor: int) -> None:
    """`flush`, for an open file."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network file systems cannot
            raise


def _sync_path(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)


def require_writable(folder: Path) -> None:
    """Create an output folder, and prove that files can be made in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe = folder / f".stream4d-{os.getpid()}-{time.monotonic_ns()}"
        probe.touch()
        probe.unlink()
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise InputError(f"cannot write to the folder {folder}: {cause}") from None
