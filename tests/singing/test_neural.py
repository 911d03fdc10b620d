"""Stepwise priors, and what can be asked of the singing system's posteriors."""

from dataclasses import replace

import pytest
import torch
from matplotlib import pyplot
from torch.distributions import kl_divergence
from torch.testing import assert_close

from mtlm.errors import InputError
from mtlm.language.melody import MelodyMarkov, melody_tokens
from mtlm.language.melody.tables import SYMBOLS as ALL_SYMBOLS
from mtlm.language.recurrent import RecurrentModel
from mtlm.plot.singing import plot_patterns
from mtlm.systems import Beam, Gibbs, Viterbi
from mtlm.systems.singing import NeuralMelodyModel, SingingReading, SungMelodyTranscriber
from tests.devices import simulated_cuda
from tests.inference.stepwise import Bigram, TinyTransformer, log_probs_of
from tests.singing.songs import TUNE, WALTZ, beats_of, clean_contour, line, rows_of, written
from tests.singing.test_posterior import MODELS, as_melodies, evidence_of, joint, tiny


def song_of(readings, song):
    return SingingReading._make(part[:, song] for part in readings)


@pytest.mark.parametrize("kind", ["patterns", "mixture"])
@torch.no_grad()
def test_entropy_kl_and_topk_agree_with_enumeration(kind):
    model, other = tiny(MODELS[kind](2)), tiny(MODELS["patterns"](2))
    evidence = evidence_of(4, 2)
    posterior = model(evidence, Viterbi())
    entropy, divergence = posterior.entropy(), kl_divergence(posterior, other(evidence, Viterbi()))
    best, found = posterior.topk(8)
    for song in range(2):
        melodies, scores = joint(model.language.tables(), evidence, song)
        own, others = scores.log_softmax(0), joint(other.language.tables(), evidence, song)[1].log_softmax(0)
        assert_close(entropy[song], -(own.exp() * own).sum())
        assert_close(divergence[song], (own.exp() * (own - others)).sum())

        # Each sequence of events counts once, with its best patterns. The short song has only six.
        distinct = {}
        for index in own.argsort(descending=True).tolist():
            distinct.setdefault(melodies[index][1], index)
        expected = list(distinct.values())[:8]
        assert list(as_melodies(song_of(best, song), 2))[: len(expected)] == [melodies[index] for index in expected]
        assert_close(found[: len(expected), song], own[expected])
        assert found[len(expected) :, song].isneginf().all()


def test_the_gradients_of_the_marginals_and_the_entropy_agree_with_differences():
    with torch.no_grad():
        model = tiny(MODELS["patterns"](2))
    evidence = evidence_of(4, 2)
    forbidden = torch.zeros(4, 2, dtype=torch.bool)
    forbidden[1, 0] = True

    def questions(scores):
        posterior = model(replace(evidence, log_likelihood=scores.masked_fill(forbidden, -torch.inf)), Viterbi())
        return torch.cat([posterior.marginals.flatten(), posterior.entropy()])

    assert torch.autograd.gradcheck(questions, evidence.log_likelihood.nan_to_num(0).requires_grad_(), fast_mode=True)


@torch.no_grad()
def test_a_wide_beam_agrees_with_enumeration_under_a_transformer():
    guide = tiny(MODELS["patterns"](2)).language
    network = TinyTransformer(2 * ALL_SYMBOLS).double()
    evidence = evidence_of(4, 2)
    posterior = SungMelodyTranscriber(NeuralMelodyModel(network, guide, share=0.3))(evidence, Beam(64))
    for song in range(2):
        melodies, with_table = joint(guide.tables(), evidence, song)
        _, without = joint(guide.tables(), evidence, song, prior=lambda *_: 0)
        tokens = [[2 * symbol + (onset + length) % 2 for onset, length, symbol in events] for _, events in melodies]
        scores = without + 0.7 * (with_table - without) + 0.3 * without.new_tensor(log_probs_of(network, tokens))
        assert next(as_melodies(song_of(posterior.hypotheses, song), 2)) == melodies[scores.argmax()]
        assert_close(posterior.log_joint(posterior.mode)[song], scores.max())
        assert_close(posterior.log_joint(posterior.hypotheses)[0, song], scores.max())


