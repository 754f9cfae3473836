"""Settings of the analyses of amorphous specimens."""

from pydantic import PositiveFloat

from stream4d.model.settings.base import Section


class RdfSettings(Section):
    composition: str | None = None
    """A formula such as `SiO2`."""
    density: PositiveFloat | None = None
    """Atoms per Å³."""


class FemSettings(Section):
    pass
