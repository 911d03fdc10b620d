"""The posterior over the scores of a batch of sung recordings, represented by MCMC draws.

A recording is cut into events at its candidate onsets. A *reading* groups them into notes with values and pitches.

Shapes: B recordings of up to E events, S draws.
"""

from functools import cached_property

import torch
from torch import Tensor

from mtlm.inference import Trace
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

# The size of a run that is wanted for its draws or its alternatives, set by hand. The mode needs fewer.
_SWEEPS = 4
_CHAINS = 24


class VoicePosterior(Posterior[VoiceEvidence, VoiceReading]):
    """P(segmentation, values, pitches | evidence), known through a sampler's draws. It has no normaliser.

    `Viterbi` and `Rounding` find their `mode` without sampling. The first use of draws, marginals or alternatives then
    runs the sampler from it.

    Attributes:
        evidence: the events that readings refer to. A fixed segmentation keeps only the likely onsets in it.
        density: the joint density of readings and these events.
        method, sampled: the inference method, and whether it is the sampler.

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
        self.density = density
        self.method = method
        self._start = start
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
        """[B, E]: the most probable reading that the method finds."""
        return ranking.most_probable(self.density, self._start, self.chains) if self.sampled else self._start

    @property
    def marginals(self) -> Tensor:
        """[B, E, 18]: the share of draws in which an event starts a note of each of `NOTE_VALUES`, or last, none."""
        draws = self.chains.draws
        no_note = len(NOTE_VALUES)
        return self._shares(draws.values.masked_fill(~draws.starts, no_note), no_note + 1)

    @property
    def pitch_marginals(self) -> Tensor:
        """[B, E, 129]: the share of draws in which an event starts a note of each MIDI number, or last, none."""
        draws = self.chains.draws
        no_note = 128
        return self._shares(draws.pitches.clamp(0, 127).masked_fill(~draws.starts, no_note), no_note + 1)

    @property
    def trace(self) -> Trace:
        """The log joint density after each sweep, under `ReversibleJump`."""
        return Trace(self.chains.trace) if self.sampled else super().trace

    @property
    def r_hat(self) -> Tensor:
        """[B]: `mtlm.inference.r_hat` of the second half of the sweeps; NaN with fewer than eight."""
        return Trace(self.chains.trace).r_hat

    def log_joint(self, reading: VoiceReading) -> Tensor:
        """[..., B]: the log weight of `reading` [..., B, E], which is `log_prob` but for the unknown normaliser.

        It is differentiable in the evidence and the language model. Its gradient at a reference, less its mean gradient
        at draws, estimates that of `log_prob`.
        """
        return self.density.log_prob(reading)

    def candidates(self, count: int) -> VoiceReading:
        """[count, B, E]: the most probable scores besides the mode's, the best first, as far as the draws suggest."""
        enough = self.chains.trace.shape[:2].numel() >= _SWEEPS * _CHAINS
        chains = self.chains if enough else sample(self.density, self.mode, _SWEEPS, _CHAINS)
        return ranking.runners_up(self.density, self.mode, chains, count)

    def _draw(self, count: int) -> VoiceReading:
        """[count, B, E]: the draws in a random order. None is taken twice before all have been taken once."""
        draws = self.chains.draws
        order = torch.randperm(len(draws.starts), device=draws.starts.device)
        repeats = -(-count // len(order))  # rounded up
        starts, values, pitches = draws.take(order.repeat(repeats)[:count])
        return VoiceReading(starts, values.long(), pitches.long())

    def _shares(self, choices: Tensor, size: int) -> Tensor:
        """[B, E, size]: the normalised histogram of `choices` [S, B, E] over the draws; 0 in the padding."""
        weight = self.evidence.real.to(self.density.values.dtype) / len(choices)  # [B, E]
        weights = weight[..., None].expand(-1, -1, len(choices))
        histogram = weights.new_zeros(*weights.shape[:2], size)
        return histogram.scatter_add_(2, choices.long().movedim(0, 2), weights)
