"""Engraved pages, by Verovio."""

import re
from importlib.resources import files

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
}
_SIZE = re.compile(r'<svg width="(\d+)px" height="(\d+)px"')


def engrave_pages(transcription: Transcription) -> list[str]:
    """One SVG document for each page."""
    import verovio

    # Verovio knows where its fonts are only in the thread that imported it.
    toolkit = verovio.toolkit(False)
    toolkit.setResourcePath(str(files("verovio") / "data"))
    toolkit.setOptions(_OPTIONS)
    if not toolkit.loadData(musicxml_text(transcription)):
        raise RuntimeError("Verovio could not read the score")
    pages = (toolkit.renderToSVG(number) for number in range(1, toolkit.getPageCount() + 1))
    # Black notes on a clear page would vanish in a dark notebook.
    paper = '<rect width="100%" height="100%" fill="white" stroke="none" style="stroke:none"/>'
    return [page.replace("</desc>", f"</desc>{paper}", 1) for page in pages]


def svg_text(transcription: Transcription) -> str:
    """All pages in one document, each below the last."""
    placed, width, top = [], 0, 0
    for page in engrave_pages(transcription):
        size = _SIZE.search(page)
        assert size is not None
        placed.append(page[size.start() :].replace("<svg ", f'<svg y="{top}" ', 1))
        width, top = max(width, int(size[1])), top + int(size[2])
    frame = f'width="{width}" height="{top}" viewBox="0 0 {width} {top}"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {frame}>\n{"".join(placed)}</svg>\n'
