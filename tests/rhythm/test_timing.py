import pytest
import torch
from torch.testing import assert_close

from mtlm.observation.rhythm import ExpressiveTiming, GaussianTiming
from mtlm.observation.rhythm.timing import SHORTEST_S


@pytest.mark.parametrize("timing", [GaussianTiming(steps=100), ExpressiveTiming(spread=0.01, freedom=5, pauses=1e-4)])
def test_timing_is_a_density_that_its_sampler_follows(timing):
    intervals = torch.arange(SHORTEST_S, 3, 0.001)
    density = timing.log_emit(intervals, torch.tensor([1.0]))[:, 0, 15].exp() * 0.001
    assert_close(density.sum(), torch.tensor(1.0), atol=0.01, rtol=0)
    drawn = timing.sample(torch.ones(4000, 1), 60 / timing.tempi[15])
    assert_close((drawn <= intervals).float().mean(0), density.cumsum(0), atol=0.04, rtol=0)
    assert_close(timing.log_walk(intervals[::500]).exp().sum(-1), torch.ones(6, timing.steps))
    values = torch.tensor([1, 0.5, 0.5, 1.5, 0.5, 2])
    right, wrong = timing.log_likelihood(0.6 * values, torch.stack([values, values.flip(0)]))
    assert right > wrong + 10


def test_a_batch_adapts_to_each_player_as_if_alone():
    timing, values = ExpressiveTiming(), torch.tensor([1, 0.5, 0.5, 1.5, 0.5] * 24).expand(2, -1)
    tempi, lengths = torch.tensor([[0.6], [0.4]]).expand_as(values), torch.tensor([120, 21])
    intervals = values * tempi * (torch.tensor([[0.15], [0.0]]) * torch.randn(2, 120)).exp()
    intervals[1, 21:] = 9
    both = timing.adapt(intervals, values, tempi, lengths)
    scores = both.log_likelihood(intervals, values, lengths)
    assert both.stretch[0] > both.stretch[1]
    for piece, length in enumerate(lengths):
        own = [table[piece, :length] for table in (intervals, values, tempi)]
        assert_close(timing.adapt(*own).log_likelihood(*own[:2]), scores[piece])
