"""A stepwise model of notes and rests, such as a GRU, as a melody model, and the beam search that decodes with it.

A *stepwise* model gives P(next token | the tokens so far). A *tatum* is a sixteenth note, a *column* of the evidence is
a pitch or the rest, and a *hypothesis* is a melody so far.

Shapes: B songs of up to T tatums, in bars of up to W; P columns of the evidence; H hypotheses.
"""

import os

import torch
from torch import Tensor

from mtlm.inference.ragged import map_tensors, pad_ragged, to_front
from mtlm.inference.segments.model import Segmentation, path_log_weight
from mtlm.inference.segments.search import search_segments
from mtlm.inference.stepwise import StepwisePrior, draw_tokens, sequence_log_prob
from mtlm.io.models import as_model
from mtlm.language.melody import MelodyModel, MelodyTables
from mtlm.language.melody.base import Melodies
from mtlm.language.melody.tables import REST, SYMBOLS
from mtlm.language.melody.tokens import event_tokens
from mtlm.systems.neural import Network, as_network, check_found
from mtlm.systems.singing.evidence import SingingEvidence
from mtlm.systems.singing.problem import MelodyProblem


class NeuralMelodyModel(MelodyModel):
    """A network's P(melody), interpolated with a table model that also guides the search through it.

    The guide gives the grid, the key and the confidences. `log_prob` and `sample` are the network's alone. Under
    `Gibbs`, the guide's tables are first learned from the song itself, and the network then joins them for the `mode`.
    A bare network that is given as a transcriber's `language` is put in one of these.

    Args:
        network: meets `mtlm.inference.Stepwise`, with the tokens of `mtlm.language.melody.melody_tokens`.
        guide: a melody model, the name of a shipped table, or a saved file. The network must count the same tatums in
            a bar, and have rests and pitches relative to the key if the guide has.
        share: the network's share of the log prior; the guide has the rest. Chosen on `data=rwc_singing`.

    Example:
        >>> model = NeuralMelodyModel()
        >>> bool(model.log_prob(model.sample(2)) < 0)
        True
    """

    def __init__(
        self,
        network: Network = "singing_gru",
        guide: MelodyModel | str | os.PathLike[str] = "singing",
        share: float = 0.4,
    ) -> None:
        table = as_model(guide, MelodyModel)
        super().__init__(table.tatums, table.rests, table.key_relative)
        self.symbol_mask = table.symbol_mask  # on the guide's device
        self.network = as_network(network, share)
        self.guide = table
        self.share = share
        self.markov = table.markov

    @property
    def conjugate(self) -> bool:
        return self.guide.conjugate

    def tables(self) -> MelodyTables:
        return self.guide.tables()

    def stepwise_prior(self) -> StepwisePrior:
        """The network as a search takes it."""
        return StepwisePrior(self.network, SYMBOLS * self.tatums, self.share)

    def log_prob(self, melodies: Melodies) -> Tensor:
        """[S]: the network's log probability of one melody or of S, each in its likeliest keys if they are relative."""
        events = [each.in_c() if self.key_relative else each for each in self._events(melodies)]
        tokens, lengths = pad_ragged([event_tokens(each, self.tatums).to(self.device) for each in events])
        return sequence_log_prob(self.network, tokens, lengths)

    def _draw_events(self, bars: int | None) -> tuple[list[int], list[int]]:
        """The network has no token for the end, so by default the guide draws the number of bars."""
        end = self.guide._draw_events(None)[0][-1] if bars is None else bars * self.tatums
        tokens = draw_tokens(self.network)
        onsets = [0]
        symbols: list[int] = []
        while onsets[-1] < end:
            symbol, position = divmod(next(tokens), self.tatums)
            symbols.append(symbol)
            onsets.append(onsets[-1] + 1 + (position - onsets[-1] - 1) % self.tatums)
            if onsets[-1] >= self.tatums and set(symbols) == {REST}:  # The piece starts with its first sung bar.
                first = onsets[-1] % self.tatums
                onsets, symbols = ([0, first], [REST]) if first else ([0], [])
        return [*onsets[:-1], end], symbols


class MelodySearch:
    """A beam search of H = `width` under the tables of `problem`, and the network of `language` if it has one.

    Attributes:
        paths: [H, B, T], the melodies that it ends with, the best first.
        scores: [H, B], their `log_joint`.
    """

    def __init__(self, evidence: SingingEvidence, problem: MelodyProblem, language: MelodyModel, width: int) -> None:
        self._prior = language.stepwise_prior() if isinstance(language, NeuralMelodyModel) else None
        self._tokens = _tokens(evidence, problem, language.tatums)
        self._weights = problem.weights()
        self._events = problem.events
        self.paths, self.scores = search_segments(self._weights, self._events, width, self._prior, self._tokens)
        check_found(self.scores[0])

    def log_joint(self, path: Segmentation) -> Tensor:
        """[..., B]: the log weight of `path` [..., B, T] with the evidence, under the interpolated prior."""
        prior = self._prior
        events = self._events
        if prior is None:
            return path_log_weight(self._weights, events, path)
        of_table = path_log_weight(map_tensors(prior.of_table, self._weights), events, path)

        song = torch.arange(len(events.lengths), device=events.lengths.device).unsqueeze(-1)
        position = torch.arange(path.starts.shape[-1], device=song.device) % events.periods.unsqueeze(-1)
        duration_index = (path.durations - 1).clamp_max(self._tokens.shape[2] - 1)
        tokens = to_front(path.starts, self._tokens[song, position, duration_index, path.label.clamp_min(0)])
        counts = path.starts.sum(-1)
        of_network = sequence_log_prob(prior.model, tokens.flatten(0, -2)[:, : int(counts.max())], counts.flatten())
        return of_table + prior.share * of_network.view_as(of_table)


def _tokens(evidence: SingingEvidence, problem: MelodyProblem, tatums: int) -> Tensor:
    """[B, W, W, P]: the token of a note or rest, by its position, its duration less one and its column."""
    periods = problem.events.periods
    tatum = torch.arange(problem.events.scores.shape[2], device=periods.device)
    next_position = (tatum.unsqueeze(-1) + tatum + 1) % periods.view(-1, 1, 1)  # [B, W, W]

    # A shorter bar has only some of the model's positions.
    if evidence.positions is not None:
        in_model = to_front(
            evidence.positions, torch.arange(tatums, device=periods.device).expand_as(evidence.positions)
        )
        next_position = in_model.gather(1, next_position.flatten(1)).view_as(next_position)
    return problem.symbols.clamp_min(0)[:, None, None] * tatums + next_position.unsqueeze(-1)
