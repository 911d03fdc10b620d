"""Rhythm transcription of one played melody: the note values and tempi that best explain its inter-onset intervals.

    observe   notes -> intervals [B, T] in seconds, and the cue network's log weights of their values
    forward   the posterior of an HMM: a language model of values, times a timing model with a drifting tempo
    write     values [B, T] -> metre, bar lines, rests and ornaments

Shapes: B takes (performances) of up to T intervals. After Nakamura, Itoyama and Yoshii (EUSIPCO 2016).
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import torch

from mtlm.errors import InputError
from mtlm.inference import Trace, Trellis, TrellisPath, particle_filter
from mtlm.inference.automata.search import search_trellis
from mtlm.inference.eager import eager
from mtlm.inference.ragged import map_tensors
from mtlm.inference.stepwise import StepwisePrior
from mtlm.io.models import as_model
from mtlm.language.rhythm import TICKS, BayesianRhythmModel, RhythmModel
from mtlm.language.rhythm.tokens import value_tokens
from mtlm.music import Corrections, Meter, Transcription
from mtlm.networks.rhythm_cues import CueNetwork
from mtlm.observation.rhythm import ExpressiveTiming, Timing
from mtlm.observation.rhythm.players import Players
from mtlm.systems import Beam, Gibbs, Method, Viterbi
from mtlm.systems.keyboard.takes import Hints, PianoTake
from mtlm.systems.keyboard.transcriber import KeyboardTranscriber
from mtlm.systems.neural import Network, as_language, check_found
from mtlm.systems.rhythm import writing
from mtlm.systems.rhythm.bars import PianoNetworks
from mtlm.systems.rhythm.correcting import with_given_bars
from mtlm.systems.rhythm.decoding import (
    METER_NOTES,
    Likelihoods,
    Mixtures,
    approximate_viterbi,
    automata_at,
    choose_automata,
)
from mtlm.systems.rhythm.evidence import RhythmEvidence, checked, correct, meter_and_tempo, observe
from mtlm.systems.rhythm.lines import lines_of
from mtlm.systems.rhythm.methods import Particles
from mtlm.systems.rhythm.neural import NeuralRhythmModel
from mtlm.systems.rhythm.posterior import (
    BeamRhythmPosterior,
    RhythmPosterior,
    SampledRhythmPosterior,
    best_of,
    reading_of,
)
from mtlm.systems.rhythm.sampler import learn
from mtlm.systems.stages import EvidenceBatch, Posterior

_PARTICLE_PATHS = 100
"""The paths that a particle filter's posterior holds. Set by hand."""


class _Size(NamedTuple):
    """The counts that decide the memory of decoding, each the largest among a metre's automata."""

    states: int
    edges: int
    values: int
    barring_moves: int
    """The entries, at one note, of the transition matrices on which the bar lines are placed."""


