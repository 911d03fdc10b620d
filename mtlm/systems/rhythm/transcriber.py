"""A keyboard performance to a score: a single line here, and two hands through `mtlm.systems.hands`."""

import math
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference import Trellis, TrellisPath, particle_filter
from mtlm.io.models import as_model
from mtlm.language.rhythm import TICKS, BayesianRhythmModel, RhythmModel
from mtlm.music import Beats, Meter, Transcription
from mtlm.networks.rhythm_cues import CueNetwork
from mtlm.observation.rhythm import ExpressiveTiming, Timing
from mtlm.observation.rhythm.players import Players
from mtlm.saveable import upgrades
from mtlm.systems import Gibbs, Method, Transcriber, Viterbi
from mtlm.systems.hands import HandsEvidence, HandsPosterior, HandsTranscriber
from mtlm.systems.hands.takes import Hints, PianoTake, UnheardTake, read_take
from mtlm.systems.hands.transcriber import heard, take_bytes
from mtlm.systems.rhythm import evidence as hearing
from mtlm.systems.rhythm import writing
from mtlm.systems.rhythm.decoding import METER_NOTES, Likelihoods, Mixtures, choose, chosen, quick_reading
from mtlm.systems.rhythm.evidence import RhythmEvidence, meter_and_tempo
from mtlm.systems.rhythm.lines import lines_of
from mtlm.systems.rhythm.methods import Particles
from mtlm.systems.rhythm.mixed import MixedEvidence, MixedPosterior, among
from mtlm.systems.rhythm.posterior import RhythmPosterior, SampledRhythmPosterior, best_of, reading_of
from mtlm.systems.rhythm.sampler import learn
from mtlm.systems.stages import EvidenceBatch, Posterior

_ANCESTRIES = 100
"""The paths that a particle filter's posterior holds."""


