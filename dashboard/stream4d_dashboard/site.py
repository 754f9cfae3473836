"""What the pipeline's process tells the dashboard's process to serve."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Site:
    """`token` is empty where none is needed; `live` says that there is a pipeline."""

    folder: Path
    file: Path | None
    token: str
    live: bool
