"""The files beside a file. Case is ignored, since they mostly come from Windows."""

import re
from pathlib import Path


def neighbours(path: Path, pattern: str) -> list[Path]:
    """The files in the folder of `path` whose whole name matches a regular expression."""
    matcher = re.compile(pattern, re.IGNORECASE)
    return sorted(other for other in path.parent.iterdir() if matcher.fullmatch(other.name))


def neighbour(path: Path, name: str) -> Path | None:
    """The file called `name` in the folder of `path`, if there is one."""
    exact = path.parent / name
    return exact if exact.exists() else next(iter(neighbours(path, re.escape(name))), None)
