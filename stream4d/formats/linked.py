"""The input of an analysis, for a finished file that has left its frames there."""

from pathlib import Path, PureWindowsPath

from stream4d.formats.results import Results
from stream4d.formats.scans import FileScan, open_scan
from stream4d.model.errors import InputError
from stream4d.model.settings.layers import validate


def fingerprint(path: Path) -> str:
    """Tells an input file from others, and from itself once changed, without reading it."""
    return f"{_name_and_size(path)}, modified {int(path.stat().st_mtime)}"


def _name_and_size(path: Path) -> str:
    return f"{path.name}, {path.stat().st_size} bytes"


def open_linked(results: Results) -> FileScan:
    """The input, where it was or beside the results. Its time may differ, as a copy's does."""
    was = str(results.stats["frames_in"])
    name = PureWindowsPath(was).name  # which splits at either kind of slash
    found = [path for path in (Path(was), results.path.absolute().with_name(name)) if path.exists()]
    for path in found:
        if path.is_dir() or results.stats["source"].startswith(f"{_name_and_size(path)},"):
            return open_scan(path, validate(results.settings))
    fate = "has been changed" if found else "has been moved or removed"
    raise InputError(
        f"the frames of {results.path.name} were left in {was}, which {fate}: put the original "
        f"back, or beside {results.path.name}"
    )
