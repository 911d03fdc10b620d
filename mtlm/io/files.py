"""Bytes in and out: size limits, text encodings and atomic writes."""

import gzip
import io
import os
import secrets
import stat
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import chardet

from mtlm.errors import InputError

AnyPath = str | os.PathLike[str]

MB = 2**20
MAX_SECONDS = 4 * 3600
"""The longest recording or performance, and the latest time in a table."""
MAX_QUARTERS = 100_000
"""The longest score, in quarter notes."""

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
"""What spreadsheets and editors save. Numbers read the same in all legacy code pages, so one stands for them all."""


def check_file(path: Path, limit: int) -> int:
    """The size of `path`, which must be a readable file of 1 to `limit` bytes."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: is {'a folder, ' if path.is_dir() else ''}not a regular file")
        path.open("rb").close()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from error
    if status.st_size == 0:
        raise InputError(f"{path}: the file is empty")
    if status.st_size > limit:
        raise InputError(f"{path}: is larger than the limit of {limit // MB} MB")
    return status.st_size


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's content, unpacked if it is gzipped. Neither form may pass `limit` bytes."""
    check_file(path, limit)
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path}: the gzip file is truncated or damaged") from error
        if len(data) > limit:
            raise InputError(f"{path}: unpacks to more than the limit of {limit // MB} MB")
    return data


def decode(data: bytes) -> str:
    """The text of a file in Unicode or in the Western code page. A byte that is no text becomes U+FFFD."""
    encoding = chardet.detect(data, include_encodings=_ENCODINGS)["encoding"]
    return data.decode(encoding or "utf-8-sig", errors="replace")


def library_cause(error: BaseException) -> str:
    """A library's error as a short part of one of our messages."""
    return " ".join(str(error).split())[:120] or type(error).__name__


def warn(path: AnyPath, cause: str) -> None:
    """Tell of a fault in a file that could be read all the same."""
    warnings.warn(f"{path}: {cause}", stacklevel=3)


@contextmanager
def atomic_write(path: AnyPath) -> Iterator[Path]:
    """Give a temporary path with the same suffix, and move it to `path` if the block ends without an error.

    Missing folders are made. A file that is replaced keeps its permissions, and a link stays a link.
    """
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{secrets.token_hex(6)}.part{Path(path).suffix}")
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: is {'a folder, ' if target.is_dir() else ''}not a regular file")
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch(exist_ok=False)
        mode = stat.S_IMODE((target if target.exists() else temporary).stat().st_mode)
        yield temporary
        temporary.chmod(mode)
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror or library_cause(error)})") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_bytes(data: bytes, path: AnyPath) -> None:
    """Write `data` atomically."""
    with atomic_write(path) as temporary:
        temporary.write_bytes(data)
