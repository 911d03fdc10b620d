"""Stepwise priors, and what can be asked of the rhythm system's posteriors."""

from dataclasses import replace

import pytest
import torch
from torch.distributions import kl_divergence
from torch.testing import assert_close

from mtlm.cli import main
from mtlm.errors import InputError
from mtlm.inference import Trace, particle_filter
from mtlm.inference.stepwise import sequence_log_prob
from mtlm.io import load_model, read_notes, write_transcription
from mtlm.language.recurrent import NOTHING, RecurrentModel
from mtlm.language.rhythm import Automaton, Graph, RhythmModel
from mtlm.language.rhythm.tokens import value_tokens
from mtlm.music import Transcription
from mtlm.systems import Beam, Gibbs, Viterbi
from mtlm.systems.rhythm import LineTranscriber, NeuralRhythmModel, Particles, RhythmEvidence
from tests.devices import simulated_cuda
from tests.inference.stepwise import Bigram, TinyTransformer, log_probs_of
from tests.rhythm.takes import play, values_of
from tests.rhythm.test_posterior import WEIGHT, all_readings, tiny  # noqa: F401

TUNE = [1, 0.5, 0.5, 1.5, 0.5, 1, 1, 2] * 2


def tokens_of(values):
    return [RhythmEvidence.VALUES.index(ticks) for ticks in values]


def best_by_score(readings):
    """The log weight of each (automaton, start, values) under its best tempi, the best first."""
    best = {}
    for reading, weight in readings.items():
        best[reading[:3]] = max(weight, best.get(reading[:3], -torch.inf))
    return sorted(best.items(), key=lambda item: -item[1])


def log_probs(readings):
    return torch.tensor(list(readings.values()), dtype=torch.float64).log_softmax(0)


def test_entropy_kl_and_topk_agree_with_enumeration(tiny):  # noqa: F811
    model, evidence = tiny
    changed = replace(evidence, log_values=torch.randn_like(evidence.log_values))
    posterior = model(evidence)
    entropy, divergence = posterior.entropy(), kl_divergence(posterior, model(changed))
    best, found = posterior.topk(12)
    for piece, length in enumerate(evidence.lengths.tolist()):
        readings = all_readings(model, evidence, piece)
        own, other = log_probs(readings), log_probs(all_readings(model, changed, piece))
        assert_close(entropy[piece], -(own.exp() * own).sum())
        assert_close(divergence[piece], (own.exp() * (own - other)).sum())

        scores, weights = zip(*best_by_score(readings)[:12], strict=True)
        values = map(tuple, best.values[:, piece, :length].tolist())
        assert (
            tuple(zip(best.automaton[:, piece].tolist(), best.start[:, piece].tolist(), values, strict=True)) == scores
        )
        assert_close(found[:, piece], own.new_tensor(weights) - posterior.log_normaliser[piece])


def test_the_gradients_of_the_marginals_and_the_entropy_agree_with_differences(tiny):  # noqa: F811
    model, evidence = tiny

    def questions(log_values):
        posterior = model(replace(evidence, log_values=log_values))
        return torch.cat([posterior.marginals.flatten(), posterior.entropy()])

    assert torch.autograd.gradcheck(questions, evidence.log_values.requires_grad_(), fast_mode=True)
    (gradient,) = torch.autograd.grad(model(evidence).marginals[0, 0, 0], next(model.language.parameters()))
    assert gradient.isfinite().all() and gradient.any()


def test_a_wide_beam_and_many_particles_agree_with_enumeration_under_a_transformer(tiny):  # noqa: F811
    table, evidence = tiny
    evidence = replace(evidence, meters=["3/4", "3/4"])
    network = TinyTransformer(49).double()
    language = NeuralRhythmModel(network, table.language, share=1)
    model = LineTranscriber(language, table.timing, None, adapt=False, language_weight=WEIGHT)
    with torch.no_grad():
        mode = model(evidence, Beam(200)).mode
        exact = table(evidence)
        prior = language.stepwise_prior(WEIGHT)
        _, totals = particle_filter(exact.trellis(), 3000, prior=prior, tokens=value_tokens(exact.values))

        # At a share of 1 the table only forbids, and this one forbids nothing.
        for weights in table.language.parameters():
            weights.zero_()
    for piece, length in enumerate(evidence.lengths.tolist()):
        readings = all_readings(table, evidence, piece)
        uniform = -WEIGHT * torch.tensor(6 * 3.0**length, dtype=torch.float64).log().item()
        priors = log_probs_of(network, [tokens_of(reading[2]) for reading in readings])
        readings = {
            key: weight - uniform + WEIGHT * own for (key, weight), own in zip(readings.items(), priors, strict=True)
        }
        (_, _, values), weight = best_by_score(readings)[0]
        assert tuple(mode.values[piece, :length].tolist()) == values
        assert mode.score[piece].item() == pytest.approx(weight)
        assert totals[piece].item() == pytest.approx(torch.tensor([*readings.values()]).logsumexp(0).item(), abs=0.25)


