"""What can be asked of the two-hand posterior, and the methods that it refuses."""

from dataclasses import replace

import pytest
import torch
from torch.distributions import kl_divergence
from torch.testing import assert_close

from mtlm.errors import InputError
from mtlm.pipelines import RhythmTranscriber
from mtlm.systems import Beam
from mtlm.systems.rhythm import Particles
from tests.hands.pieces import perform
from tests.hands.test_posterior import enumerated, tiny  # noqa: F401

CHORDS = perform([(q, 1, pitch) for q in range(4) for pitch in (36, 72)])
LINE = perform([(q, 1, 60 + q) for q in range(4)])


def test_entropy_kl_topk_and_the_marginals_gradient(tiny):  # noqa: F811
    model, evidence = tiny
    changed = replace(evidence, log_place=torch.randn_like(evidence.log_place))
    weights = enumerated(model, evidence)
    own, other = (torch.stack([*each.values()]).log_softmax(0) for each in (weights, enumerated(model, changed)))
    posterior = model(evidence)
    assert_close(posterior.entropy()[0], -(own.exp() * own).sum())
    assert_close(kl_divergence(posterior, model(changed))[0], (own.exp() * (own - other)).sum())

    best, log_probs = posterior.topk(5)
    assert [*map(tuple, best.ticks[:, 0].tolist())] == sorted(weights, key=weights.get, reverse=True)[:5]
    assert_close(log_probs[:, 0], own.topk(5).values)

    def marginals(log_place):
        return model(replace(evidence, log_place=log_place)).marginals

    assert torch.autograd.gradcheck(marginals, evidence.log_place.requires_grad_(), fast_mode=True)


def test_a_mixed_batch_answers_in_its_own_order(model):
    posterior = model(model.observe([CHORDS, LINE], meter=[None, "3/4"]))
    assert_close(posterior.entropy(), torch.cat([posterior.hands.entropy(), posterior.lines.entropy()]))
    assert_close(kl_divergence(posterior, posterior), torch.zeros(2), rtol=0, atol=1e-4)
    (_, hands), log_probs = posterior.topk(3)
    assert_close(log_probs[:, 0], posterior.hands.log_prob(hands)[:, 0], rtol=0, atol=1e-3)


@pytest.mark.parametrize("method", [Particles(), Beam()], ids=lambda method: method.name)
def test_a_method_is_never_ignored(model, method):
    with pytest.raises(InputError, match=f"source 1: has two hands, which {method.name} cannot read"):
        model(model.observe([LINE, CHORDS], meter="3/4"), method)


def test_the_default_of_another_model_of_lines_gives_way_with_a_warning(model):
    patterns = RhythmTranscriber("rhythm_patterns_plain", hands=model.hands)
    with pytest.warns(UserWarning, match="two hands are read by viterbi; gibbs reads single lines alone"):
        patterns(patterns.observe([CHORDS], meter="3/4"))
