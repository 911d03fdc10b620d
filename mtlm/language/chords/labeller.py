"""The default chord labeller: an HMM over 24 triads on frames that are cut at the notes' onsets.

It adds a bass note to the emissions, and lets the texture at each attack set the probability of a change of chord.

Shapes: B pieces, T frames, 12 pitch classes.
"""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, one_hot, pad

from mtlm import inference
from mtlm.errors import InputError
from mtlm.inference.semirings import draw_index
from mtlm.inference.solvers.logistic import logistic_regression
from mtlm.language.base import LanguageModel, frozen
from mtlm.language.chords.frames import CUES, AttackFrames, attack_frames
from mtlm.language.chords.progression import Progression, chord_chain
from mtlm.language.chords.tones import Tones, log_emissions
from mtlm.language.chords.vocabulary import CHORDS, by_chord, chords_at, count_intervals, to_spans
from mtlm.music import Chord, Notes
from mtlm.saveable import upgrades

# Chosen on the ten POP909 arrangements that docs/chords.md scores.
_EVIDENCE_PER_S = 1.4
"""How many independent observations a second of sound counts as."""
_BASS_WEIGHT = 0.5
"""Under 1, because the bass note also counts among the pitch classes that sound."""

_DRAWN_FRAME_S = 0.5
"""The length of a frame in `sample`."""
_LABEL_DELAY_S = 0.1
"""An attack may come a little before the labelled change, so its label is read up to this much later. Set by hand."""


