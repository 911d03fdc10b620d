import itertools
import re
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch.func import functional_call

from mtlm.errors import InputError
from mtlm.language.note_chain import STRIKE, NoteChain
from mtlm.music import Notes
from mtlm.systems import Viterbi
from mtlm.systems.multipitch import MultipitchEvidence, MultipitchReading, MultipitchTranscriber, NoteDecoder
from mtlm.systems.multipitch import posterior as module
from tests.multipitch.music import notes_of


def random_evidence(lengths, keys, spread=1.0, dtype=torch.float64):
    odds = spread * torch.randn(3, len(lengths), max(lengths), keys, dtype=dtype)
    return MultipitchEvidence(torch.tensor(lengths), *odds, lowest_pitch=60)


def variant(model, **switches):
    """With a restless chain, so that many paths have weight."""
    return MultipitchTranscriber(model.observation, model.chords, NoteChain(0.1, 0.1, 0.4), **switches)


def enumerated(posterior, piece, key):
    """Every path [paths, T] of one key, and its log weight, summed term by term."""
    log_init, log_trans, log_emit = posterior.log_init, posterior.log_trans, posterior.log_emit[piece, key]
    paths = torch.tensor(list(itertools.product(range(4), repeat=int(posterior.evidence.lengths[piece]))))
    weights = log_init[paths[:, 0]] + log_emit[0, paths[:, 0]]
    for t in range(1, paths.shape[1]):
        weights = weights + log_trans[paths[:, t - 1], paths[:, t]] + log_emit[t, paths[:, t]]
    return paths, weights


@pytest.mark.parametrize("switches", [{}, {"onsets": False}, {"chain": False}], ids=str)
def test_the_posterior_agrees_with_enumeration(model, switches):
    posterior = variant(model, **switches)(random_evidence([6, 1, 4], 2), Viterbi())
    total, best = torch.zeros(2, 3, dtype=torch.float64)
    for piece, key in itertools.product(range(3), range(2)):
        paths, weights = enumerated(posterior, piece, key)
        total[piece] += weights.logsumexp(0)
        best[piece] += weights.log_softmax(0).max()
        expected = torch.einsum("p,pts->ts", weights.softmax(0), torch.eye(4).double()[paths])
        marginals, frames = posterior.marginals[piece, :, key], paths.shape[1]
        torch.testing.assert_close(marginals[:frames], expected)
        assert not marginals[frames:].any() and (posterior.mode.states[piece, frames:] == -1).all()
    torch.testing.assert_close(posterior.log_normaliser, total)
    torch.testing.assert_close(posterior.log_prob(posterior.mode), best)


def test_draws_follow_the_posterior(model, monkeypatch):
    monkeypatch.setattr(module, "_MOST_CELLS", 30_000)
    # A strike away from the onset's peak is rare. With the peak in this frame, the short piece has many paths too.
    evidence = random_evidence([5, 3], 2, spread=0.2)
    evidence.onset.sub_(1)[:, 2] = 0
    posterior, count = variant(model, chord_prior=False)(evidence), 6000
    states = posterior.sample((count,)).states
    for piece, frames in enumerate((5, 3)):
        # Both keys at once, so that draws which share their noise fail too.
        exact = torch.outer(*(enumerated(posterior, piece, key)[1].softmax(0) for key in range(2))).flatten()
        digits = states[:, piece, :frames].mT.flatten(1)
        seen = (digits @ 4 ** torch.arange(2 * frames).flip(0)).bincount(minlength=len(exact))
        assert not seen[exact == 0].any()
        common = count * exact > 5
        misfit = ((seen - count * exact).square() / (count * exact))[common].sum()
        assert common.sum() > 15 and misfit < common.sum() + 4 * (2 * common.sum()).sqrt()


def test_gradients_reach_the_evidence_and_the_language_model(model):
    system, evidence = variant(model), random_evidence([5, 3], 2)
    reference = [notes_of((0.02, 0.07, 60, 64)), notes_of((0, 0.01, 61, 64))]
    names = [name for name, _ in system.named_parameters() if name.startswith("language")]

    def outputs(sounding, onset, release, *tables):
        changed = replace(evidence, sounding=sounding, onset=onset, release=release)
        posterior = functional_call(system, dict(zip(names, tables, strict=True)), changed)
        return posterior.log_normaliser, posterior.log_prob(reference)

    inputs = [evidence.sounding, evidence.onset, evidence.release, *map(system.get_parameter, names)]
    inputs = [each.detach().double().requires_grad_() for each in inputs]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)
    assert all(grad.abs().sum() > 0 for grad in torch.autograd.grad(outputs(*inputs)[1].sum(), inputs))


def test_gradients_reach_probabilities():
    decoder, reference = NoteDecoder(0.03, 48), notes_of((0.03, 0.1, 60, 64))
    inputs = [(0.1 + 0.8 * torch.rand(5, 14, dtype=torch.float64)).requires_grad_() for _ in range(2)]
    assert torch.autograd.gradcheck(lambda *pair: decoder(*pair).log_prob(reference), inputs, fast_mode=True)