class BigramTable(RhythmModel):
    """State 49 is the start, and any other the last value."""

    def __init__(self, log_next):
        super().__init__()
        values = RhythmEvidence.VALUES
        self.graph = Graph([(state, after, ticks) for state in range(50) for after, ticks in enumerate(values)])
        self.register_buffer("log_next", log_next)

    def automata(self, meter=None):
        return [Automaton(self.graph, torch.eye(50)[49].log(), self.log_next.flatten())]


def test_a_table_behind_the_protocol_gives_viterbi_s_reading():
    log_next = (2 * torch.randn(50, 49)).log_softmax(-1)
    table = LineTranscriber(BigramTable(log_next), cues=None, adapt=False)
    evidence = table.observe([play(TUNE[:9], jitter=0.03), play(TUNE[:4], jitter=0.03)], tempo=100)
    expected = table(evidence, Viterbi()).mode

    stepwise = Bigram(log_next[49], log_next[:49])
    for guide, share, width in [(table.language, 0.5, 16), (BigramTable(log_next / 2), 1, 512)]:
        model = LineTranscriber(NeuralRhythmModel(stepwise, guide, share), cues=None, adapt=False)
        assert_close(model(evidence, Beam(width)).mode, expected)


def test_a_beam_of_one_under_a_table_is_viterbi():
    takes = [play(TUNE[:7], jitter=0.03), play(TUNE[:3], jitter=0.03)]
    model = LineTranscriber(cues=None, adapt=False)
    evidence = model.observe(takes, meter=["2/4", "3/4"], tempo=100)
    assert_close(model(evidence, Beam(1)).mode.score, model(evidence, Viterbi()).mode.score)

    # This automaton has many arcs out of a state, and many states after a junction.
    posterior = LineTranscriber("rhythm_patterns", cues=None, adapt=False)(evidence, Viterbi())
    assert_close(posterior.topk(1)[0].score[0], posterior.mode.score)


def test_the_shipped_network_from_python_and_from_the_command_line(tmp_path):
    model = LineTranscriber("rhythm_gru")
    takes = [play(TUNE), play(TUNE[:8])]
    evidence = model.observe(takes, meter="4/4", tempo=100)
    for method in (None, Particles(particles=200)):
        assert [values_of(each) for each in model.write(model(evidence, method))] == [TUNE[:-1], TUNE[:7]]
    with pytest.raises(InputError, match="viterbi does not fit this rhythm model; choose from beam, particles"):
        model(evidence, Viterbi())

    write_transcription(Transcription(play(TUNE, tempo=97, jitter=0.003)), tmp_path / "take.mid")
    settings = [
        "--tempo",
        "100",
        "--set",
        "model.language=rhythm_gru",
        "--set",
        "inference=beam",
        "--set",
        "inference.width=4",
    ]
    assert not main(["rhythm", str(tmp_path / "take.mid"), "-o", str(tmp_path / "score.csv"), *settings])
    assert read_notes(tmp_path / "score.csv").score_onset_q.diff().tolist() == TUNE[:-1]

    rhythm = model.language.sample(5)
    assert_close(model.language.log_prob([rhythm, rhythm]), model.language.log_prob(rhythm).expand(2))


@pytest.mark.parametrize(
    ("network", "cause"),
    [
        (Bigram(torch.zeros(12), torch.zeros(12, 12)), r"must give log probabilities \[1, 49\], not \[1, 12\]"),
        (Bigram(torch.zeros(49), torch.full((49, 49), torch.nan)), "gives NaN, or forbids all"),
        (Bigram(torch.zeros(49), torch.full((49, 49), -torch.inf)), "gives NaN, or forbids all"),
    ],
)
def test_a_faulty_network_is_named(network, cause):
    with pytest.raises(InputError, match=cause):
        LineTranscriber(NeuralRhythmModel(network, "rhythm_markov"), cues=None).transcribe(play(TUNE[:4]))


