"""The review page's HTML: `page.html` filled with the engraved score, the sound, and the data for `page.js`.

All times are seconds of the performance, on which the recording and the played-back score both run.
"""

import base64
import html
import io
import json
import os
import shlex
import subprocess
from collections.abc import Sequence
from importlib.resources import files
from string import Template

import soundfile
import torch

from mtlm.io.bars import bars_of, doubtful_bars
from mtlm.io.corrections import FORMAT_LINE
from mtlm.io.grid import with_score_times
from mtlm.io.notation.svg import musicxml_for_verovio
from mtlm.io.ornaments import VELOCITY
from mtlm.io.playback import as_written, bar_tempo_map
from mtlm.io.review.engraving import engrave_for_review
from mtlm.io.write import checked
from mtlm.music import Audio, Corrections, Notes, Transcription
from mtlm.music.alignment import played_onsets

_WIDE = 2100
_NARROW = 950
"""Page widths in tenths of a millimetre: A4, and one at which a phone shows the notes at a readable size."""
_MP3_RATE = 32000
_MP3_COMPRESSION = 0.9
"""From 0 to 1; this gives 56 kbit/s."""


def review_html(
    transcription: Transcription, recording: Audio | None, command: Sequence[str], corrections: Corrections | None
) -> str:
    """The whole page.

    Args:
        recording: what was transcribed. Without it the notes are synthesised as they were performed.
        command: the words that write this page again, less the corrections; empty if no command does.
        corrections: those that the score already meets; None for a score that takes none.
    """
    score = with_score_times(checked(transcription))
    bars = bars_of(score)
    doubtful = doubtful_bars(score)
    onset_q, played_s = (times.tolist() for times in played_onsets(score)) if len(score.notes) else ([], [])
    musicxml = musicxml_for_verovio(score)
    wide = engrave_for_review(musicxml, bars, onset_q, doubtful, _WIDE)
    narrow = engrave_for_review(musicxml, bars, onset_q, doubtful, _NARROW)

    presses, line_s = as_written(score)
    written_s = bar_tempo_map(score).seconds(torch.tensor(onset_q, dtype=torch.float64))
    onset_bar = torch.bucketize(torch.tensor(onset_q) + 1e-3, torch.tensor([bar.start_q for bar in bars[1:]]))
    given = corrections or Corrections()
    data = {
        "onsets": {"played": _rounded(played_s), "written": _rounded(written_s.tolist()), "bar": onset_bar.tolist()},
        "firstBarNumber": wide.first_number,
        "doubtfulBars": sorted(doubtful),
        "clicks": _rounded(line_s[:-1].tolist()),
        "writtenNotes": _sounds(presses),
        "playedNotes": _sounds(score.notes) if recording is None else [],
        "takesMarks": corrections is not None,
        "marks": list(given.bars_at),
        "otherCorrections": [line for line in given.lines() if not line.startswith("bar-at")],
        "command": subprocess.list2cmdline(command) if os.name == "nt" else shlex.join(command),
        "formatLine": FORMAT_LINE,
        "fileName": f"{score.title.removesuffix('.f0') or 'take'}.corrections.txt",
    }

    text = Template(_resource("page.html")).substitute(
        title=html.escape(score.title or "Score"),
        remarks="".join(f"<li>{html.escape(remark)}</li>" for remark in score.remarks),
        performance="Performance" if recording is None else "Recording",
        recording="" if recording is None else f'<audio id="recording" src="{_mp3_address(recording)}"></audio>',
        wide="".join(f'<div class="page">{page}</div>' for page in wide.pages),
        narrow="".join(f'<div class="page">{page}</div>' for page in narrow.pages),
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),  # So no text ends the <script>.
        style=_resource("page.css"),
        script=_resource("page.js"),
    )
    return text.encode(errors="replace").decode()  # A file's name may hold bytes that are no text.


def _resource(name: str) -> str:
    return (files("mtlm.io.review") / name).read_text(encoding="utf-8")


def _rounded(times_s: list[float]) -> list[float]:
    return [round(time_s, 3) for time_s in times_s]


def _sounds(notes: Notes) -> list[list[float]]:
    """The onset, offset, pitch and velocity of each note, in order of time."""
    return [
        [*_rounded([note.onset_s, note.offset_s]), note.pitch, note.velocity or VELOCITY] for note in notes.sorted()
    ]


def _mp3_address(recording: Audio) -> str:
    """The recording as a `data:` address. The bit rate is constant, since only then does a browser seek exactly."""
    from scipy.signal import resample_poly  # here, as it is slow to import

    samples = resample_poly(recording.samples.cpu().numpy(), _MP3_RATE, recording.sample_rate)
    samples *= 0.9 / max(abs(samples).max(), 1e-9)
    data = io.BytesIO()
    soundfile.write(data, samples, _MP3_RATE, format="MP3", compression_level=_MP3_COMPRESSION, bitrate_mode="CONSTANT")
    return f"data:audio/mpeg;base64,{base64.b64encode(data.getvalue()).decode()}"
