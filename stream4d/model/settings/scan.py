"""Settings of the scan and the beam."""

from typing import Annotated, Literal

from pydantic import AfterValidator, NonNegativeInt, PositiveFloat, PositiveInt

from stream4d.model.calibration import Step, both_steps, simplest_step
from stream4d.model.settings.base import Region, Section

_Step = Annotated[
    PositiveFloat | tuple[PositiveFloat, PositiveFloat], AfterValidator(simplest_step)
]


class ScanSettings(Section):
    shape: tuple[PositiveInt, PositiveInt] | None = None
    """[rows, columns], flyback left out. Default: from the stream or file."""
    step: _Step | None = None
    """Å between positions, or [along x, along y]: from row to row, and from column to column."""
    field_of_view: PositiveFloat | None = None
    """Å across the scan's columns. It gives `step`, unless you set that too."""
    order: Literal["raster", "serpentine"] = "raster"
    """`serpentine`: every second row runs backwards. Results and frames are saved as a raster."""
    offset: NonNegativeInt = 0
    """Junk frames before the scan."""
    flyback: NonNegativeInt = 0
    """Extra frames after each row."""
    frames_per_position: PositiveInt = 1
    """Frames summed at each position."""
    timeout: PositiveFloat = 30.0
    """Seconds of silence, once frames have begun, that end a scan."""
    allow_surplus: bool = False
    """Take a file that holds more frames than `scan.shape` needs, instead of refusing it."""
    crop: Region | None = None
    """[row0, row1, col0, col1], half-open: the positions to analyse."""
    binning: PositiveInt = 1
    """Sum this many positions along each axis, after cropping."""

    @property
    def binned_step(self) -> Step | None:
        """The step on the grid of the results."""
        if self.step is None:
            return None
        x, y = both_steps(self.step)
        return simplest_step((x * self.binning, y * self.binning))


class BeamSettings(Section):
    voltage_kv: PositiveFloat | None = None
    """Accelerating voltage in kV."""
    semiangle_mrad: PositiveFloat | None = None
    """Convergence semiangle in mrad."""
    defocus: float | None = None
    """Å, positive for underfocus (C1 = −defocus). Default: fitted by ptychography."""
    origin: tuple[float, float] | None = None
    """[x, y] in pixels, as in `origin_x`: the direct beam is the one nearest to this. Descan is
    still fitted, unless `calibration.origin_fit=constant`."""
