"""The crystals whose orientations are mapped."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, StringConstraints

from stream4d.model.crystal import BUILT_IN, built_in_name


def _structure(given: str | Path) -> str | Path:
    """A built-in structure by its name, and anything that looks like a file as a path."""
    if isinstance(given, str) and (name := built_in_name(given)):
        return name
    path = Path(given)
    if not path.suffix and len(path.parts) < 2 and not path.is_file():
        raise ValueError(f"should be a CIF file or one of {', '.join(BUILT_IN)}")
    return path


CrystalName = Annotated[str, StringConstraints(pattern=r"^\w[\w-]{0,39}$")]
Structure = Annotated[str | Path, AfterValidator(_structure)]
