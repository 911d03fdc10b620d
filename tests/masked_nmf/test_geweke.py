"""Geweke's test: drawing data and sweeping in turn must leave the joint prior of parameters and data unchanged.

Many independent chains start from the prior, so each statistic's change is a paired sample with mean zero. Each
piece is followed by padding that holds counts, which the sweep must ignore.
"""

import pytest
import torch

from mtlm.inference import sample_paths
from mtlm.language.chords import ChordHMM
from mtlm.language.chords.progression import Progression
from mtlm.observation.masked_nmf import MaskedNMF, model, smooth
from mtlm.systems.multipitch.paper import sampler
from mtlm.systems.multipitch.paper.evidence import LOWEST_PITCH
from mtlm.systems.multipitch.paper.sampler import JointModel, JointState, as_roll

PITCHES, LENGTH, FRAMES, SWEEPS, LIMIT = 3, 4, 6, 5, 4.5
CHAINS = 1500  # The faintest of the mistakes below then scores about 8.


def from_prior(acoustic, language, chains):
    nothing = torch.zeros(chains, 1, FRAMES, 128)
    tables = language.sample_tables(nothing, torch.full((chains, 1, FRAMES), -1))
    log_init, log_trans, log_emit = language.chain(nothing[:, 0], tables)
    path = sample_paths(log_init, log_trans, torch.zeros_like(log_emit))
    probability = language.pitch_log_odds(path, tables).sigmoid().narrow(-1, LOWEST_PITCH, PITCHES)
    counts, factors = acoustic.sample(torch.bernoulli(probability).mT.contiguous())
    return counts, JointState(factors, tables, path)


def statistics(acoustic, language, counts, state):
    (template, noise, gains, mask), tables, path = state
    rate = acoustic.rate(state.factors)
    gains, mask, path, rate, counts = (value[..., :LENGTH] for value in (gains, mask, path, rate, counts))
    _, _, log_emit = language.chain(as_roll(mask), tables)
    values = {
        "template": template.log(),
        "template squared": template.square(),
        "noise": noise.log(),
        "noise steps": noise.log().diff().square(),
        "first gains": gains[..., 0].log().square(),
        "last gains": gains[..., -1].log(),
        "gain steps": gains.log().diff().square(),
        "gains when on": gains[:, :-1].log() * mask,
        "mask": mask,
        "mask steps": mask.diff().square(),
        "pi": tables.log_on,
        "pi squared": tables.log_on.exp().square(),
        "first chord": tables.log_first,
        "next chord": tables.log_next.exp().square(),
        "roll given tables": log_emit.logsumexp(-1),
        "roll given path": log_emit.gather(-1, path[..., None]),
        "chord changes": (path.diff() != 0).float(),
        "counts": counts.log1p(),
        "fit": (counts.sqrt() - rate.sqrt()).square(),
    }
    return {name: value.reshape(len(counts), -1).mean(-1) for name, value in values.items()}


def worst_z_score(chains, alpha=1.0):
    # The bases overlap, and the top pitch's last tap is cut off.
    acoustic = MaskedNMF([0, 1, 3], PITCHES, step=1, bins=5, eta_gain=6, eta_noise=8, gain_anchor=3, noise_anchor=0.4)
    language = ChordHMM(change=0.4, prior=(0.6, 0.9), pitches=PITCHES)
    counts, state = from_prior(acoustic, language, chains)
    before = statistics(acoustic, language, counts, state)
    for _ in range(SWEEPS):
        counts = torch.poisson(acoustic.rate(state.factors))
        state, _ = JointModel(acoustic, language, alpha, torch.tensor([LENGTH])).gibbs_sweep(counts, state)
    changes = {name: value - before[name] for name, value in statistics(acoustic, language, counts, state).items()}
    assert all(change.std() > 0 for change in changes.values())
    return max((float(change.mean().abs() / change.std()) * chains**0.5, name) for name, change in changes.items())


@pytest.mark.parametrize("alpha", [1.0, 2.5])
def test_the_whole_sweep_keeps_the_joint_distribution(alpha):
    score, name = worst_z_score(CHAINS, alpha)
    assert score < LIMIT, name


def changing_result(change):
    return lambda right: lambda *args, **options: change(right(*args, **options))


MISTAKES = {
    "the GIG's scale lacks its factor of 2": (
        smooth,
        "value_conditional",
        changing_result(lambda gig: (gig[0], gig[1] / 2, gig[2])),
    ),
    "the last value has two links": (
        smooth,
        "value_conditional",
        lambda right: lambda links, eta, counts, *rest: (counts - 2 * eta, *right(links, eta, counts, *rest)[1:]),
    ),
    "a link's shape is one too large": (smooth, "link_conditional", changing_result(lambda g: (g[0] + 1, g[1]))),
    "the template forgets its prior's rate": (
        model,
        "gamma",
        lambda right: lambda shape, rate, draw=None: right(shape, rate if draw is None else rate - 0.9),
    ),
    "the mask hears half of the chords": (
        MaskedNMF,
        "_update_mask",
        lambda right: lambda self, counts, factors, odds, *rest: right(self, counts, factors, odds / 2, *rest),
    ),
    "the path ignores the mask": (
        sampler,
        "filter_and_sample",
        lambda right: lambda init, trans, emit, lengths, check: right(init, trans, 0 * emit, lengths),
    ),
    "changes are counted twenty times": (Progression, "count", changing_result(lambda n: (n[0], 20 * n[1]))),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_wrong_conditional_is_caught(mistake, monkeypatch):
    owner, name, spoil = MISTAKES[mistake]
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    assert worst_z_score(CHAINS)[0] > LIMIT
