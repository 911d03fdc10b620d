"""A score as sound, for checking it by ear: the written rhythm, with a click on every bar line.

Each bar lasts as long as it did in the performance, and is played in strict time. So the sound keeps pace with the
recording, and a wrong value or a wrong bar line is heard as a limp.
"""

from dataclasses import replace

import torch

from mtlm.io.bars import bars_of
from mtlm.io.grid import with_score_times
from mtlm.io.ornaments import play_out
from mtlm.music import Audio, Notes, TempoMap, Transcription
from mtlm.music.alignment import tempo_map_of
from mtlm.music.beat_grid import beat_grid

SAMPLE_RATE = 22050

# Set by hand.
_CLICK_HZ = 2500.0
_CLICK_S = 0.03
_CLICK_DECAY_S = 0.006
_CLICK_LEVEL = 0.35
_NOTES_LEVEL = 0.75
"""A factor that leaves room for the click."""


def as_written(transcription: Transcription) -> tuple[Notes, torch.Tensor]:
    """The key presses that sound the score, and the time of each bar line [bars + 1], in seconds of the performance."""
    score = with_score_times(transcription)
    bars = bars_of(score)
    by_bar = bar_tempo_map(score)

    origin_q = bars[0].start_q
    presses = play_out(score, bars)
    onset_s = by_bar.seconds(presses.onset_s + origin_q)
    offset_s = by_bar.seconds(presses.offset_s + origin_q)
    return replace(presses, onset_s=onset_s, offset_s=offset_s, release_s=None), by_bar.seconds(_bar_lines(score))


def bar_tempo_map(score: Transcription) -> TempoMap:
    """The score's tempo map with one tempo for each bar. It passes through the first and the last onset too."""
    onset_q = score.notes.score_onset_q
    assert onset_q is not None
    if not len(onset_q):
        return tempo_map_of(score) if beat_grid(score) else TempoMap({0.0: score.tempo or 120.0})
    played = tempo_map_of(score)
    ends_q = torch.stack(onset_q.double().aminmax())
    knot_q = torch.cat([ends_q, _bar_lines(score).clamp(*ends_q)]).round(decimals=4).unique()
    return TempoMap.through(knot_q, played.seconds(knot_q)) if len(knot_q) > 1 else played


def _bar_lines(score: Transcription) -> torch.Tensor:
    """[bars + 1]: the score time at which each bar starts, and the end."""
    bars = bars_of(score)
    return torch.tensor([bars[0].start_q, *(bar.stop_q for bar in bars)], dtype=torch.float64)


def playback(transcription: Transcription) -> Audio:
    """The score on a synthesised piano, with the clicks."""
    from mtlm.observation.sequencer import synthesise

    presses, line_s = as_written(transcription)
    samples = _NOTES_LEVEL * synthesise(presses, SAMPLE_RATE).samples

    time_s = torch.arange(round(_CLICK_S * SAMPLE_RATE)) / SAMPLE_RATE
    click = _CLICK_LEVEL * torch.sin(2 * torch.pi * _CLICK_HZ * time_s) * torch.exp(-time_s / _CLICK_DECAY_S)
    for start in (line_s[:-1] * SAMPLE_RATE).round().long().tolist():
        if start > -len(click):
            span = samples[max(0, start) :][: len(click)]
            span += click[: len(span)]
    return Audio(samples, SAMPLE_RATE)
