"""The text of a MIDI file's names and lyrics. A file does not say in which code page they are."""

import re
from collections.abc import Iterable

import chardet

from mtlm.io.files import decode

WESTERN = "cp1252"
_LATIN = (WESTERN, "cp1250", "cp1254")
_OTHER_SCRIPTS = ("cp932", "gb18030", "big5hkscs", "cp949", "cp1251", "cp1253", "cp1255", "cp1256", "cp874")

_KANA = re.compile(rb"(?:\x82[\x9f-\xf1]|\x83[\x40-\x96]){3}")
"""Three Japanese syllables in cp932. No other code page has such a run, yet chardet often misses it in a short text."""
_NO_LONE_ACCENT = re.compile(rb"[\x80-\xbf]|[\xc0-\xff]{2}")
"""Any text of another script has this. A Latin word with one accented letter has not."""

# Set by hand.
_ENOUGH_BYTES = 8
"""Fewer bytes above 127 do not tell one Latin code page from another, nor rule them out."""
_MOST_ACCENTED = 1 / 3
"""The share of a Latin text's bytes that may be above 127. Other scripts have half or more."""


def code_page_of(texts: Iterable[bytes]) -> str:
    """The likeliest code page of those `texts` that are not UTF-8. One name is too short to tell, so all share it."""
    legacy = b" ".join(text for text in texts if not _is_utf8(text))
    if _KANA.search(legacy):
        return "cp932"

    high_bytes = sum(byte > 127 for byte in legacy)
    looks_latin = high_bytes <= _MOST_ACCENTED * len(legacy.replace(b" ", b""))
    is_enough = high_bytes >= _ENOUGH_BYTES
    if looks_latin and not is_enough:
        return WESTERN

    pages = _OTHER_SCRIPTS if is_enough and not looks_latin else (*_LATIN, *_OTHER_SCRIPTS)
    found = chardet.detect(legacy, include_encodings=pages, no_match_encoding=pages[0], compat_names=False)
    return found["encoding"] or WESTERN


def decoded(text: bytes, code_page: str) -> str:
    """`text` as Unicode if it is that, and else in the `code_page`. A byte that is no text becomes U+FFFD."""
    is_western = code_page == WESTERN or (code_page not in _LATIN and not _NO_LONE_ACCENT.search(text))
    return decode(text) if is_western or _is_utf8(text) else text.decode(code_page, errors="replace")


def spellings(name: str, raw_name: bytes) -> set[str]:
    """A `name` without case, and what else its bytes may spell, since the code page is only a guess."""
    others = (raw_name.decode(page, errors="replace") for page in (*_LATIN, *_OTHER_SCRIPTS, "mac-roman"))
    return {text.casefold() for text in (name, *others) if text}


def _is_utf8(text: bytes) -> bool:
    return text.decode(errors="ignore").encode() == text