@pytest.mark.parametrize("kind", ["default", "no chain", "no onsets", "decoder", "exact"])
def test_any_reference_has_a_finite_loss_and_gradient(model, kind):
    odds, lengths = (5 * torch.randn(2, 2, 40, 6)).requires_grad_(), torch.tensor([40, 9])
    if kind == "exact":
        posterior = NoteDecoder(0.02, 60)(*(1000 * odds).sigmoid(), lengths)
    elif kind == "decoder":
        posterior = NoteDecoder(0.02, 60)(*odds, lengths, logits=True)
    else:
        system = variant(model, chain=kind != "no chain", onsets=kind != "no onsets")
        posterior = system(MultipitchEvidence(lengths, *odds, lowest_pitch=60))
    onset = 1.2 * torch.rand(200, dtype=torch.float64) - 0.2
    crowd = Notes(onset, onset + 0.1 * torch.randn(200).clamp(min=-0.1) ** 3, torch.randint(57, 69, (200,)))
    short = crowd
    if kind in ("decoder", "exact"):  # `NoteDecoder` refuses notes that have no key or no frame.
        crowd = crowd[(crowd.pitch >= 60) & (crowd.pitch <= 65) & (crowd.offset_s >= 0) & (crowd.onset_s <= 0.8)]
        short = crowd[crowd.onset_s <= 0.18]
    log_prob = torch.cat([posterior.log_prob([crowd, short]), posterior.log_prob([crowd[:0], short[:1]])])
    assert log_prob.isfinite().all() and (log_prob < 0).all()
    (gradient,) = torch.autograd.grad(log_prob.sum(), odds)
    assert gradient.isfinite().all() and not gradient[:, 1, 9:].any()
    assert kind == "exact" or gradient[0].any()


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_written_notes_and_draws_are_scored_as_their_readings(model, context):
    with context():
        posterior = model(random_evidence([60, 35], 8, spread=2, dtype=torch.float32))
        results = model.write(posterior, samples=3)
        best = posterior.log_prob(posterior.mode)
        torch.testing.assert_close(posterior.log_prob(results), best)
        written = torch.tensor([result.log_prob for result in results])
        torch.testing.assert_close(written - posterior.log_normaliser, best, atol=1e-2, rtol=0)
        assert (posterior.log_prob(posterior.sample((2, 3))) < best).all()
        assert posterior.marginals.sum((1, 2, 3)).tolist() == pytest.approx([60 * 8, 35 * 8])
    for result in results:
        assert len({tuple(other.notes) for other in (result, *result.alternatives)}) == 4
        assert all(other.chords and other.log_prob < result.log_prob for other in result.alternatives)


@pytest.mark.parametrize(
    "switches", [{}, {"onsets": False}, {"chain": False}, {"chain": False, "onsets": False}], ids=str
)
def test_any_evidence_gives_well_formed_notes(model, switches):
    evidence = random_evidence([50], 20, spread=4)
    evidence = replace(evidence, force=evidence.release, duration_s=torch.tensor([0.981]).double())
    system = variant(model, **switches)
    (result,) = system.write(system(evidence), samples=1)
    for notes in (result.notes, result.alternatives[0].notes):
        assert len(notes) > 10 and list(notes) == list(notes.sorted())
        assert ((notes.onset_s >= 0) & (notes.onset_s < notes.offset_s) & (notes.offset_s <= 0.981 + 1e-6)).all()
        assert (
            (notes.velocity >= 1) & (notes.velocity <= 127) & (notes.confidence >= 0) & (notes.confidence <= 1)
        ).all()
        for pitch in notes.pitch.unique():
            assert all(a.offset_s <= b.onset_s for a, b in itertools.pairwise(notes[notes.pitch == pitch]))


def test_the_language_model_of_the_manual_plugs_in(model, cadence, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "multipitch.md").read_text(encoding="utf-8")
    scope = {}
    exec(re.search(r"## A language model of your own.*?```python\n(.*?)```", page, re.DOTALL)[1], scope)
    system = scope["model"]
    evidence = model.observe([cadence])
    plain = set(model.write(model(evidence))[0].notes.pitch.tolist())
    monkeypatch.setattr(module, "_MOST_CELLS", 5000)  # so that the keys and their tables go in groups
    posterior = system(evidence)
    assert set(system.write(posterior)[0].notes.pitch.tolist()) == {pitch for pitch in plain if pitch >= 55} != plain
    assert posterior.log_prob(notes_of((1, 2, 40, 64), (1, 2, 70, 64))).isfinite()
    assert not (posterior.sample().states[..., : 55 - 21] == STRIKE).any()
    assert system.language.log_prob(system.language.sample(100)).isfinite()


def test_what_does_not_fit_is_refused(model):
    evidence = random_evidence([5, 3], 2)
    for change, cause in [
        ({"onset": evidence.onset[:, :4]}, "onset is"),
        ({"lengths": torch.tensor([5, 6])}, "lengths must"),
        ({"release": evidence.release * torch.nan}, "release is NaN: frame 0, key 0 of piece 0"),
    ]:
        with pytest.raises(InputError, match=cause):
            model(replace(evidence, **change))
    for reference, cause in [
        (MultipitchReading(torch.zeros(2, 5, 3).long()), r"\[..., 2, 5, 2\]"),
        (MultipitchReading(torch.full((2, 5, 2), 4)), "from 0 to 3"),
        ([notes_of((torch.nan, 1, 60, 64))] * 2, "NaN"),
    ]:
        with pytest.raises(InputError, match=cause):
            model(evidence).log_prob(reference)
