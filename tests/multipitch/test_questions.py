"""Entropy, KL and the best readings of the keys together, and the references that `NoteDecoder` refuses."""

import itertools

import pytest
import torch
from torch.distributions import kl_divergence
from torch.testing import assert_close

from mtlm.errors import InputError
from mtlm.music import Notes
from mtlm.systems.multipitch import MultipitchReading, NoteDecoder
from tests.multipitch.test_posterior import enumerated


def all_readings(posterior, piece):
    """Every possible reading [readings, T, 2] of two keys, and its log probability."""
    keys = [enumerated(posterior, piece, key) for key in range(2)]
    allowed = [weights.isfinite().nonzero()[:, 0].tolist() for _, weights in keys]
    first, second = torch.tensor([*itertools.product(*allowed)]).T
    return torch.stack([keys[0][0][first], keys[1][0][second]], -1), (
        keys[0][1][first] + keys[1][1][second]
    ).log_softmax(0)


def test_the_answers_agree_with_enumeration():
    decoder = NoteDecoder(hop_s=0.05).double()
    logits = torch.randn(4, 2, 4, 2, dtype=torch.float64, requires_grad=True)
    posterior, other = (decoder(*pair, [4, 2], logits=True) for pair in logits.split(2))
    entropy, divergence = posterior.entropy(), kl_divergence(posterior, other)
    best, found = posterior.topk(6)
    for piece, frames in enumerate((4, 2)):
        (states, own), (_, others) = all_readings(posterior, piece), all_readings(other, piece)
        assert_close(entropy[piece], -(own.exp() * own).sum())
        assert_close(divergence[piece], (own.exp() * (own - others)).sum())
        assert_close(found[:, piece], own.topk(6).values)
        assert torch.equal(best.states[0, piece, :frames], states[own.argmax()])

        expected = torch.einsum("r,rtks->tks", own.exp(), torch.eye(4).double()[states])
        direction = torch.randn_like(expected)
        both = posterior.marginals[piece, :frames], expected
        assert_close(*(torch.autograd.grad(each, logits, direction, retain_graph=True) for each in both))

    second = MultipitchReading(best.states[1])
    written = [result.log_prob for result in decoder.write(posterior, second)]
    assert written == pytest.approx((found[1] + posterior.log_normaliser).tolist())


@pytest.mark.parametrize(
    ("onset_s", "pitch", "cause"),
    [
        (0.1, 59, "reference 1 has the pitch 59, outside the keys 60 to 62"),
        (0.1, 63, "has the pitch 63"),
        (0.5, 60, "reference 1 has a note at 0.500 s, outside its 20 frames from 0 to 0.400 s; check hop_s"),
        (-1.0, 60, "has a note at -1.000 s"),
    ],
)
def test_a_reference_note_with_no_key_or_no_frame_is_refused(onset_s, pitch, cause):
    posterior = NoteDecoder(hop_s=0.02, lowest_pitch=60)(torch.rand(2, 30, 3), torch.rand(2, 30, 3), [30, 20])
    over_both_ends = Notes(torch.tensor([-0.1, 0.5]), torch.tensor([0.2, 0.9]), torch.tensor([60, 62]))
    outside = Notes(torch.tensor([onset_s]), torch.tensor([onset_s + 0.2]), torch.tensor([pitch]))
    assert posterior.log_prob([over_both_ends, over_both_ends[:1]]).isfinite().all()
    with pytest.raises(InputError, match=cause):
        posterior.log_prob([over_both_ends, outside])
