"""The steps of the calibration stage: which evidence each draws on, and which wins."""

Values = dict[str, float | int | bool | str]
"""The stage's single figures, to which each step adds its own."""
