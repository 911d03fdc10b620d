"""The chord HMM on frames cut at the notes' own onsets, with a bass note and cues to where chords change."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from mtlm import inference
from mtlm.errors import InputError
from mtlm.inference.logistic import logistic_regression
from mtlm.language.chords.events import CUES, Events, find_events
from mtlm.language.chords.progression import Progression, chord_chain
from mtlm.language.chords.tones import Tones, log_emissions
from mtlm.language.chords.vocabulary import CHORDS, by_chord, chords_at, count_intervals, to_spans
from mtlm.music import Chord, Notes
from mtlm.saveable import Saveable

_EVIDENCE_PER_S = 1.4
"""How many independent observations a second of sound counts as."""

_BASS_WEIGHT = 0.5
"""Under 1, because the bass note also counts among the pitch classes that sound."""


class ChordLabeller(Saveable, kind="chord_labeller"):
    """Names the chords of a performance. `load_model("chords")` is a trained one.

    A chord emits the pitch classes that sound, weighted by how long they do. It changes only at an attack, with a
    probability that is a logistic function of the texture there, and then it also emits the new bass note.

    Args:
        keys: let a key govern which chord follows which.
        bass: use the bass note.
        cues: use the texture to place changes; otherwise every attack is as likely to bring one.
    """

    bass_counts: Tensor
    cue_weights: Tensor
    change_log_odds: Tensor

    def __init__(self, keys: bool = True, bass: bool = True, cues: bool = True) -> None:
        super().__init__()
        self.keys, self.bass, self.cues = keys, bass, cues
        self.tones, self.progression = Tones((1.0, 1.0)), Progression()
        self.register_buffer("bass_counts", torch.ones(2, 12))
        self.register_buffer("cue_weights", torch.zeros(CUES))
        self.register_buffer("change_log_odds", torch.zeros(()))

    def label(self, notes: Notes, end_s: float | None = None) -> tuple[Chord, ...]:
        """The most probable chords, from 0 to `end_s` or the last note's end, with N for silence.

        Notes as the keys were held, without the pedal, give the best result.
        """
        notes = notes.to(self.cue_weights.device)
        if not (notes.pitch >= 0).any():
            return to_spans(notes.pitch, notes.onset_s, notes, end_s)
        events = find_events(notes, self.cue_weights.dtype)
        return to_spans(self._decode(events), events.start_s, notes, end_s)

    def _decode(self, events: Events) -> Tensor:
        """The most probable chord [T] of each frame."""
        log_emit = _EVIDENCE_PER_S * log_emissions(*self.tones.tables(), *_tone_counts(events))
        change = events.cues @ self.cue_weights if self.cues else self.change_log_odds.expand(len(log_emit))
        # Against a bass note that says nothing about the chord, which has probability 1 / 12.
        log_bass = (self.bass_counts / self.bass_counts.mean(-1, keepdim=True)).log()
        log_bass = _BASS_WEIGHT * self.bass * events.bass @ by_chord(log_bass).T
        log_emit[0] += log_bass[0]
        log_enter = logsigmoid(change)[:, None] + log_bass
        tables = self.progression.tables(self.keys)
        chain = chord_chain(self.keys, *tables, logsigmoid(-change[1:]), log_enter[1:], log_emit)
        return inference.viterbi(*chain).path % CHORDS

    def fit(self, pieces: Sequence[Notes], chords: Sequence[Sequence[Chord]]) -> Self:
        """Add the counts of `pieces` under their `chords`, and fit the cues' weights to these pieces."""
        cues, changed = [], []
        for notes, spans in zip(pieces, chords, strict=True):
            if not (notes.pitch >= 0).any():
                continue
            events = find_events(notes.to(self.cue_weights.device), self.cue_weights.dtype)
            # An attack may come a little before the labelled change.
            path = chords_at(spans, events.start_s + (events.duration_s / 2).clamp(max=0.1))
            on, off = _tone_counts(events)
            self.tones.on += count_intervals(on, path)
            self.tones.off += count_intervals(off, path)
            self.progression.learn(path)
            change, known = path.diff() != 0, (path[1:] >= 0) & (path[:-1] >= 0)
            self.bass_counts += count_intervals(events.bass[1:], path[1:].where(change, -1))
            cues.append(events.cues[1:][known])
            changed.append(change[known])
        if not any(change.any() for change in changed):
            raise InputError("the labels hold no change between major or minor chords to learn from")
        features, outcome = torch.cat(cues), torch.cat(changed).to(self.cue_weights.dtype)
        self.cue_weights = logistic_regression(features, outcome)
        self.change_log_odds = logistic_regression(features[:, :1], outcome)[0]
        return self


def _tone_counts(events: Events) -> tuple[Tensor, Tensor]:
    """The seconds [T, 12] for which each pitch class is on, and off."""
    return events.present * events.duration_s[:, None], (1 - events.present) * events.duration_s[:, None]
