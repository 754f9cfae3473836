"""Settings of strain mapping."""

from stream4d.model.settings.base import Region, Section


class StrainSettings(Section):
    reference: Region | None = None
    """[row0, row1, col0, col1], half-open: the unstrained region. Default: the scan's median."""
