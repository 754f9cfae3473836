"""What all sections of the settings share."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, NonNegativeInt


class Section(BaseModel):
    """A group of settings. The docstring under each field is its entry in the manual."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


def _not_empty(region: tuple[int, int, int, int]) -> tuple[int, int, int, int]:
    if region[0] >= region[1] or region[2] >= region[3]:
        raise ValueError("a region is [row0, row1, col0, col1] with row0 < row1 and col0 < col1")
    return region


Region = Annotated[
    tuple[NonNegativeInt, NonNegativeInt, NonNegativeInt, NonNegativeInt],
    AfterValidator(_not_empty),
]
