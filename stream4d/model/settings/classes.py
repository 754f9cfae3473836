"""Settings of classification."""

from pydantic import PositiveInt

from stream4d.model.settings.base import Section


class ClassSettings(Section):
    count: PositiveInt | None = None
    """Number of classes. Default: chosen from the data."""
