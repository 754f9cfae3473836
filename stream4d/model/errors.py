"""The error that blames the input rather than the program."""

import traceback


class InputError(ValueError):
    """A file, setting or stream that cannot be used. The message names the cause."""


def describe(error: BaseException) -> str:
    """An unexpected error in one line, with the place that raised it."""
    places = traceback.extract_tb(error.__traceback__)
    place = f" (in {places[-1].name}, line {places[-1].lineno})" if places else ""
    return f"{type(error).__name__}: {error}{place}"
