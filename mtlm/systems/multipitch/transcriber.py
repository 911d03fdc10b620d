"""The default multipitch system: polyphonic audio to notes, the pedal and chords.

1. Observe: the piano model gives onset, frame and release log odds [B, T, 88] for B pieces in T frames of 20 ms.
2. Infer: the note context rescores the onsets, and each key gets a CRF over off, strike, on and release.
3. Write: each key's Viterbi path becomes notes, and the chord model labels them.
"""

from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from mtlm.errors import InputError
from mtlm.io.models import as_model
from mtlm.language.chords import ChordLabeller
from mtlm.language.note_chain import NoteChain
from mtlm.music import Audio, Chord, Notes, Transcription
from mtlm.networks.chords import ChordNetwork
from mtlm.networks.note_context import NoteContext
from mtlm.networks.piano import PianoModel
from mtlm.saveable import upgrades
from mtlm.systems import Method, Transcriber, Viterbi
from mtlm.systems.multipitch.context import in_context
from mtlm.systems.multipitch.emissions import PIANO_WEIGHTS, chain_emissions, lone_emissions
from mtlm.systems.multipitch.evidence import MultipitchEvidence, from_sources
from mtlm.systems.multipitch.posterior import MultipitchPosterior, MultipitchReading
from mtlm.systems.multipitch.predictions import prediction_bytes
from mtlm.systems.multipitch.ranges import in_range
from mtlm.systems.multipitch.remarks import remarks_on
from mtlm.systems.multipitch.sources import read_source
from mtlm.systems.multipitch.writing import write_performances

_VOCABULARIES = ("auto", "full", "chart", "triads")

# Rough estimates of working memory: for a second of audio, and for a note whose chords are labelled.
_DECODING_BYTES_PER_S = 450_000
_BYTES_PER_NOTE = 10_000