def test_the_network_scores_step_by_step_as_it_does_in_training():
    model = RecurrentModel([3, 2], hidden=8, lags=5)
    tokens = torch.randint(6, (2, 12))
    at_once = model(torch.nn.functional.pad(tokens, (6, 0), value=NOTHING), 12).sum(-1)
    assert_close(sequence_log_prob(model, tokens, torch.tensor([12, 12])), at_once)
    assert_close(model.step(model.start(2)[1], tokens[:, 0])[0].exp().sum(-1), torch.ones(2))

    # The shipped one has learned that music repeats.
    phrase = tokens_of([24, 6, 6, 36, 12, 8, 8, 8, 18, 6, 48])
    once, twice, thrice = log_probs_of(load_model("rhythm_gru"), [phrase, phrase * 2, phrase * 3])
    assert thrice - twice > once / 4


def test_write_takes_any_reading():
    model = LineTranscriber("rhythm_metrical", cues=None, adapt=False)
    posterior = model(model.observe([play(TUNE[:6], jitter=0.02)], meter="4/4"))
    readings, _ = posterior.topk(5)
    for rank in range(5):
        reading = type(readings)(*(part[rank] for part in readings))
        (result,) = model.write(posterior, reading)
        assert [round(24 * value) for value in values_of(result)] == reading.values[0].tolist()
        assert round(24 * result.notes.score_onset_q[0].item()) == reading.start.item()


def test_a_take_s_patterns_are_music_and_its_sampler_reports_on_itself(tmp_path):
    model = LineTranscriber("rhythm_patterns_plain", cues=None, adapt=False)
    take = play([1, 0.5, 0.5] * 2 + [1.5, 0.5] + [1, 0.5, 0.5] + [2, 2])
    posterior = model(model.observe([take], tempo=100), Gibbs(sweeps=8, chains=2))
    (patterns,) = posterior.patterns()
    assert patterns[0].score.notes.score_duration_q.tolist() == [1, 0.5, 0.5]
    assert patterns[0].onsets_s == pytest.approx(take.onset_s[[0, 3, 8]].tolist())
    assert "<svg" in patterns[0].score.save(tmp_path / "first.svg").read_text()

    assert posterior.trace.scores.shape == (8, 2, 1)
    (result,) = model.write(posterior)
    assert result.diagnostics["effective_sample_size"] == pytest.approx(posterior.trace.effective_sample_size.item())
    assert not any("mixed" in remark for remark in result.remarks)  # The run is too short to judge.
    for drift, is_remarked in [(0, False), (30, True)]:
        posterior._trace = Trace(torch.randn(1000, 2, 1) + torch.linspace(0, drift, 1000)[:, None, None])
        assert any("has not mixed" in remark for remark in model.write(posterior)[0].remarks) == is_remarked


def test_each_chain_of_particles_is_a_filter_of_its_own():
    model = LineTranscriber("rhythm_markov", cues=None, adapt=False)
    evidence = model.observe([play(TUNE[:5])])
    posterior = model(evidence, Particles(particles=50, chains=3))
    assert posterior.trace.scores.shape == (100, 3, 1) and posterior.draws.values.shape == (300, 1, 4)
    with pytest.raises(NotImplementedError, match="does not sample"):
        _ = model(evidence).trace
    with pytest.raises(InputError, match="only a pattern model"):
        posterior.patterns()


def test_a_transcriber_and_a_loss_on_its_posterior_run_under_torch_compile(tiny):  # noqa: F811
    model, evidence = tiny

    def loss(log_values):
        posterior = model(replace(evidence, log_values=log_values))
        return (posterior.log_normaliser - posterior.log_prob(posterior.mode)).sum()

    log_values = evidence.log_values.requires_grad_()
    gradients = [
        torch.autograd.grad(each(log_values), log_values) for each in (torch.compile(loss, backend="eager"), loss)
    ]
    assert_close(*gradients)

    default = LineTranscriber(cues=None)
    evidence = default.observe([play(TUNE[:4])], meter="3/4")
    assert_close(torch.compile(default, backend="eager")(evidence).mode, default(evidence).mode)


def test_the_beam_and_the_particles_stay_on_the_device():
    model, take = LineTranscriber(NeuralRhythmModel(guide="rhythm_markov"), cues=None, adapt=False), play(TUNE[:4])
    with simulated_cuda() as device, torch.backends.cudnn.flags(enabled=False):
        results = [model.to(device).transcribe(take, each, tempo=100) for each in (Beam(2), Particles(particles=100))]
    assert [*map(values_of, results)] == [TUNE[:3]] * 2
