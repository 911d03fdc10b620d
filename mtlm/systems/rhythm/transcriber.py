"""A single played line to a score."""

import math
from collections.abc import Hashable
from pathlib import Path
from typing import Any, cast

import torch

from mtlm.errors import InputError
from mtlm.inference import Trellis, TrellisPath, particle_filter
from mtlm.io.models import as_model
from mtlm.language.rhythm import TICKS, BayesianRhythmModel, RhythmModel
from mtlm.music import Meter, Transcription
from mtlm.networks.rhythm_cues import CueNetwork
from mtlm.observation.rhythm import ExpressiveTiming, Timing
from mtlm.observation.rhythm.players import Players
from mtlm.systems import Gibbs, Method, Viterbi
from mtlm.systems.keyboard.takes import Hints, PianoTake
from mtlm.systems.keyboard.transcriber import KeyboardTranscriber
from mtlm.systems.rhythm import evidence as hearing
from mtlm.systems.rhythm import writing
from mtlm.systems.rhythm.bars import PianoNetworks
from mtlm.systems.rhythm.decoding import METER_NOTES, Likelihoods, Mixtures, choose, chosen, quick_reading
from mtlm.systems.rhythm.evidence import RhythmEvidence, meter_and_tempo
from mtlm.systems.rhythm.lines import lines_of
from mtlm.systems.rhythm.methods import Particles
from mtlm.systems.rhythm.posterior import RhythmPosterior, SampledRhythmPosterior, best_of, reading_of
from mtlm.systems.rhythm.sampler import learn
from mtlm.systems.stages import EvidenceBatch, Posterior

_ANCESTRIES = 100
"""The paths that a particle filter's posterior holds."""


class LineTranscriber(KeyboardTranscriber):
    """Reads the rhythm of one played line, or line of chords, with no click and no known tempo.

    It has the sources and options of `mtlm.pipelines.RhythmTranscriber`, but for recordings and `beats`.

    Args:
        language: a rhythm model, the name of a shipped table, or the path of a saved one.
        timing: how values are played; by default `ExpressiveTiming()`.
        cues: a cue network, a shipped one's name or a saved one's path; None reads the timing alone.
        adapt: read twice, the second time with the player's own precision.
        language_weight: the power to which the language model's probabilities are raised. Under 1, it is less apt to
            trade the timing for a more usual rhythm.

    Example:
        >>> result = LineTranscriber().transcribe(torch.tensor([0.0, 0.6, 0.9, 1.2, 1.8]), meter="3/4")
        >>> result.notes.score_onset_q.tolist()
        [0.0, 1.0, 1.5, 2.0, 3.0]
    """

    def __init__(
        self,
        language: RhythmModel | str | Path = "rhythm_context",
        timing: Timing | None = None,
        cues: CueNetwork | str | Path | None = "rhythm_cues",
        adapt: bool = True,
        language_weight: float = 0.75,
    ) -> None:
        super().__init__()
        if not 0 < language_weight < math.inf:
            raise InputError(f"language_weight must be above 0, not {language_weight}")
        self.language = as_model(language, RhythmModel)
        self.timing = ExpressiveTiming() if timing is None else timing
        self.cues = None if cues is None else as_model(cues, CueNetwork)
        self.adapt, self.language_weight = adapt, language_weight
        self._sizes: dict[tuple[int, Meter | None], tuple[int, ...]] = {}

    def methods(self) -> tuple[Method, ...]:
        return (Gibbs(), Viterbi(), Particles()) if self.language.learns_piece else (Viterbi(), Particles())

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
        lines = lines_of(takes, None if networks is None else networks.presses)
        return hearing.observe(lines, self.cues, self.timing.tempi)

    def _infer(self, evidence: Any, inference: Method, progress: bool) -> Posterior[Any, Any]:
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
        return writing.write(posterior, reading, self.cues, self._piano_networks, posterior.confidence(reading))

    def _footprint(self, signal: PianoTake, inference: Method) -> float:
        states, edges, values, pairs = self._size(meter_and_tempo(signal)[0])
        steps, tempi = len(signal.notes), max(len(self.timing.tempi), 20)
        chains = inference.chains if isinstance(inference, Gibbs) and self.language.learns_piece else 1
        floats = chains * (steps * tempi * (1.1 * states + 6 * (values + tempi)) + 60 * edges)
        if isinstance(inference, Particles):
            floats += chains * inference.particles * (8 * steps + 4000)
        return self.timing.tempi.element_size() * max(floats, 8 * pairs * min(steps, METER_NOTES))

    def _batch_key(self, signal: PianoTake) -> Hashable:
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


def _kinds_of_player(evidence: RhythmEvidence, players: Players, mixtures: Mixtures) -> list[Likelihoods]:
    """Exact syncopations pass for free playing of plainer values, unless a strict player is tried too."""
    return [Likelihoods.of(evidence, each, mixtures) for each in (players, players.steady()) if each is not None]


def _decode(trellis: Trellis, method: Method) -> TrellisPath:
    if isinstance(method, Particles):
        return TrellisPath(*(part[0] for part in particle_filter(trellis, method.particles)[0]))
    return quick_reading(trellis)
