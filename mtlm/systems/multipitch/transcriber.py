"""The default multipitch system."""

from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from mtlm.io.models import as_model
from mtlm.language.chords import ChordLabeller
from mtlm.language.note_chain import NoteChain
from mtlm.music import Audio, Chord, Notes, Transcription
from mtlm.observation.piano import PianoModel
from mtlm.systems import Method, Transcriber, Viterbi
from mtlm.systems.multipitch.emissions import PIANO_WEIGHTS, chain_emissions, lone_emissions
from mtlm.systems.multipitch.evidence import MultipitchEvidence, from_sources
from mtlm.systems.multipitch.harmony import chord_log_odds
from mtlm.systems.multipitch.listening import listening_bytes
from mtlm.systems.multipitch.posterior import MultipitchPosterior, MultipitchReading
from mtlm.systems.multipitch.sources import read_source
from mtlm.systems.multipitch.writing import write_notes

_DECODING_BYTES_PER_S = 450_000
_BYTES_PER_NOTE = 10_000


class MultipitchTranscriber(Transcriber):
    """Polyphonic audio to notes with velocities, and chords; or MIDI to chords.

    A source is an audio or MIDI file, an `Audio`, `Notes`, or samples with the option `sample_rate`. The option `track`
    picks one track of a MIDI file.

    Args:
        observation: the piano model, as a module, a shipped table's name or a path.
        chords: the chord model, likewise.
        language: the chain that each key follows, likewise; by default `NoteChain()`.
        tuning: estimate the recording's tuning, and not assume A440.
        by_pitch: use templates that vary with pitch.
        attacks: use an attack and a decay template for each key.
        adapt: adapt the templates to the recording.
        network: read the evidence with the network, and not with a linear filter of the activations.
        chain: decode each key under `language`, and not frame by frame.
        onsets: use the evidence of attacks and releases, which parts repeated notes.
        chord_prior: decode again, with each note more or less likely under the chords of the first pass.

    Example:
        >>> time_s = torch.arange(16000) / 16000
        >>> tone = sum(torch.sin(2 * torch.pi * 440 * n * time_s) / n**2 for n in range(1, 6)) * torch.exp(-3 * time_s)
        >>> model = MultipitchTranscriber()
        >>> posterior = model(model.observe([torch.cat([torch.zeros(4000), tone])], sample_rate=16000))
        >>> posterior.marginals.shape, model.write(posterior)[0].notes.pitch.tolist()
        (torch.Size([1, 63, 88, 4]), [69])
    """

    system = "multipitch"

    def __init__(
        self,
        observation: PianoModel | str | Path = "piano",
        chords: ChordLabeller | str | Path = "chords",
        language: NoteChain | str | Path | None = None,
        *,
        tuning: bool = True,
        by_pitch: bool = True,
        attacks: bool = True,
        adapt: bool = True,
        network: bool = True,
        chain: bool = True,
        onsets: bool = True,
        chord_prior: bool = True,
    ) -> None:
        super().__init__()
        self.observation, self.chords = as_model(observation, PianoModel), as_model(chords, ChordLabeller)
        self.language = NoteChain() if language is None else as_model(language, NoteChain)
        self.weights = PIANO_WEIGHTS
        self.tuning, self.by_pitch, self.attacks, self.adapt = tuning, by_pitch, attacks, adapt
        self.network, self.chain, self.onsets, self.chord_prior = network, chain, onsets, chord_prior

    def methods(self) -> tuple[Method, ...]:
        return (Viterbi(),)

    def _read(self, source: Any, *, sample_rate: int | None = None, track: int | str | None = None) -> Audio | Notes:
        return read_source(source, sample_rate, track)

    def _observe(self, signals: list[Audio | Notes], progress: bool) -> MultipitchEvidence:
        switches = {"by_pitch": self.by_pitch, "attacks": self.attacks, "adapt": self.adapt, "network": self.network}
        return from_sources(self.observation, signals, tuning=self.tuning, progress=progress, **switches)

    def _infer(self, evidence: MultipitchEvidence, inference: Method, progress: bool) -> MultipitchPosterior:
        evidence = evidence.check() if self.onsets else replace(evidence.check(), onset=None, release=None)
        if self.chord_prior and evidence.onset is not None:
            with torch.no_grad():
                _, chords = self._label(evidence, self._posterior(evidence).mode)
            time_s = evidence.hop_s * torch.arange(evidence.onset.shape[1], device=evidence.lengths.device).double()
            odds = chord_log_odds(self.chords, chords, time_s, evidence.pitches)
            evidence = replace(evidence, onset=evidence.onset + odds)
        return self._posterior(evidence)

    def _write(self, posterior: MultipitchPosterior, reading: MultipitchReading) -> list[Transcription]:
        evidence, log_probs = posterior.evidence, posterior.log_weight(reading).tolist()
        tunings = [] if evidence.tuning_cents is None else evidence.tuning_cents.tolist()
        scores = []
        for index, (notes, chords) in enumerate(zip(*self._label(evidence, reading), strict=True)):
            score = Transcription(notes, chords=chords)
            if evidence.notes_given[index] is None:
                facts = {"tuning_cents": tunings[index]} if tunings else {}
                score = replace(score, log_prob=log_probs[index], diagnostics=facts)
            scores.append(score)
        return scores

    def _footprint(self, signal: Audio | Notes, inference: Method) -> float:
        if isinstance(signal, Notes):
            return _BYTES_PER_NOTE * (len(signal) + 1)
        scale = self.observation.templates.spectra.element_size() / 4
        return scale * recording_bytes(signal)

    def _kin(self, signal: Audio | Notes) -> Hashable:
        return isinstance(signal, Notes)

    def _posterior(self, evidence: MultipitchEvidence) -> MultipitchPosterior:
        if self.chain:
            log_emit = chain_emissions(evidence, self.weights)
            tables = self.language.tables(evidence.hop_s, evidence.pitches, log_emit)
            return MultipitchPosterior(evidence, *tables, log_emit)
        log_emit = lone_emissions(evidence)
        return MultipitchPosterior(evidence, log_emit.new_zeros(4), log_emit.new_zeros(4, 4), log_emit)

    def _label(
        self, evidence: MultipitchEvidence, reading: MultipitchReading
    ) -> tuple[list[Notes], list[tuple[Chord, ...]]]:
        """Each piece's notes and their chords. The chords of a recording last until it ends."""
        notes = write_notes(evidence, reading, self.weights)
        ends = zip(evidence.end_s.tolist(), evidence.notes_given, strict=True)
        return notes, self.chords.label_batch(notes, [end_s if given is None else None for end_s, given in ends])


def recording_bytes(audio: Audio) -> float:
    """About how much memory `audio` adds to a batch of `MultipitchTranscriber`, in float32."""
    return listening_bytes(audio) + _DECODING_BYTES_PER_S * audio.duration_s