class LineTranscriber(KeyboardTranscriber):
    """Reads the rhythm of one played line, or line of chords, with no click and no known tempo.

    It has the sources and options of `mtlm.pipelines.RhythmTranscriber`, but for recordings and `beats`.

    Args:
        language: a rhythm model or a stepwise network, the name of a shipped one, or the path of a saved one.
        timing: how values are played; by default `ExpressiveTiming()`.
        cues: a cue network, a shipped one's name or a saved one's path; None uses the timing alone.
        adapt: decode twice, the second time with the player's own precision.
        language_weight: the power to which the language model's probabilities are raised. Under 1, it is less apt to
            trade the timing for a more usual rhythm.

    Example:
        >>> result = LineTranscriber().transcribe(torch.tensor([0.0, 0.6, 0.9, 1.2, 1.8]), meter="3/4")
        >>> result.notes.score_onset_q.tolist()
        [0.0, 1.0, 1.5, 2.0, 3.0]
    """

    def __init__(
        self,
        language: RhythmModel | Network = "rhythm_context",
        timing: Timing | None = None,
        cues: CueNetwork | str | Path | None = "rhythm_cues",
        adapt: bool = True,
        language_weight: float = 0.75,
    ) -> None:
        super().__init__()
        if not 0 < language_weight < math.inf:
            raise InputError(f"language_weight must be above 0, not {language_weight}")
        self.language = as_language(language, RhythmModel, NeuralRhythmModel)
        self.timing = ExpressiveTiming() if timing is None else timing
        self.cues = None if cues is None else as_model(cues, CueNetwork)
        self.adapt = adapt
        self.language_weight = language_weight
        self._sizes: dict[tuple[int, Meter | None], _Size] = {}

    def methods(self) -> tuple[Method, ...]:
        if isinstance(self.language, NeuralRhythmModel):
            return Beam(), Particles()
        return (Gibbs(), Viterbi(), Particles()) if self.language.learns_piece else (Viterbi(), Particles(), Beam())

    @property
    def _follows_beats(self) -> bool:
        return False

    def _read_notes(self, source: Any, track: int | str | None, hints: Hints) -> PianoTake:
        take = super()._read_notes(source, track, hints)
        if self._is_line(take):
            self._size(meter_and_tempo(take)[0])  # A metre that the language model lacks is this piece's fault alone.
        return take

    def _is_line(self, take: PianoTake) -> bool:
        """Whether the rhythm model reads the take."""
        return True

    @property
    def _piano_networks(self) -> PianoNetworks | None:
        """The networks that find a line's ornaments and help to place its bar lines, if a pipeline has them."""
        return None

    def _observe(self, takes: list[PianoTake], progress: bool) -> EvidenceBatch:
        networks = self._piano_networks
        lines, press_cues = lines_of(takes, None if networks is None else networks.presses)
        return replace(observe(lines, self.cues, self.timing.tempi), press_cues=press_cues)

    def _correct(self, evidence: Any, corrections: Sequence[Corrections]) -> EvidenceBatch:
        return correct(evidence, corrections, self.cues, self.timing.tempi)

    @eager
    def _infer(self, evidence: Any, inference: Method, progress: bool) -> Posterior[Any, Any]:
        evidence = checked(evidence, self.timing.tempi)
        assert evidence.tempo is not None
        players = Players.of(self.timing, evidence.tempo)  # each take's timing model and grid of tempi

        # Takes in the same metre share their automata.
        meters = cast(tuple[Meter | None, ...], evidence.meters)
        by_meter = {meter: self.language.automata(meter) for meter in dict.fromkeys(meters)}
        mixtures = [by_meter[meter] for meter in meters]

        if isinstance(inference, Gibbs) and self.language.learns_piece:
            return self._gibbs_posterior(evidence, mixtures, players, inference, progress)

        exact = self._exact_posterior(evidence, mixtures, players, inference)
        if isinstance(inference, Beam):
            return self._beam_posterior(exact, inference)
        return self._particle_posterior(exact, inference) if isinstance(inference, Particles) else exact

    def _beam_posterior(self, exact: RhythmPosterior, method: Beam) -> BeamRhythmPosterior:
        """Search each take's best automaton in `exact`, the posterior under the table model."""
        paths = search_trellis(exact.trellis(), method.width, self._stepwise_prior(), value_tokens(exact.values))
        check_found(paths.log_prob[0])
        return BeamRhythmPosterior(exact, exact.read(paths))

    def _particle_posterior(self, exact: RhythmPosterior, method: Particles) -> SampledRhythmPosterior:
        """Run a filter for each chain. The trace is the scores of each one's paths, which have no warm-up."""
        trellis = exact.trellis()
        prior = self._stepwise_prior()
        tokens = value_tokens(exact.values)
        runs = [
            particle_filter(trellis, method.particles, _PARTICLE_PATHS, prior=prior, tokens=tokens)[0]
            for _ in range(method.chains)
        ]
        draws = exact.read(map_tensors(lambda *parts: torch.cat(parts), *runs))
        best = best_of(draws)
        if prior is not None:
            check_found(best.score)
        trace = Trace(torch.stack([run.log_prob for run in runs], 1), warm_up=0)
        return SampledRhythmPosterior(exact, draws, best, trace=trace)

    def _stepwise_prior(self) -> StepwisePrior | None:
        language = self.language
        return language.stepwise_prior(self.language_weight) if isinstance(language, NeuralRhythmModel) else None

    def _gibbs_posterior(
        self, evidence: RhythmEvidence, mixtures: Mixtures, players: Players, method: Gibbs, progress: bool
    ) -> SampledRhythmPosterior:
        """Learn each piece's own tables. The draws are the sampler's, and the mode is exact under the tables' means."""
        likelihoods = Likelihoods.of(evidence, players, mixtures)
        run = learn(cast(BayesianRhythmModel, self.language), likelihoods, method, progress)

        learned = [[automaton] for automaton in run.automata]
        exact = self._exact_posterior(evidence, learned, players, Viterbi())
        draws = reading_of(run.paths, likelihoods, run.automata, rank=torch.zeros_like(evidence.lengths))
        if any(conditions and conditions.marks for conditions in evidence.corrected):
            draws = exact.sample((len(draws.score),))  # The sampler's own paths know nothing of the marks.
        return SampledRhythmPosterior(exact, draws, diagnostics={"r_hat": run.trace.r_hat}, trace=run.trace)

    def _exact_posterior(
        self, evidence: RhythmEvidence, mixtures: Mixtures, players: Players, method: Method
    ) -> RhythmPosterior:
        """The posterior under fixed tables. With `adapt`, the timing models are fitted to a first pass by `method`."""
        mixtures = with_given_bars(mixtures, evidence.corrected, evidence.lengths, self.language.automata)
        distinct = dict.fromkeys(automaton for mixture in mixtures for automaton in mixture)
        tempered = {automaton: automaton.tempered(self.language_weight) for automaton in distinct}
        weighted = [[tempered[automaton] for automaton in mixture] for mixture in mixtures]

        choice = None
        if self.adapt:
            choice, players = _adapt(evidence, weighted, players, method)
        likelihoods = Likelihoods.of(evidence, players, weighted)
        return RhythmPosterior(evidence, mixtures, weighted, likelihoods, choice, self.language)

    def _write(self, posterior: Any, reading: Any) -> list[Transcription]:
        return writing.write(posterior, reading, self.cues, self._piano_networks, posterior.confidence(reading))

    def _footprint(self, signal: PianoTake, inference: Method) -> float:
        """The bytes of decoding or of placing the bar lines, whichever is more. The factors are rough, set by hand."""
        size = self._size(meter_and_tempo(signal)[0])
        steps = len(signal.notes)
        tempi = max(len(self.timing.tempi), 20)
        chains = inference.chains if isinstance(inference, Gibbs) and self.language.learns_piece else 1

        # For each step and tempo: the forward messages, and copies of the emission and tempo-transition tables.
        per_step_and_tempo = 1.1 * size.states + 6 * (size.values + tempi)
        decoding_floats = chains * (steps * tempi * per_step_and_tempo + 60 * size.edges)
        if isinstance(inference, Particles):
            decoding_floats += chains * inference.particles * (8 * steps + 4000)
        if isinstance(inference, Beam):
            # The backward messages, and each hypothesis's options and path.
            decoding_floats += steps * tempi * size.states + inference.width * tempi * 6 * (size.values + steps)

        barring_floats = 8 * size.barring_moves * min(steps, METER_NOTES)
        return self.timing.tempi.element_size() * max(decoding_floats, barring_floats)

    def _batch_key(self, signal: PianoTake) -> Hashable:
        return tuple(known is None for known in meter_and_tempo(signal))

    def _size(self, meter: Meter | None) -> _Size:
        """The size of the language model's automata for `meter`, or for any metre if it is None."""
        key = (id(self.language), meter)
        if key not in self._sizes:
            automata = self.language.automata(meter)
            graphs = [automaton.graph.arrays for automaton in automata]
            widths = [automaton.graph.arcs_playing.shape[1] for automaton in automata if automaton.barred]
            self._sizes[key] = _Size(
                states=max(len(graph["block"]) for graph in graphs),
                edges=max(len(graph["source"]) + int(graph["mix_width"].sum()) for graph in graphs),
                values=max(len(graph["values"]) for graph in graphs),
                barring_moves=len(widths) * max(widths, default=0) ** 2,
            )
        return self._sizes[key]