class MultipitchTranscriber(Transcriber):
    """Polyphonic audio to notes with velocities, the pedal, and chords; or MIDI to chords.

    A source is an audio or MIDI file, an `Audio`, `Notes`, or samples with the option `sample_rate`. The option `track`
    picks one track of a MIDI file.

    Args:
        observation: the piano model, as a module, a shipped table's name or a path.
        chords: the model of the 24 triads, likewise; by default the shipped one.
        language: the chain that each key follows, likewise; by default `NoteChain()`.
        context: the language model that rescores candidate notes, likewise.
        tuning: estimate the recording's tuning, and not assume A440.
        by_pitch: use templates that vary with pitch.
        attacks: use an attack and a decay template for each key.
        adapt: adapt the templates to the recording.
        network: read the evidence with the network, and not with a linear filter of the activations.
        chain: decode each key under `language`, and not frame by frame.
        onsets: use the evidence of attacks and releases, which separates repeated notes.
        chord_prior: let `context` rescore each candidate note by the harmony, the lines and the repeats around it.
        chord_network: the model of the full chord vocabulary, likewise.
        vocabulary: "full" names the chords as they are played, "chart" simplifies those as a chord chart does, and
            "triads" asks `chords`. "auto" is "chart" for a recording and "full" for notes. It is the default, unless
            you choose `chords`.

    Example:
        >>> import torch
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
        chords: ChordLabeller | str | Path | None = None,
        language: NoteChain | str | Path | None = None,
        *,
        context: NoteContext | str | Path = "note_context",
        tuning: bool = True,
        by_pitch: bool = True,
        attacks: bool = True,
        adapt: bool = True,
        network: bool = True,
        chain: bool = True,
        onsets: bool = True,
        chord_prior: bool = True,
        chord_network: ChordNetwork | str | Path = "chord_network",
        vocabulary: str | None = None,
    ) -> None:
        super().__init__()
        if vocabulary not in (None, *_VOCABULARIES):
            raise InputError(f"vocabulary must be one of {', '.join(_VOCABULARIES)}, not {vocabulary!r}")
        self.vocabulary = vocabulary or ("auto" if chords is None else "triads")
        self.observation = as_model(observation, PianoModel)
        self.chords = as_model("chords" if chords is None else chords, ChordLabeller)
        self.chord_network = as_model(chord_network, ChordNetwork)
        self.language = NoteChain() if language is None else as_model(language, NoteChain)
        self.context = as_model(context, NoteContext)
        self.weights = PIANO_WEIGHTS

        self.tuning = tuning
        self.by_pitch = by_pitch
        self.attacks = attacks
        self.adapt = adapt
        self.network = network
        self.chain = chain
        self.onsets = onsets
        self.chord_prior = chord_prior
        upgrades(self, _keep_new_parts)

    def methods(self) -> tuple[Method, ...]:
        return (Viterbi(),)

    def _read(self, source: Any, *, sample_rate: int | None = None, track: int | str | None = None) -> Audio | Notes:
        return read_source(source, sample_rate, track)

    def _observe(self, signals: list[Audio | Notes], progress: bool) -> MultipitchEvidence:
        switches = {"by_pitch": self.by_pitch, "attacks": self.attacks, "adapt": self.adapt, "network": self.network}
        return from_sources(self.observation, signals, tuning=self.tuning, progress=progress, **switches)

    def _infer(self, evidence: MultipitchEvidence, inference: Method, progress: bool) -> MultipitchPosterior:
        """The CRF of each key, whose emissions are [B, keys, T, 4]."""
        evidence = in_range(evidence.check())
        if not self.onsets:
            evidence = replace(evidence, onset=None, release=None)
        if self.chord_prior:
            evidence = in_context(evidence, self.context, self.weights)

        if self.chain:
            log_emit = chain_emissions(evidence, self.weights)
            log_init, log_trans = self.language.tables(evidence.hop_s, evidence.pitches, log_emit)
        else:
            # Flat transitions leave each frame to be decided alone.
            log_emit = lone_emissions(evidence)
            log_init = log_emit.new_zeros(4)
            log_trans = log_emit.new_zeros(4, 4)
        return MultipitchPosterior(evidence, log_init, log_trans, log_emit)

    def _write(self, posterior: MultipitchPosterior, reading: MultipitchReading) -> list[Transcription]:
        """The notes, pedal and chords of each piece, from its states [B, T, keys]."""
        evidence = posterior.evidence
        log_weights = posterior.log_weight(reading).tolist()
        tunings = [] if evidence.tuning_cents is None else evidence.tuning_cents.tolist()
        is_faint = [False] * len(evidence) if evidence.is_faint is None else evidence.is_faint.tolist()
        outside = [0.0] * len(evidence) if evidence.outside_share is None else evidence.outside_share.tolist()
        pieces = write_performances(evidence, reading, self.weights)

        # The chords of a recording last until it ends, and those of given notes until the last one does.
        is_audio = [notes is None for notes in evidence.notes_given]
        ends_s = [end_s if audio else None for end_s, audio in zip(evidence.end_s.tolist(), is_audio, strict=True)]
        # The chord models learned from MIDI, whose notes do not ring.
        damped = evidence.without_ring([piece.notes for piece in pieces])
        chords_by_piece = self._label(damped, ends_s, is_audio)

        for index, chords in enumerate(chords_by_piece):
            pieces[index] = replace(pieces[index], chords=chords)
            if is_audio[index]:
                diagnostics = {"tuning_cents": tunings[index]} if tunings else {}
                remarks = remarks_on(len(pieces[index].notes), is_faint[index], outside[index])
                pieces[index] = replace(
                    pieces[index], log_prob=log_weights[index], diagnostics=diagnostics, remarks=remarks
                )
        return pieces

    def _label(self, pieces: list[Notes], ends_s: list[float | None], is_audio: list[bool]) -> list[tuple[Chord, ...]]:
        """The chords of each piece, in the model's vocabulary."""
        if self.vocabulary == "triads":
            return self.chords.label_batch(pieces, ends_s)
        charts = is_audio if self.vocabulary == "auto" else [self.vocabulary == "chart"] * len(pieces)
        return self.chord_network.label_batch(pieces, ends_s, charts)

    def _footprint(self, signal: Audio | Notes, inference: Method) -> float:
        """About how many bytes `signal` adds to a batch."""
        if isinstance(signal, Notes):
            return _BYTES_PER_NOTE * (len(signal) + 1)
        scale = self.observation.templates.spectra.element_size() / 4  # 1 in float32
        return scale * recording_bytes(signal)

    def _batch_key(self, signal: Audio | Notes) -> Hashable:
        return isinstance(signal, Notes)


def _keep_new_parts(model: MultipitchTranscriber, state: dict[str, Tensor]) -> None:
    """A state from a release that had no note context, or no chord network, leaves `model` its own."""
    for part in ("context", "chord_network"):
        if not any(name.startswith(f"{part}.") for name in state):
            state.update(getattr(model, part).state_dict(prefix=f"{part}."))


def recording_bytes(audio: Audio) -> float:
    """About how much memory `audio` adds to a batch of `MultipitchTranscriber`, in float32."""
    return prediction_bytes(audio) + _DECODING_BYTES_PER_S * audio.duration_s
