"""A corrections file: text with one correction a line, in the words of `mtlm.music.corrections`."""

import re
from pathlib import Path

from mtlm.errors import InputError
from mtlm.io.files import MB, AnyPath, decode, read_bytes
from mtlm.music import Corrections

FORMAT_LINE = "version 1"
"""What a saved file begins with. One that is typed may leave it out."""
_MOST_LINES = 1000
_COMMENT = re.compile(r"(^|\s)#.*")  # A sharp follows its letter, with no space.


def read_corrections(path: AnyPath) -> Corrections:
    """The corrections in a file. Blank lines, comments from `#` on, and a flag's leading dashes are passed over."""
    lines = decode(read_bytes(Path(path), MB)).splitlines()
    if len(lines) > _MOST_LINES:
        raise InputError(f"{path}: has more than the limit of {_MOST_LINES:,} lines")

    corrections = Corrections()
    for number, line in enumerate(lines, 1):
        words = _COMMENT.sub("", line).split()
        if not words or " ".join(words) == FORMAT_LINE:
            continue
        kind = words[0].lstrip("-").lower()
        if kind == "version":
            raise InputError(f"{path}: has format {' '.join(words)}; upgrade mtlm to read it")
        try:
            corrections |= Corrections.parse(kind, words[1:])
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from error
    return corrections
