"""The error for input that cannot be used."""

__all__ = ["InputError"]


class InputError(ValueError):
    """A file, option or setting cannot be used. The message is one line that names it and the cause.

    The commands print it and exit with status 2.
    """
