"""The error that blames the input rather than the program."""


class InputError(ValueError):
    """A file, setting or stream that cannot be used. The message names the cause."""
