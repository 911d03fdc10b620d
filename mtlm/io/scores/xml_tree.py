"""A MusicXML file, plain or compressed, as an element tree."""

import io
import re
import zipfile
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from mtlm.errors import InputError
from mtlm.io.files import MB, decode, library_cause, read_bytes

MAX_BYTES = 100 * MB
MAX_ELEMENTS = 4_000_000

_INDEX = "META-INF/container.xml"


def read_xml(path: Path) -> Element:
    """The root element. Nothing outside the file is opened, and no entity is expanded."""
    return _parse(path, read_xml_bytes(path))


def read_xml_bytes(path: Path) -> bytes:
    """The score's XML, taken out of its archive if it has one."""
    data = read_bytes(path, MAX_BYTES)
    return _unzip(path, data) if data.startswith(b"PK") else data


def _unzip(path: Path, data: bytes) -> bytes:
    """The score in an .mxl archive: the first that its index lists, or else its first XML file."""

    def member(name: str) -> bytes:
        entry = archive.getinfo(name)
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{path}: is not compressed with deflate, as an .mxl file must be")
        if entry.file_size > MAX_BYTES:
            raise InputError(f"{path}: unpacks to more than the limit of {MAX_BYTES // MB} MB")
        with archive.open(entry) as file:
            return file.read(entry.file_size + 1)  # Without a size, a false one in the header would bound nothing.

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = archive.namelist()
            listed = []
            if _INDEX in names:
                listed = [root.get("full-path") for root in _parse(path, member(_INDEX)).iter("rootfile")]
            scores = [name for name in listed if name in names]
            scores += [name for name in names if name.endswith((".xml", ".musicxml")) and name != _INDEX]
            if not scores:
                raise InputError(f"{path}: the archive holds no MusicXML score")
            return member(str(scores[0]))
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError, OverflowError) as error:
        raise InputError(f"{path}: the archive is truncated or damaged ({library_cause(error)})") from error


def _parse(path: Path, data: bytes) -> Element:
    def refuse(*_: object) -> None:
        raise InputError(f"{path}: declares XML entities or attributes, which a score does not need")

    if data.count(b"<") - data.count(b"</") > MAX_ELEMENTS:
        raise InputError(f"{path}: has more than the limit of {MAX_ELEMENTS:,} elements")

    builder = TreeBuilder()
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = builder.start
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = refuse
    parser.AttlistDeclHandler = refuse
    try:
        parser.Parse(_text(data).lstrip(), True)
    except (expat.ExpatError, UnicodeError) as error:
        raise InputError(f"{path}: is not MusicXML, or is truncated ({error})") from error
    return builder.close()


def _text(data: bytes) -> str:
    """Decoded here because expat knows no multi-byte code page, such as Shift JIS."""
    if declared := re.match(rb"\s*<\?xml[^>]{0,100}encoding=[\"']([\w-]+)", data):
        encoding = declared[1].decode().lower()
        if not encoding.startswith(("utf", "puny", "idna")):
            try:
                return data.decode(encoding)
            except (LookupError, ValueError):
                pass
    return decode(data)
