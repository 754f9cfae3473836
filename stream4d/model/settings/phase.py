"""Settings of DPC and ptychography."""

from stream4d.model.settings.base import Section


class DpcSettings(Section):
    pass


class SsbSettings(Section):
    pass