@torch.no_grad()
def _adapt(evidence: RhythmEvidence, mixtures: Mixtures, players: Players, method: Method) -> tuple[list[int], Players]:
    """A first pass: the index of each take's best automaton, and timing models fitted to its path there."""
    choice, likelihoods = choose_automata(mixtures, *_free_and_steady(evidence, players, mixtures))
    path = _first_path(likelihoods.trellis(automata_at(mixtures, choice)), method)

    values, quarter_s = likelihoods.values_and_tempi(path)  # [B, T] ticks, [B, T + 1] seconds per quarter note
    quarters = values.to(quarter_s.dtype) / TICKS
    return choice, players.adapt(evidence.intervals, evidence.lengths, quarters, quarter_s[:, :-1])


def _free_and_steady(evidence: RhythmEvidence, players: Players, mixtures: Mixtures) -> list[Likelihoods]:
    """The likelihoods under `players`, and under metronomic ones if the timing model has them."""
    # Without the second, exact syncopations would pass for free playing of plainer values.
    return [Likelihoods.of(evidence, each, mixtures) for each in (players, players.steady()) if each is not None]


def _first_path(trellis: Trellis, method: Method) -> TrellisPath:
    """A good path [B, ...], found quickly."""
    if isinstance(method, Particles):
        paths, _ = particle_filter(trellis, method.particles)
        return TrellisPath(*(part[0] for part in paths))
    return approximate_viterbi(trellis)