@torch.no_grad()
def test_a_table_behind_the_protocol_gives_viterbi_s_reading():
    table, other = tiny(MelodyMarkov(4, rests=True)), tiny(MelodyMarkov(4, rests=True))
    evidence = evidence_of(24, 12)
    expected = table(evidence, Viterbi()).mode
    assert_close(table(evidence, Beam(1)).mode, expected)

    # A token's position gives the duration from the position in the token before it.
    own = table.language.log_tables()
    position = torch.arange(4)
    log_position = own["durations"].gather(1, (position - position[:, None] - 1) % 4)
    log_first = (own["first_pitch"][:, None] + log_position[0]).flatten()
    log_next = (own["bigram"][:, None, :, None] + log_position[:, None]).reshape(4 * ALL_SYMBOLS, -1)
    model = SungMelodyTranscriber(NeuralMelodyModel(Bigram(log_first, log_next), other.language, share=1))
    assert_close(model(evidence, Beam(256)).mode, expected)


def test_the_shipped_network_reads_two_metres_in_one_batch():
    model = SungMelodyTranscriber("singing_gru")
    beats = [beats_of([4] * 4), beats_of([3] * 4)]
    evidence = model.observe([clean_contour(TUNE[:15]), clean_contour(WALTZ[:7])], beats=beats)
    with torch.no_grad():
        assert [rows_of(result) for result in model.write(model(evidence))] == [TUNE[:15], WALTZ[:7]]
        learned = model(evidence, Gibbs(sweeps=2))
        assert [rows_of(result) for result in model.write(learned)] == [TUNE[:15], WALTZ[:7]]
        assert_close(
            learned.log_joint(learned.mode), learned.log_joint(SingingReading(*learned.mode)), rtol=1e-4, atol=0
        )
    with pytest.raises(InputError, match="viterbi does not fit this singing model; choose from beam, gibbs"):
        model(evidence, Viterbi())

    tokens = melody_tokens([written(TUNE)])
    assert model.language.log_prob(written(TUNE)).item() == pytest.approx(
        log_probs_of(model.language.network, [tokens[0].tolist()])[0]
    )


def test_a_song_s_patterns_are_music_and_its_sampler_reports_on_itself():
    riff = "72:.5 69:.5 67:.25 69:.75 64:.5 62:.5 60:1 |"
    rows = line(riff * 3 + "67:4 |" + riff * 2)
    model = SungMelodyTranscriber()
    evidence = model.observe([clean_contour(rows), clean_contour(WALTZ)], beats=[beats_of([4] * 6), beats_of([3] * 8)])
    posterior = model(evidence, Gibbs(sweeps=8, chains=2))
    song, waltz = posterior.patterns()
    assert rows_of(song[0].score) == line(riff)
    assert sorted(onset_s for each in song for onset_s in each.onsets_s) == pytest.approx([0, 2.4, 4.8, 7.2, 9.6, 12])
    assert {str(each.score.meter) for each in waltz} == {"3/4"}
    assert song._repr_html_().count("<figure>") == len(song)

    assert posterior.trace.scores.shape == (8, 2, 2)
    assert model.write(posterior)[1].diagnostics["r_hat"] == pytest.approx(posterior.trace.r_hat[1].item())
    figure = plot_patterns(posterior.tables, [each.number for each in waltz[:1]], song=1)
    assert figure.axes[0].images[0].get_array().shape == (12, 12)
    pyplot.close(figure)


def test_the_beam_and_the_questions_stay_on_the_device():
    with torch.no_grad():
        guide = tiny(MODELS["patterns"](2)).language
    neural = SungMelodyTranscriber(NeuralMelodyModel(RecurrentModel([ALL_SYMBOLS, 2], 4, 4).double(), guide))
    table, evidence = SungMelodyTranscriber(guide), evidence_of(4, 2)

    @torch.no_grad()
    def answers(device):
        exact = table.to(device)(evidence.to(device), Viterbi())
        beam = neural.to(device)(evidence.to(device), Beam(4))
        return [each.cpu() for each in (beam.log_joint(beam.hypotheses), exact.entropy(), exact.topk(2)[1])]

    expected = answers("cpu")
    with simulated_cuda() as device, torch.backends.cudnn.flags(enabled=False):
        found = answers(device)
    assert_close(found, expected)
