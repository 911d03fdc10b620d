"""A stepwise model of note values, such as a GRU, as a rhythm model. Shapes: T note values, in ticks.

A *stepwise* model gives P(next token | the tokens so far). A *table* model is a weighted automaton over the values.
"""

import os
from collections.abc import Sequence

import torch
from torch import Tensor

from mtlm.inference.ragged import pad_ragged
from mtlm.inference.stepwise import StepwisePrior, draw_tokens, sequence_log_prob
from mtlm.io.models import as_model
from mtlm.language.rhythm import Automaton, Rhythm, RhythmModel
from mtlm.language.rhythm.context import VALUES
from mtlm.language.rhythm.tokens import value_tokens
from mtlm.music import Meter
from mtlm.systems.neural import Network, as_network


class NeuralRhythmModel(RhythmModel):
    """A network's P(note values), interpolated with a table model that also guides the search through it.

    The guide gives the metre, the bar lines and the confidences. `log_prob` and `sample` are the network's alone. A
    bare network that is given as a transcriber's `language` is put in one of these.

    Args:
        network: meets `mtlm.inference.Stepwise`, with a token for each of the 49 `RhythmEvidence.VALUES`.
        guide: a rhythm model, the name of a shipped table, or the path of a saved one.
        share: the network's share of the log prior; the guide has the rest. Chosen on `data=rhythm`.

    Example:
        >>> from mtlm.systems.rhythm import LineTranscriber
        >>> model = LineTranscriber(NeuralRhythmModel("rhythm_gru", share=0.5))
        >>> model.transcribe(torch.tensor([0.0, 0.6, 0.9, 1.2, 1.8]), tempo=100).notes.score_onset_q.diff().tolist()
        [1.0, 0.5, 0.5, 1.0]
    """

    def __init__(
        self,
        network: Network = "rhythm_gru",
        guide: RhythmModel | str | os.PathLike[str] = "rhythm_context",
        share: float = 0.6,
    ) -> None:
        super().__init__()
        self.network = as_network(network, share)
        self.guide = as_model(guide, RhythmModel)
        self.share = share

    def automata(self, meter: Meter | None = None) -> Sequence[Automaton]:
        return self.guide.automata(meter)

    def stepwise_prior(self, power: float) -> StepwisePrior:
        """The network as a search takes it, beside automata that are raised to `power`."""
        return StepwisePrior(self.network, len(VALUES), self.share, power)

    def log_prob(
        self,
        values: Tensor | Rhythm | Sequence[Rhythm],
        lengths: Tensor | None = None,
        *,
        meter: Meter | str | None = None,
    ) -> Tensor:
        """The network's log P(values) [...], for the arguments of `RhythmModel.log_prob`. It knows no metre."""
        if isinstance(values, Rhythm):
            values = values.values
        elif not isinstance(values, Tensor):
            values, lengths = pad_ragged([rhythm.values for rhythm in values])
        device = next(self.guide.buffers()).device
        lengths = torch.as_tensor(values.shape[-1] if lengths is None else lengths, device=device)

        tokens = value_tokens(values.to(device)).reshape(-1, values.shape[-1])
        return sequence_log_prob(self.network, tokens, lengths.expand(values.shape[:-1]).flatten()).view(
            values.shape[:-1]
        )

    @torch.no_grad()
    def sample(self, length: int, *, meter: Meter | str | None = None) -> Rhythm:
        """`length` note values from the network, starting on a bar line of `meter`."""
        tokens = draw_tokens(self.network)
        values = [VALUES[next(tokens)] for _ in range(length)]
        return Rhythm(torch.tensor([0, *values]).cumsum(0), None if meter is None else Meter.parse(meter))
