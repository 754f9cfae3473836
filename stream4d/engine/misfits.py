"""Gives up the settings that do not fit a live scan, rather than the scan."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from stream4d.model.errors import InputError

T = TypeVar("T")


def without_misfits(
    attempt: Callable[[Sequence[str]], T], suspects: Sequence[str]
) -> tuple[T, list[str]]:
    """What `attempt` makes with as many settings as fit, and a warning for each of the others.

    Parameters
    ----------
    attempt
        Takes the keys to leave out, and raises InputError if a remaining setting does not fit.
    suspects
        The keys that may be left out. Of two that clash, the earlier is kept.

    Raises
    ------
    InputError
        The fault lies with none of the suspects.
    """
    try:
        return attempt(()), []
    except InputError as error:
        refusal = error
    dropped, warnings = list(suspects), []
    try:
        outcome = attempt(dropped)
    except InputError:
        raise refusal from None
    for key in suspects:
        others = [other for other in dropped if other != key]
        try:
            outcome, dropped = attempt(others), others
        except InputError as error:
            warnings.append(f"{error}. The scan is processed without {key}")
    return outcome, warnings
