"""Settings for reading recorded scans."""

from stream4d.model.settings.base import Section


class FileSettings(Section):
    dataset: str | None = None
    """Path of the dataset inside a file that holds several."""