class RhythmTranscriber(Transcriber):
    """Reads a score from a keyboard performance, with no click and no known tempo.

    The source is a MIDI or audio file, `Notes`, another system's result, `Audio`, samples with `sample_rate`, or a
    tensor of onset times in seconds. Options: `meter` such as "3/4", `tempo` in quarter notes a minute (roughly), `key`
    such as "Eb", the `pickup` in quarter notes, `beats`, the `track` of a MIDI file, and `alternatives`.

    A single line is read with `language`, `timing` and `cues`, and any other take by `hands`.

    Args:
        language: a rhythm model, the name of a shipped table, or the path of a saved one.
        timing: how values are played; by default `ExpressiveTiming()`.
        cues: a cue network, a shipped one's name or a saved one's path; None reads the timing alone.
        adapt: read twice, the second time with the player's own precision.
        language_weight: the power to which the language model's probabilities are raised. Under 1, it is less apt to
            trade the timing for a more usual rhythm.
        hands: the system for two hands, which also finds a line's ornaments. By default it is on unless you choose
            `language`, `timing` or `cues`. False reads every take as one line of chords, by its timing alone.

    Example:
        >>> result = RhythmTranscriber().transcribe(torch.tensor([0.0, 0.6, 0.9, 1.2, 1.8]), meter="3/4")
        >>> result.notes.score_onset_q.tolist()
        [0.0, 1.0, 1.5, 2.0, 3.0]
    """

    system = "rhythm"

    def __init__(
        self,
        language: RhythmModel | str | Path = "rhythm_context",
        timing: Timing | None = None,
        cues: CueNetwork | str | Path | None = "rhythm_cues",
        adapt: bool = True,
        language_weight: float = 0.75,
        hands: HandsTranscriber | bool | None = None,
    ) -> None:
        super().__init__()
        if not 0 < language_weight < math.inf:
            raise InputError(f"language_weight must be above 0, not {language_weight}")
        self.language = as_model(language, RhythmModel)
        self.timing = ExpressiveTiming() if timing is None else timing
        self.cues = None if cues is None else as_model(cues, CueNetwork)
        self.adapt, self.language_weight = adapt, language_weight
        if hands is None:
            hands = (language, cues) == ("rhythm_context", "rhythm_cues") and type(self.timing) is ExpressiveTiming
        if not isinstance(hands, HandsTranscriber | bool):
            raise InputError(f"hands must be true, false or a HandsTranscriber, not {hands!r}")
        self.hands = HandsTranscriber() if hands is True else hands or None
        upgrades(self, _keep_hands)
        self._sizes: dict[tuple[int, Meter | None], tuple[int, ...]] = {}

    def methods(self) -> tuple[Method, ...]:
        return (Gibbs(), Viterbi(), Particles()) if self.language.learns_piece else (Viterbi(), Particles())

    def _read(
        self,
        source: Any,
        *,
        meter: Meter | str | None = None,
        tempo: float | None = None,
        track: int | str | None = None,
        key: str | int | None = None,
        pickup: float | str | None = None,
        beats: Beats | str | Path | None = None,
        sample_rate: int | None = None,
    ) -> PianoTake | UnheardTake:
        if beats is not None and self.hands is None:
            raise InputError("beats are read by the two-hand system, which this model lacks; set model.hands=true")
        hints = Hints.of(meter, tempo, beats, key, pickup)
        take = read_take(source, hints, track, sample_rate, grid=self.hands is not None)
        if isinstance(take, PianoTake) and self._is_line(take):
            self._size(meter_and_tempo(take)[0])  # A metre that the language model lacks is this piece's fault alone.
        return take

    def _is_line(self, take: PianoTake) -> bool:
        """Whether the rhythm model reads the take. It cannot follow known beats."""
        return self.hands is None or (take.is_melody and (take.taps is None or take.quantised))

    def _observe(self, signals: list[PianoTake | UnheardTake], progress: bool) -> EvidenceBatch:
        takes = heard(signals, self.device, progress)
        lines = [self._is_line(take) for take in takes]
        places = tuple(tuple(place for place, line in enumerate(lines) if line == kind) for kind in (True, False))
        parts: list[Any] = []
        if places[0]:
            with among(places[0]):
                own = lines_of([takes[place] for place in places[0]], self.hands.network if self.hands else None)
                parts.append(hearing.observe(own, self.cues, self.timing.tempi))
        if self.hands is not None and places[1]:
            with among(places[1]):
                parts.append(self.hands._observe([takes[place] for place in places[1]], progress))
        if len(parts) == 1:
            return parts[0]
        both = MixedEvidence(torch.cat([part.lengths for part in parts]), (parts[0], parts[1]), places)
        return replace(both, lengths=torch.stack(both.in_order([part.lengths for part in parts])))

    def _infer(self, evidence: Any, inference: Method, progress: bool) -> Posterior[Any, Any]:
        if isinstance(evidence, MixedEvidence):
            parts = []
            for part, places in zip(evidence.parts, evidence.places, strict=True):
                origins = evidence.origins and tuple(evidence.origins[place] for place in places)
                with among(places):
                    parts.append(self._infer(replace(part, origins=origins), inference, progress))
            return MixedPosterior(evidence, parts)
        if isinstance(evidence, HandsEvidence) and self.hands is not None:
            return self.hands(evidence)
        evidence = hearing.checked(evidence, self.timing.tempi)
        assert evidence.tempo is not None
        players = Players.of(self.timing, evidence.tempo)
        by_meter = {
            meter: self.language.automata(cast(Meter | None, meter)) for meter in dict.fromkeys(evidence.meters)
        }
        mixtures = [by_meter[meter] for meter in evidence.meters]
        if not isinstance(inference, Gibbs):
            return self._posterior(evidence, mixtures, players, inference)
        if self.language.learns_piece:
            played = Likelihoods.of(evidence, players, mixtures)
            run = learn(cast(BayesianRhythmModel, self.language), played, inference, progress)
            fixed = self._posterior(evidence, [[automaton] for automaton in run.automata], players, Viterbi())
            draws = reading_of(run.paths, played, run.automata, torch.zeros_like(evidence.lengths))
            return SampledRhythmPosterior(fixed, draws, diagnostics={"r_hat": run.r_hat})
        fixed = self._posterior(evidence, mixtures, players, inference)
        draws = fixed.read(particle_filter(fixed.trellis(), cast(Particles, inference).particles, _ANCESTRIES)[0])
        return SampledRhythmPosterior(fixed, draws, best_of(draws))

    def _posterior(
        self, evidence: RhythmEvidence, mixtures: Mixtures, players: Players, method: Method
    ) -> RhythmPosterior:
        """The posterior under fixed tables; with `adapt`, for the players that a first reading by `method` finds."""
        distinct = dict.fromkeys(automaton for mixture in mixtures for automaton in mixture)
        tempered = {automaton: automaton.tempered(self.language_weight) for automaton in distinct}
        weighted, choice = [[tempered[automaton] for automaton in mixture] for mixture in mixtures], None
        if self.adapt:
            with torch.no_grad():
                choice, first = choose(weighted, *_kinds_of_player(evidence, players, weighted))
                values, quarter_s = first.played(_decode(first.trellis(chosen(weighted, choice)), method))
                quarters = values.to(quarter_s.dtype) / TICKS
                players = players.adapt(evidence.intervals, evidence.lengths, quarters, quarter_s[:, :-1])
        return RhythmPosterior(evidence, mixtures, weighted, Likelihoods.of(evidence, players, weighted), choice)

    def _write(self, posterior: Any, reading: Any) -> list[Transcription]:
        if isinstance(posterior, MixedPosterior):
            scores = []
            for part, own, places in zip(posterior.parts, reading, posterior.evidence.places, strict=True):
                with among(places):
                    scores.append(self._write(part, own))
            return posterior.evidence.in_order(scores)
        if isinstance(posterior, HandsPosterior) and self.hands is not None:
            return self.hands._write(posterior, reading)
        return writing.write(posterior, reading, self.cues, self.hands, posterior.confidence(reading))

    def _footprint(self, signal: PianoTake | UnheardTake, inference: Method) -> float:
        if isinstance(signal, UnheardTake) or not self._is_line(signal):
            return take_bytes(signal)
        states, edges, values, pairs = self._size(meter_and_tempo(signal)[0])
        steps, tempi = len(signal.notes), max(len(self.timing.tempi), 20)
        chains = inference.chains if isinstance(inference, Gibbs) and self.language.learns_piece else 1
        floats = chains * (steps * tempi * (1.1 * states + 6 * (values + tempi)) + 60 * edges)
        if isinstance(inference, Particles):
            floats += chains * inference.particles * (8 * steps + 4000)
        return self.timing.tempi.element_size() * max(floats, 8 * pairs * min(steps, METER_NOTES))

    def _kin(self, signal: PianoTake | UnheardTake) -> Hashable:
        if isinstance(signal, UnheardTake) or not self._is_line(signal):
            return isinstance(signal, UnheardTake)
        return tuple(known is None for known in meter_and_tempo(signal))

    def _size(self, meter: Meter | None) -> tuple[int, ...]:
        """The most states, edges and values of an automaton for this metre, and the moves that bars are placed on."""
        if (key := (id(self.language), meter)) not in self._sizes:
            automata = self.language.automata(meter)
            tables = [automaton.graph.arrays for automaton in automata]
            sizes = [(len(t["block"]), len(t["source"]) + int(t["mix_width"].sum()), len(t["values"])) for t in tables]
            widths = [automaton.graph.arcs_playing.shape[1] for automaton in automata if automaton.barred]
            self._sizes[key] = (*map(max, zip(*sizes, strict=True)), len(widths) * max(widths, default=0) ** 2)
        return self._sizes[key]


def _keep_hands(model: RhythmTranscriber, state: dict[str, Tensor]) -> None:
    """A state with nothing of the two-hand system, as release 0.1 saved it, leaves that as it is."""
    if model.hands is not None and not any(name.startswith("hands.") for name in state):
        state.update(model.hands.state_dict(prefix="hands."))


def _kinds_of_player(evidence: RhythmEvidence, players: Players, mixtures: Mixtures) -> list[Likelihoods]:
    """Exact syncopations pass for free playing of plainer values, unless a strict player is tried too."""
    return [Likelihoods.of(evidence, each, mixtures) for each in (players, players.steady()) if each is not None]


def _decode(trellis: Trellis, method: Method) -> TrellisPath:
    if isinstance(method, Particles):
        return TrellisPath(*(part[0] for part in particle_filter(trellis, method.particles)[0]))
    return quick_reading(trellis)
