"""The axes and beam of a HyperSpy signal, which .hspy and .zspy files store alike."""

from collections.abc import Mapping, Sequence
from typing import Any

from stream4d.formats.readers.clues import lookup
from stream4d.formats.readers.contents import Contents


def describe_signal(contents: Contents, signal: Mapping[str, Any], shape: Sequence[int]) -> None:
    """`signal` is the tree of values in the group that holds the data."""
    for instrument in ("TEM", "SEM"):
        beam = lookup(signal, "metadata", "Acquisition_instrument", instrument) or {}
        given = {key: value for key, value in beam.items() if value != "_None_"}
        contents.clues.voltage(given.get("beam_energy"))
        contents.clues.take("beam.semiangle_mrad", given.get("convergence_angle"))
    axes = [signal.get(f"axis-{axis}") for axis in range(len(shape))]
    contents.set_steps([(lookup(axis, "scale"), lookup(axis, "units")) for axis in axes], shape)
