"""Direct ptychography: single side band, and the whole bright field weighted by Γ."""

from stream4d.analysis.ptychography.datacube import direct_ptychography
from stream4d.analysis.ptychography.lens import Aberrations
from stream4d.analysis.ptychography.reconstruction import Reconstruction

__all__ = ["Aberrations", "Reconstruction", "direct_ptychography"]
