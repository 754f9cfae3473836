"""Settings of strain mapping."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from stream4d.model.settings.base import Region, Section


class StrainSettings(Section):
    reference: Region | None = None
    """[row0, row1, col0, col1], half-open: the unstrained region. Default: the scan's median."""
    reference_file: Path | None = None
    """An earlier .emd whose reference lattice is the unstrained one."""
    reference_vectors: tuple[tuple[float, float], tuple[float, float]] | None = None
    """[[x, y], [x, y]]: two reflections of the unstrained crystal, measured from the origin."""
    vector_units: Literal["pixels", "1/A"] = "pixels"
    """`reference_vectors` are in `pixels` along detector axes, or in `1/A` along scan axes."""
    direction_deg: float = 0.0
    """The direction of exx, turned from the scan's x (rows) towards its y (columns)."""
    refine: bool = True
    """Fit the disks again in the recorded frames, allowing for uneven intensity inside them."""
    max_strain: float = Field(default=0.1, gt=0, le=0.25)
    """A lattice that is strained by more than this against a grain's is not of that grain."""
    max_rotation_deg: float = Field(default=9.0, gt=0, le=30)
    """A lattice that is turned by more than this against a grain's is not of that grain."""

    @model_validator(mode="after")
    def _check_reference(self) -> Self:
        given = (self.reference, self.reference_file, self.reference_vectors)
        if sum(value is not None for value in given) > 1:
            raise ValueError("give only one of reference, reference_file and reference_vectors")
        if self.reference_vectors is not None:
            (ax, ay), (bx, by) = self.reference_vectors
            if abs(ax * by - ay * bx) <= 1e-3 * abs(ax * bx + ay * by):
                raise ValueError("reference_vectors must be neither zero nor parallel")
        return self
