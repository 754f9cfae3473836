"""Settings of the analyses of amorphous specimens."""

from pydantic import NonNegativeFloat, PositiveFloat, field_validator

from stream4d.model.formula import parse_formula
from stream4d.model.settings.base import Section


class RdfSettings(Section):
    composition: str | None = None
    """A formula such as `SiO2`."""
    density: PositiveFloat | None = None
    """Atoms per Å³. Default: estimated from G(r), given a composition."""
    q_range: tuple[NonNegativeFloat, PositiveFloat] | None = None
    """[low, high] in Å⁻¹: the part of the profile to use. Default: chosen from the data."""

    @field_validator("composition")
    @classmethod
    def _check_composition(cls, formula: str | None) -> str | None:
        if formula is not None:
            parse_formula(formula)
        return formula

    @field_validator("density")
    @classmethod
    def _check_density(cls, density: float | None) -> float | None:
        if density is not None and density > 0.5:
            raise ValueError("the unit is atoms per Å³, not g/cm³: silicon has 0.05")
        return density

    @field_validator("q_range")
    @classmethod
    def _check_range(cls, span: tuple[float, float] | None) -> tuple[float, float] | None:
        if span is not None and span[0] >= span[1]:
            raise ValueError("a range is [low, high] with low < high")
        return span


class FemSettings(Section):
    counts_per_electron: NonNegativeFloat | None = None
    """The camera's gain, for the shot-noise term; 0 leaves the noise in. Default: measured."""