class ChordLabeller(LanguageModel, kind="chord_labeller"):
    """Names the chords of a performance. `load_model("chords")` is a trained one.

    A chord emits the pitch classes that sound, weighted by how long they do. It changes only at an attack, with a
    probability that is a logistic function of the texture there, and then it also emits the new bass note.

    Args:
        keys: let a key govern which chord follows which.
        bass: use the bass note.
        cues: use the texture to place changes; otherwise every attack is as likely to bring one.

    Example:
        >>> from mtlm.io import load_model
        >>> triads = [Notes(torch.zeros(3), torch.ones(3), torch.tensor([48, third, 67])) for third in (64, 63)]
        >>> [chords[0].label for chords in load_model("chords").label_batch(triads)]
        ['C:maj', 'C:min']
    """

    def __init__(self, keys: bool = True, bass: bool = True, cues: bool = True) -> None:
        super().__init__()
        self.keys = keys
        self.bass = bass
        self.cues = cues
        self.tones = Tones((1.0, 1.0))
        self.progression = Progression()
        self.log_bass_counts = frozen(torch.zeros(2, 12))  # by quality and interval above the root
        self.cue_weights = frozen(torch.zeros(CUES))
        self.change_log_odds = frozen(torch.zeros(()))  # of a change where the cues are off or unknown
        upgrades(self, _from_counts)

    def label(self, notes: Notes, end_s: float | None = None) -> tuple[Chord, ...]:
        """The most probable chords, from 0 to `end_s` or the last note's end, with N for silence.

        Notes as the keys were held, without the pedal, give the best result.
        """
        return self.label_batch([notes], [end_s])[0]

    @torch.no_grad()
    def label_batch(
        self, pieces: Sequence[Notes], ends_s: Sequence[float | None] | None = None
    ) -> list[tuple[Chord, ...]]:
        """`label` of each piece with its end in seconds, in one pass over all of them."""
        if not pieces:
            return []
        frames = attack_frames(pieces, self.cue_weights)
        chain = self._chain(frames, _EVIDENCE_PER_S * frames.duration_s[..., None], _BASS_WEIGHT)
        path = inference.viterbi(*chain, frames.lengths.clamp(min=1)).path
        return to_spans(path % CHORDS, frames.start_s, pieces, ends_s)

    def log_prob(self, score: Notes | Sequence[Notes] | AttackFrames) -> Tensor:
        """log P(the pitch classes and the bass of each frame | the attacks and their texture): [B], or [] for `Notes`.

        Each frame counts once here. `label` weighs it by its length, which gives no distribution.
        """
        if isinstance(score, Notes):
            return self.log_prob([score])[0]
        frames = score if isinstance(score, AttackFrames) else attack_frames(score, self.cue_weights)
        total = inference.log_likelihood(*self._chain(frames, 1.0, 1.0), frames.lengths.clamp(min=1))
        # The chain scores each bass note against a uniform one, whose probability is put back here.
        total = total - math.log(12) * frames.bass.sum((1, 2))
        return total.where(frames.lengths > 0, 0)

    @torch.no_grad()
    def sample(self, frames: int, batch: int = 1) -> AttackFrames:
        """`batch` pieces of so many frames, half a second apart, each with a bass note and an unknown texture."""
        nothing = self.cue_weights.new_zeros(batch, frames, 12)
        step = torch.arange(1, frames + 1, device=nothing.device).expand(batch, -1)
        duration_s = nothing[..., 0] + _DRAWN_FRAME_S
        empty = AttackFrames(step[:, -1], (step - 1) * duration_s, duration_s, nothing, nothing, nothing[..., :CUES])
        chords = inference.sample_paths(*self._chain(empty, 0.0, 0.0)) % CHORDS  # [B, T]

        # The bass follows the chord where that changes, and is uniform elsewhere.
        changed = pad(chords.diff() != 0, (1, 0), value=True)
        bass = one_hot(draw_index(self._bass_log_odds()[chords] * changed[..., None]), 12)
        present = by_chord(self.tones.probability)[chords].bernoulli()  # [B, T, 12]
        return empty._replace(present=present, bass=bass.to(nothing.dtype))

    @torch.no_grad()
    def fit(self, pieces: Sequence[Notes], chords: Sequence[Sequence[Chord]]) -> Self:
        """Add the counts of `pieces` under their `chords`, and fit the cues' weights to these pieces."""
        cues = []
        changed = []
        for notes, spans in zip(pieces, chords, strict=True):
            _, start_s, duration_s, present, bass, cue = (part[0] for part in attack_frames([notes], self.cue_weights))
            path = chords_at(spans, start_s + (duration_s / 2).clamp(max=_LABEL_DELAY_S))  # [T]

            # A pitch class counts by the seconds for which it is on or off.
            on_s = count_intervals(present * duration_s[:, None], path)
            off_s = count_intervals((1 - present) * duration_s[:, None], path)
            self.tones.learn(on_s, off_s)
            self.progression.learn(path)

            change = path.diff() != 0  # [T - 1]
            basses = count_intervals(bass[1:], path[1:].where(change, -1))
            self.log_bass_counts.copy_(self.log_bass_counts.logaddexp(basses.log()))

            both_labelled = (path[1:] >= 0) & (path[:-1] >= 0)
            cues.append(cue[1:][both_labelled])
            changed.append(change[both_labelled])

        if not any(change.any() for change in changed):
            raise InputError("the labels hold no change between major or minor chords to learn from")
        features = torch.cat(cues)
        outcome = torch.cat(changed).to(self.cue_weights.dtype)
        self.cue_weights.copy_(logistic_regression(features, outcome))
        self.change_log_odds.copy_(logistic_regression(features[:, :1], outcome)[0])
        return self

    def _bass_log_odds(self) -> Tensor:
        """[24, 12], against a bass note that says nothing about the chord, which has probability 1 / 12."""
        return self.bass * by_chord(self.log_bass_counts.log_softmax(-1) + math.log(12))

    def _chain(
        self, frames: AttackFrames, tone_weight: Tensor | float, bass_weight: float
    ) -> tuple[Tensor, Tensor | inference.Transition, Tensor]:
        """The HMM of `frames`, as arguments of `mtlm.inference`'s functions. A state modulo 24 is its chord.

        The weights multiply the log-likelihoods of the pitch classes, by frame if [B, T, 1], and of the bass.
        """
        log_emit = tone_weight * log_emissions(*self.tones.tables(), frames.present, 1 - frames.present)  # [B, T, 24]

        # Only a chord that starts emits the bass, so after the first frame it belongs to the transitions.
        log_bass = bass_weight * frames.bass @ self._bass_log_odds().T  # [B, T, 24]
        log_emit[:, 0] += log_bass[:, 0]

        # The first cue is 1 where the texture is known. Elsewhere a constant stands in.
        cues = self.cues * frames.cues[:, 1:]
        change_odds = cues @ self.cue_weights + (1 - cues[..., 0]) * self.change_log_odds  # [B, T - 1]
        log_enter = logsigmoid(change_odds)[..., None] + log_bass[:, 1:]
        log_first, log_next = self.progression.tables(self.keys)
        return chord_chain(self.keys, log_first, log_next, logsigmoid(-change_odds), log_enter, log_emit)


def _from_counts(_: ChordLabeller, state: dict[str, Tensor]) -> None:
    """Upgrade a saved state that holds counts, and not their logarithms."""
    if "bass_counts" in state:
        state["log_bass_counts"] = state.pop("bass_counts").log()
