"""Transcriptions as engraved SVG pages, by way of MusicXML and Verovio."""

import re
from importlib.resources import files
from typing import Any

from mtlm.io.notation.musicxml import musicxml_text
from mtlm.music import Transcription

# Lengths are tenths of a millimetre: A4, with each page cut off below its last system.
_OPTIONS = {
    "pageWidth": 2100,
    "pageHeight": 2970,
    "adjustPageHeight": True,
    "scale": 45,
    "footer": "none",
    "xmlIdSeed": 1,
    "smuflTextFont": "none",
}
_SIZE = re.compile(r'<svg width="(\d+)px" height="(\d+)px"')
# Verovio sets these signs, in tempo marks and chord symbols, in a music font that few SVG viewers but browsers load.
_MUSIC_TEXT = re.compile(r'<tspan font-family="Leipzig" font-size="(\d+)px">([^<]*)')
_UNICODE = str.maketrans("\ueca5\ueca7\uecb7\uea64\uea66", "\u2669\u266a.\u266d\u266f") | {
    0xECA2: "\U0001d15d",
    0xECA3: "\U0001d15e",
    0xECA9: "\U0001d161",
}


def engrave_pages(transcription: Transcription) -> list[str]:
    """One SVG document for each page."""
    # Black notes on a clear page would vanish in a dark notebook.
    paper = '<rect width="100%" height="100%" fill="white" stroke="none" style="stroke:none"/>'
    toolkit = load_score(musicxml_for_verovio(transcription))
    return [page.replace("</desc>", f"</desc>{paper}", 1) for page in render_pages(toolkit)]


def musicxml_for_verovio(transcription: Transcription) -> str:
    """The score's MusicXML, without what Verovio engraves badly."""
    # Verovio drops every sign over a multi-bar rest.
    text = musicxml_text(transcription, bare_long_rests=True)
    # A chord is rolled upwards anyway, and needs no arrow.
    return text.replace('<arpeggiate direction="up"', "<arpeggiate")


def load_score(musicxml: str, **options: Any) -> Any:
    """A Verovio toolkit that has laid out a score, under `options` where they differ from ours."""
    import verovio

    # Its warnings, such as on a crowded system, go straight to standard error, and a user can do nothing about them.
    verovio.enableLog(verovio.LOG_ERROR)
    # Verovio knows where its fonts are only in the thread that imported it.
    toolkit = verovio.toolkit(False)
    toolkit.setResourcePath(str(files("verovio") / "data"))
    toolkit.setOptions(_OPTIONS | options)
    if not toolkit.loadData(musicxml):
        raise RuntimeError("Verovio could not read the score")
    return toolkit


def render_pages(toolkit: Any) -> list[str]:
    """The SVG of each page that `toolkit` has laid out."""
    pages = (toolkit.renderToSVG(number) for number in range(1, toolkit.getPageCount() + 1))
    return [_MUSIC_TEXT.sub(_plain_text, page) for page in pages]


def _plain_text(match: re.Match[str]) -> str:
    """A match of `_MUSIC_TEXT` as ordinary Unicode, at a size that suits a text font."""
    return f'<tspan font-size="{round(0.6 * int(match[1]))}px">{match[2].translate(_UNICODE)}'


def svg_text(transcription: Transcription) -> str:
    """All pages in one document, each below the last."""
    placed = []
    width = 0
    top = 0
    for page in engrave_pages(transcription):
        size = _SIZE.search(page)
        assert size is not None
        placed.append(page[size.start() :].replace("<svg ", f'<svg y="{top}" ', 1))
        width = max(width, int(size[1]))
        top += int(size[2])

    frame = f'width="{width}" height="{top}" viewBox="0 0 {width} {top}"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {frame}>\n{"".join(placed)}</svg>\n'
