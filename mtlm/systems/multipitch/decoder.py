"""Notes from any network's frame and onset probabilities: a linear-chain CRF for each key, to decode or to train by.

Shapes: B pieces, T frames, and keys that are consecutive semitones.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import nn

from mtlm.errors import InputError
from mtlm.inference.semirings import full_precision
from mtlm.io.files import AnyPath
from mtlm.io.models import as_model
from mtlm.language.note_chain import NoteChain
from mtlm.music import Notes, Transcription
from mtlm.networks.note_context import NoteContext
from mtlm.systems.multipitch.context import in_context, sharpened
from mtlm.systems.multipitch.emissions import GENERAL_WEIGHTS, chain_emissions
from mtlm.systems.multipitch.evidence import check_axes, from_network
from mtlm.systems.multipitch.posterior import MultipitchPosterior, MultipitchReading
from mtlm.systems.multipitch.writing import write_performances
from mtlm.systems.result import Result
from mtlm.systems.writing import write_results


class _DecoderPosterior(MultipitchPosterior):
    """Its frames and keys are the caller's word, so a reference note outside them is a sign of a wrong setting."""

    def _encode(self, references: list[Transcription]) -> MultipitchReading:
        evidence = self.evidence
        for index, (reference, frames) in enumerate(zip(references, evidence.lengths.tolist(), strict=True)):
            _check_inside(reference.notes.to("cpu"), f"reference {index}", evidence.pitches, frames, evidence.hop_s)
        return super()._encode(references)


def _check_inside(notes: Notes, name: str, pitches: range, frames: int, hop_s: float) -> None:
    """Raise for a note with no key or no frame. One that only sounds on past either end is cut there."""
    other_pitches = notes.pitch[(notes.pitch < pitches[0]) | (notes.pitch > pitches[-1])]
    if len(other_pitches):
        raise InputError(
            f"{name} has the pitch {other_pitches[0]}, outside the keys {pitches[0]} to {pitches[-1]}; "
            "check lowest_pitch, or leave such notes out"
        )
    end_s = frames * hop_s
    other_times = notes.onset_s[(notes.onset_s > end_s) | (notes.offset_s < 0)]
    if len(other_times):
        raise InputError(
            f"{name} has a note at {other_times[0]:.3f} s, outside its {frames} frames from 0 to {end_s:.3f} s; "
            "check hop_s and lengths, or leave such notes out"
        )


class NoteDecoder(nn.Module):
    """A network's frame and onset probabilities to a posterior over notes. `mtlm.decode` writes its mode.

    It computes on the device and in the dtype of its inputs, and at least in float32.

    Args:
        hop_s: the time between frames. Frame `t` is the instant `t * hop_s`.
        lowest_pitch: the MIDI number of key 0. The keys are semitones.
        language: the chain that each key follows, as a module or a saved file; by default `NoteChain()`.
        context: a `NoteContext` that rescores each candidate note, as a module, a table's name or a file.

    Example:
        >>> from mtlm.music import Notes
        >>> decoder, logits = NoteDecoder(hop_s=0.02), torch.randn(2, 1, 50, 88, requires_grad=True)
        >>> played = Notes(torch.tensor([0.2]), torch.tensor([0.7]), torch.tensor([60]))
        >>> loss = -decoder(logits[0], logits[1], logits=True).log_prob([played]).mean()
        >>> loss.backward()
        >>> bool(logits.grad[1, 0, 10, 60 - 21] < 0)  # a step raises the odds of an onset at 0.2 s
        True
    """

    def __init__(
        self,
        hop_s: float,
        lowest_pitch: int = 21,
        language: NoteChain | AnyPath | None = None,
        *,
        context: NoteContext | AnyPath | None = None,
    ) -> None:
        super().__init__()
        check_axes(hop_s, lowest_pitch)
        self.hop_s = float(hop_s)
        self.lowest_pitch = int(lowest_pitch)
        self.weights = GENERAL_WEIGHTS
        self.language = NoteChain() if language is None else as_model(language, NoteChain)
        self.context = None if context is None else as_model(context, NoteContext)

    def forward(
        self, frames: Any, onsets: Any = None, lengths: Any = None, *, logits: bool = False
    ) -> MultipitchPosterior:
        """The posterior of B pieces, differentiable in `frames`, `onsets` and the language model.

        Args:
            frames: [B, T, keys], the probability that each key sounds, as a tensor or an array; or [T, keys] for B = 1.
            onsets: likewise, that it is struck; or None.
            lengths: [B], the frames of each piece. What follows them is ignored.
            logits: take both as log odds. Train with these, since a saturated probability has no gradient.
        """
        evidence = from_network(frames, onsets, lengths, self.hop_s, self.lowest_pitch, logits)
        with full_precision(evidence.lengths.device):
            if self.context is not None:
                evidence = in_context(sharpened(evidence), self.context, self.weights)
            log_emit = chain_emissions(evidence, self.weights)  # [B, keys, T, 4], for off, strike, on and release
            log_init, log_trans = self.language.tables(self.hop_s, evidence.pitches, log_emit)
            return _DecoderPosterior(evidence, log_init, log_trans, log_emit)

    @torch.no_grad()
    def write(
        self, posterior: MultipitchPosterior, reading: MultipitchReading | None = None, *, samples: int = 0
    ) -> list[Result]:
        """The notes of each piece in `reading` or else the best, with `samples` draws as `alternatives`."""
        if samples < 0:
            raise InputError(f"samples must be 0 or more, not {samples}")
        return write_results(posterior, self._write, samples, reading)

    def _write(self, posterior: MultipitchPosterior, reading: MultipitchReading) -> list[Transcription]:
        """The notes of each piece in `reading`, with the unnormalised log probability of its states."""
        pieces = write_performances(posterior.evidence, reading, self.weights)
        log_weights = posterior.log_weight(reading).tolist()
        return [replace(piece, log_prob=value) for piece, value in zip(pieces, log_weights, strict=True)]
