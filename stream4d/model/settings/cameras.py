"""Settings of particular cameras."""

from stream4d.model.settings.base import Section


class DectrisSettings(Section):
    pass


class MerlinSettings(Section):
    flip_rows: bool = True
    """Put the last row on the wire or in the file at the top, as the vendor's display does."""
