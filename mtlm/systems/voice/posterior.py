"""The posterior over the scores of a batch of sung recordings."""

from functools import cached_property

import torch
from torch import Tensor

from mtlm.inference import r_hat
from mtlm.language.voice import NOTE_VALUES
from mtlm.music import Transcription
from mtlm.systems.methods import Method
from mtlm.systems.stages import Posterior
from mtlm.systems.voice import ranking
from mtlm.systems.voice.density import JointDensity
from mtlm.systems.voice.evidence import VoiceEvidence
from mtlm.systems.voice.methods import ReversibleJump
from mtlm.systems.voice.reading import VoiceReading
from mtlm.systems.voice.sampler import Chains, sample

_SWEEPS, _CHAINS = 4, 24
"""A run that is wanted for its draws or its alternatives. The mode needs fewer."""


class VoicePosterior(Posterior[VoiceEvidence, VoiceReading]):
    """P(segmentation, values, pitches | evidence), known through a sampler's draws. It has no normaliser.

    `Viterbi` and `Rounding` find their `mode` without sampling. The first use of draws, marginals or alternatives then
    runs the sampler from it.

    Attributes:
        evidence: that which readings refer to. A fixed segmentation keeps only the likely onsets in it.
        method, sampled: how it was found, and whether that was by the sampler.

    Example:
        >>> from mtlm.music import Audio
        >>> from mtlm.pipelines import VoiceTranscriber
        >>> model = VoiceTranscriber(bars=None).requires_grad_()
        >>> steps = torch.tensor([0.0, 0.1, 0.15]).repeat_interleave(8000)  # silence, then two pitches
        >>> posterior = model(model.observe([Audio(steps.cumsum(0).sin(), 16000)]))
        >>> log_joint = posterior.log_joint(posterior.sample((5,)))
        >>> log_joint.shape, log_joint.requires_grad
        (torch.Size([5, 1]), True)
    """

    def __init__(
        self,
        evidence: VoiceEvidence,
        density: JointDensity,
        start: VoiceReading,
        method: Method,
        progress: bool = False,
    ) -> None:
        super().__init__(evidence)
        self.density, self.method, self._start = density, method, start
        self.sampled = isinstance(method, ReversibleJump)
        if isinstance(method, ReversibleJump):
            self.chains = sample(density, start, method.sweeps, method.chains, progress)
        self.best_scores: list[Transcription] | None = None
        """The mode as it was written. Other readings are barred in its metre and tempo."""

    @cached_property
    def chains(self) -> Chains:
        """The sampler's run."""
        return sample(self.density, self._start, _SWEEPS, _CHAINS)

    @cached_property
    def mode(self) -> VoiceReading:
        return ranking.most_probable(self.density, self._start, self.chains) if self.sampled else self._start

    @property
    def marginals(self) -> Tensor:
        """[B, E, 18]: the share of draws in which an event starts a note of each of `NOTE_VALUES`, or last, none."""
        draws = self.chains.draws
        return self._shares(draws.values.masked_fill(~draws.starts, len(NOTE_VALUES)), len(NOTE_VALUES) + 1)

    @property
    def pitch_marginals(self) -> Tensor:
        """[B, E, 129]: the share of draws in which an event starts a note of each MIDI number, or last, none."""
        draws = self.chains.draws
        return self._shares(draws.pitches.clamp(0, 127).masked_fill(~draws.starts, 128), 129)

    @property
    def r_hat(self) -> Tensor:
        """[B]: `mtlm.inference.r_hat` of the second half of the sweeps; NaN with fewer than eight."""
        return r_hat(self.chains.trace[len(self.chains.trace) // 2 :])

    def log_joint(self, reading: VoiceReading) -> Tensor:
        """[..., B]: the log weight of `reading` [..., B, E], which is `log_prob` but for the unknown normaliser.

        It is differentiable in the evidence and the language model. Its gradient at a reference, less its mean gradient
        at draws, estimates that of `log_prob`.
        """
        return self.density.log_prob(reading)

    def candidates(self, count: int) -> VoiceReading:
        """The `count` most probable scores other than the mode's, the likeliest first, as far as the draws suggest."""
        enough = self.chains.trace.shape[:2].numel() >= _SWEEPS * _CHAINS
        chains = self.chains if enough else sample(self.density, self.mode, _SWEEPS, _CHAINS)
        return ranking.runners_up(self.density, self.mode, chains, count)

    def _draw(self, count: int) -> VoiceReading:
        draws = self.chains.draws
        # None is taken twice before all have been taken once.
        order = torch.randperm(len(draws.starts), device=draws.starts.device)
        starts, values, pitches = draws.take(order.repeat(-(-count // len(order)))[:count])
        return VoiceReading(starts, values.long(), pitches.long())

    def _shares(self, choices: Tensor, size: int) -> Tensor:
        weights = (self.evidence.real.to(self.density.values.dtype) / len(choices))[..., None].expand(
            -1, -1, len(choices)
        )
        return weights.new_zeros(*weights.shape[:2], size).scatter_add_(2, choices.long().movedim(0, 2), weights)
