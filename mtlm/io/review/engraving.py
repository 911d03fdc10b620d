"""The engraved pages of the review page, with what its script must know written into them.

Each note gets `data-onset`, the index of its onset. Each bar gets `data-bar`, its index, and a `<rect>` behind its
staves, which is tinted if the bar is doubtful.
"""

import re
from bisect import bisect_right
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, fromstring, tostring

from mtlm.io.bars import Bar
from mtlm.io.notation.svg import load_score, render_pages

_SVG = "{http://www.w3.org/2000/svg}"
_STAFF_LINE = re.compile(r"M(\d+) (\d+) L(\d+) (\d+)")
_OPTIONS = {
    "svgViewBox": True,
    "svgFormatRaw": True,
    "svgRemoveXlink": True,
    "svgAdditionalAttribute": ["measure@n"],
    "header": "none",
}

# Set by hand.
_MARGIN = 360
"""Two staff spaces, in Verovio's units, by which a bar's rectangle passes its staves."""
_ROUNDING_Q = 0.02
"""The most by which an engraved note is taken to come before its score time."""


class Engraving(NamedTuple):
    pages: list[str]
    """SVG elements, for use inside HTML."""
    first_number: int
    """The printed number of the first bar: 0 for a pick-up, or 1."""


def engrave_for_review(
    musicxml: str, bars: Sequence[Bar], onset_q: Sequence[float], doubtful: Collection[int], page_width: int
) -> Engraving:
    """The score on pages of `page_width` tenths of a millimetre.

    Args:
        musicxml: the score, from `musicxml_for_verovio`.
        bars: its bars.
        onset_q: its distinct score onsets, rising.
        doubtful: indices into `bars`.
    """
    toolkit = load_score(musicxml, pageWidth=page_width, **_OPTIONS)
    pages = [fromstring(page) for page in render_pages(toolkit)]
    measures = [group for page in pages for group in _groups(page, "measure")]
    first_number = int(measures[0].attrib["data-n"])

    # Bars are found by their numbers, since a multi-bar rest stands for several.
    bar_of = {each.attrib["id"]: min(int(each.attrib["data-n"]) - first_number, len(bars) - 1) for each in measures}
    note_q = _note_times(toolkit.renderToTimemap({"includeMeasures": True}), bar_of, bars)

    for measure in measures:
        bar = bar_of[measure.attrib["id"]]
        measure.set("data-bar", str(bar))
        measure.insert(0, _backdrop(measure, bar in doubtful))
        for note in _groups(measure, "note"):
            # The later part of a tied note belongs to the onset before it.
            time_q = note_q.get(note.attrib["id"], bars[bar].start_q)
            note.set("data-onset", str(max(0, bisect_right(onset_q, time_q + _ROUNDING_Q) - 1)))
    return Engraving([_as_html(page) for page in pages], first_number)


def _groups(parent: Element, kind: str) -> list[Element]:
    return [group for group in parent.iter(f"{_SVG}g") if group.get("class", "").split()[:1] == [kind]]


def _note_times(timemap: list[dict[str, Any]], bar_of: dict[str, int], bars: Sequence[Bar]) -> dict[str, float]:
    """The score time of each engraved note, by its id. Verovio's own times count from the first symbol."""
    measure_q = [event["qstamp"] for event in timemap if "measureOn" in event]
    times: dict[str, float] = {}
    shift_q = 0.0
    for event in timemap:
        if "measureOn" in event:
            bar = bar_of[event["measureOn"]]
            shift_q = bars[bar].start_q - event["qstamp"]
            if bar == 0 and len(measure_q) > 1:  # A pick-up is the end of its bar.
                shift_q = max(shift_q, bars[0].stop_q - measure_q[1])
        times |= dict.fromkeys(event.get("on", ()), event["qstamp"] + shift_q)
    return times


def _backdrop(measure: Element, is_doubtful: bool) -> Element:
    """A rectangle over a bar's staff lines."""
    paths = [path for staff in _groups(measure, "staff") for path in staff.findall(f"{_SVG}path")]
    lines = [line for path in paths if (line := _STAFF_LINE.fullmatch(path.attrib["d"]))]
    xs = [int(line[end]) for line in lines for end in (1, 3)] or [0]
    ys = [int(line[2]) for line in lines] or [0]
    box = {"x": min(xs), "y": min(ys) - _MARGIN, "width": max(xs) - min(xs), "height": max(ys) - min(ys) + 2 * _MARGIN}
    attributes = {name: str(value) for name, value in box.items()}
    return Element("rect", {**attributes, "class": "bar doubtful" if is_doubtful else "bar"})


def _as_html(page: Element) -> str:
    """The page without namespaces, which HTML implies, and without the ids that nothing refers to."""
    for element in page.iter():
        element.tag = element.tag.removeprefix(_SVG)
        if "class" in element.attrib:
            element.attrib.pop("id", None)
    return tostring(page, encoding="unicode")
