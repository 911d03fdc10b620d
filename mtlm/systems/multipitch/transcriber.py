"""The default multipitch system."""

from pathlib import Path
from typing import Any

import torch

from mtlm.features.piano import HOP_S
from mtlm.features.tuning import estimate_tuning
from mtlm.io import load_model
from mtlm.language.chords import ChordLabeller
from mtlm.language.note_chain import NoteChain
from mtlm.music import Audio, Notes, Transcription
from mtlm.observation.piano import PianoModel
from mtlm.systems import Method, Transcriber, Viterbi
from mtlm.systems.multipitch.decoding import decode
from mtlm.systems.multipitch.harmony import chord_log_odds
from mtlm.systems.multipitch.listening import listen
from mtlm.systems.multipitch.sources import read_source


class MultipitchTranscriber(Transcriber):
    """Polyphonic audio to notes with velocities, and chords; or MIDI to chords.

    A source is an audio or MIDI file, an `Audio`, `Notes`, or samples with the option `sample_rate`. The option `track`
    picks one track of a MIDI file.

    Args:
        observation: the piano model, as a module, a shipped table's name or a path.
        chords: the chord model, likewise.
        language: the chain that each key follows; by default `NoteChain()`.
        tuning: estimate the recording's tuning, and not assume A440.
        by_pitch: use templates that vary with pitch.
        attacks: use an attack and a decay template for each key.
        adapt: adapt the templates to the recording.
        network: read the evidence with the network, and not with a linear filter of the activations.
        chain: decode each key under `language`, and not frame by frame.
        onsets: use the evidence of attacks and releases, which parts repeated notes.
        chord_prior: decode again, with each note more or less likely under the chords of the first pass.
    """

    system = "multipitch"

    def __init__(
        self,
        observation: PianoModel | str | Path = "piano",
        chords: ChordLabeller | str | Path = "chords",
        language: NoteChain | None = None,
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
        self.observation = observation if isinstance(observation, PianoModel) else load_model(observation, PianoModel)
        self.chords = chords if isinstance(chords, ChordLabeller) else load_model(chords, ChordLabeller)
        self.language = NoteChain() if language is None else language
        self.tuning, self.by_pitch, self.attacks, self.adapt = tuning, by_pitch, attacks, adapt
        self.network, self.chain, self.onsets, self.chord_prior = network, chain, onsets, chord_prior

    def methods(self) -> tuple[Method, ...]:
        return (Viterbi(),)

    def _transcribe(
        self,
        source: Any,
        inference: Method,
        progress: bool,
        *,
        sample_rate: int | None = None,
        track: int | str | None = None,
    ) -> Transcription:
        heard = read_source(source, sample_rate, track)
        if isinstance(heard, Notes):
            return Transcription(heard, chords=self.chords.label(heard))
        return self._hear(Audio(heard.samples.to(self.observation.templates.spectra), heard.sample_rate), progress)

    def _hear(self, audio: Audio, progress: bool) -> Transcription:
        cents = float(estimate_tuning(audio)) if self.tuning else 0.0
        switches = {"by_pitch": self.by_pitch, "attacks": self.attacks, "adapt": self.adapt}
        evidence = listen(self.observation, audio, cents, network=self.network, progress=progress, **switches)
        chain, end_s = self.language if self.chain else None, audio.duration_s
        notes = decode(evidence, chain, end_s, self.onsets)
        chords = self.chords.label(notes, end_s)
        if self.chord_prior:
            time_s = HOP_S * torch.arange(evidence.onset.shape[-1], dtype=torch.float64, device=self.device)
            evidence.onset.add_(chord_log_odds(self.chords, chords, time_s))
            notes = decode(evidence, chain, end_s, self.onsets)
            chords = self.chords.label(notes, end_s)
        return Transcription(notes, chords=chords, diagnostics={"tuning_cents": cents})
