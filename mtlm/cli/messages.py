"""How the commands report bad input."""

import sys

BAD_INPUT = 2
"""The exit status."""


def one_line(error: BaseException | str) -> str:
    """An error's message, with the file first where the operating system names one."""
    if isinstance(error, OSError) and error.filename is not None:
        error = f"{error.filename}: {error.strerror}"
    return " ".join(line.strip() for line in str(error).splitlines() if line.strip())


def complain(error: BaseException | str) -> None:
    """Print one line on standard error."""
    print(f"mtlm: {one_line(error)}", file=sys.stderr)
