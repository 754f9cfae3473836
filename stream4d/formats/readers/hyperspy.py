"""The axes and beam of a HyperSpy signal, which .hspy and .zspy files store alike."""

from collections.abc import Mapping, Sequence
from typing import Any

from stream4d.formats.readers.clues import Clues, lookup
from stream4d.formats.readers.contents import used_axes


def hyperspy_clues(clues: Clues, signal: Mapping[str, Any], shape: Sequence[int]) -> None:
    """`signal` is the tree of values in the group that holds the data."""
    for instrument in ("TEM", "SEM"):
        beam = lookup(signal, "metadata", "Acquisition_instrument", instrument) or {}
        given = {key: value for key, value in beam.items() if value != "_None_"}
        clues.voltage(given.get("beam_energy"))
        clues.take("beam.semiangle_mrad", given.get("convergence_angle"))
    used = used_axes(shape)
    axes = [signal.get(f"axis-{axis}") for axis in used]
    steps = [(lookup(axis, "scale"), lookup(axis, "units")) for axis in axes]
    clues.axes(steps, [shape[axis] for axis in used])
