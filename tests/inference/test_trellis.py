import itertools
from dataclasses import replace

import pytest
import torch
from torch.nn.functional import one_hot
from torch.testing import assert_close

from mtlm import inference
from mtlm.errors import InputError
from mtlm.inference import ArcGraph, AutomatonBatch, Trellis, WeightedAutomaton, particle_filter
from mtlm.inference.automata import links, trellis_fused
from mtlm.inference.automata.trellis_step import TrellisStep
from mtlm.inference.kernels import trellis_operators
from mtlm.inference.ragged import map_tensors
from tests.devices import simulated_cuda

# One mix joins junctions 0 and 1 to states 0 to 2; junction 2 is the plain state 3. Two arcs run in parallel.
MIXED = [(0, 0, 12), (0, 2, 24), (1, 1, 6), (1, 1, 12), (2, 0, 24), (3, 1, 6), (3, 2, 12)]
# Nothing leads to state 2.
PLAIN = [(0, 1, 12), (1, 0, 18), (1, 1, 12), (2, 0, 18)]
LABELS, LENGTHS, LEVELS = [6, 12, 18, 24], [2, 3, 1, 3], 2


def weights(*shape):
    return torch.randn(*shape, dtype=torch.float64)


@pytest.fixture
def automata():
    graph = ArcGraph(MIXED, [(1, 2, 3)])
    mixed, other = (WeightedAutomaton(graph, weights(4), weights(7), (weights(1, 2, 3),)) for _ in range(2))
    plain = WeightedAutomaton(ArcGraph(PLAIN), weights(3), weights(4))
    other.log_arcs[3] = -torch.inf
    return [plain, mixed, other, plain]


@pytest.fixture
def trellis(automata):
    emit, walk, cues = weights(4, 3, 4, LEVELS), weights(4, 3, LEVELS, LEVELS), weights(4, 3, 7)
    for table, (item, length) in itertools.product((emit, walk, cues), enumerate(LENGTHS)):
        table[item, length:] = torch.nan
    return Trellis(AutomatonBatch.of(automata), emit, weights(4, LEVELS), walk, torch.tensor(LENGTHS), cues)


@pytest.fixture(params=["auto", "torch"], ids=["kernels", "tensor program"])
def arithmetic(request, monkeypatch):
    monkeypatch.setenv("MTLM_KERNELS", request.param)


def all_paths(trellis, automaton, item):
    """The log weight of every (arcs, last state, levels)."""
    arcs, steps, paths = (MIXED if automaton.log_mixes else PLAIN), LENGTHS[item], {}
    blocks = [mix[0].exp() for mix in automaton.log_mixes] + [torch.ones(1, 1)] * automaton.graph.num_plain
    silent, init, own = (
        torch.block_diag(*blocks).log().tolist(),
        automaton.log_init.tolist(),
        automaton.log_arcs.tolist(),
    )
    tables = (trellis.log_emit, trellis.log_walk, trellis.log_cues, trellis.log_start)
    emit, walk, cues, start = (table[item].tolist() for table in tables)
    for taken, last in itertools.product(itertools.product(range(len(arcs)), repeat=steps), range(len(init))):
        states = [arcs[arc][0] for arc in taken] + [last]
        route = init[states[0]] + sum(
            own[a] + cues[t][a] + silent[arcs[a][1]][states[t + 1]] for t, a in enumerate(taken)
        )
        for v in itertools.product(range(LEVELS), repeat=steps + 1) if route > -torch.inf else ():
            heard = (emit[t][LABELS.index(arcs[a][2])][v[t]] + walk[t][v[t]][v[t + 1]] for t, a in enumerate(taken))
            paths[taken, last, v] = route + start[v[0]] + sum(heard)
    return paths


def posterior(paths):
    """The probabilities of the arcs [T, 7], of the last state [4] and of the levels [T + 1, V]."""
    shares = torch.tensor(list(paths.values()), dtype=torch.float64).softmax(0)
    columns = zip(map(torch.tensor, zip(*paths, strict=True)), (7, 4, LEVELS), strict=True)
    return [torch.tensordot(shares, one_hot(column, size).double(), 1) for column, size in columns]


def key(path, *index):
    length = LENGTHS[index[-1]]
    arcs, states, levels = (part[index].tolist() for part in path[:3])
    assert set(arcs[length:] + states[length + 1 :] + levels[length + 1 :]) <= {-1}
    return tuple(arcs[:length]), states[length], tuple(levels[: length + 1])


def test_exact_inference_agrees_with_enumeration(trellis, automata, arithmetic, monkeypatch):
    monkeypatch.setattr(links, "_CPU_TILE", 16)
    total, best, marginals = trellis.log_likelihood(), trellis.viterbi(), trellis.marginals()
    for item, automaton in enumerate(automata):
        paths, length = all_paths(trellis, automaton, item), LENGTHS[item]
        scores = torch.tensor(list(paths.values()), dtype=torch.float64)
        assert_close(total[item], scores.logsumexp(0))
        assert key(best, item) == max(paths, key=paths.get)
        assert_close(best.log_prob[item], scores.max())
        emitted = (automaton.graph.values[automaton.graph.symbol, None] == torch.tensor(LABELS)).double()
        assert_close(marginals[item, :length], posterior(paths)[0][:, : len(emitted)] @ emitted)
        assert not marginals[item, length:].any()


def test_a_trellis_is_a_transition_for_the_chain_functions(trellis):
    best, (path, score) = trellis.viterbi(), inference.viterbi(*TrellisStep(trellis).chain())
    assert_close(path, (best.states * LEVELS + best.levels).clamp_min(-1))
    assert_close(score, best.log_prob)


def test_gradients_agree_with_finite_differences(trellis, arithmetic):
    def log_likelihood(log_init, log_arcs, log_steps, log_emit, log_start, log_walk, log_cues):
        automata = AutomatonBatch(trellis.automata.wiring, log_init, log_arcs, log_steps)
        return Trellis(automata, log_emit, log_start, log_walk, trellis.lengths, log_cues).log_likelihood()

    tables = []
    map_tensors(lambda table: tables.append(table) if table.is_floating_point() else None, trellis)
    assert torch.autograd.gradcheck(log_likelihood, [table.requires_grad_() for table in tables], fast_mode=True)


def check_draws(trellis, automata, drawn):
    for item, automaton in enumerate(automata):
        paths, length = all_paths(trellis, automaton, item), LENGTHS[item]
        columns = drawn.arcs[:, item, :length], drawn.states[:, item, length], drawn.levels[:, item, : length + 1]
        for column, expected in zip(columns, posterior(paths), strict=True):
            assert_close(one_hot(column, expected.shape[-1]).double().mean(0), expected, atol=0.05, rtol=0)
        assert [paths[key(drawn, n, item)] for n in range(20)] == pytest.approx(drawn.log_prob[:20, item].tolist())


def test_draws_follow_the_posterior(trellis, automata, arithmetic):
    drawn, total = trellis.filter_and_sample(3000)
    check_draws(trellis, automata, drawn)
    assert_close(total, trellis.log_likelihood())


def test_the_particle_filter_follows_the_posterior(trellis, automata):
    runs = 500
    many = map_tensors(lambda table: torch.cat([table] * runs), trellis)
    drawn, total = particle_filter(replace(many, automata=AutomatonBatch.of(automata * runs)), 150, samples=4)
    check_draws(trellis, automata, map_tensors(lambda part: part.reshape(4 * runs, 4, *part.shape[2:]), drawn))
    assert_close(total.view(runs, 4).exp().mean(0), trellis.log_likelihood().exp(), atol=0, rtol=0.03)


def overtaking(leads):
    """Two loops. The first gains 10 nats at each of `lead` steps, and then loses twice as much."""
    loops = WeightedAutomaton(ArcGraph([(0, 0, 1), (1, 1, 2)]), torch.zeros(2), torch.zeros(2))
    log_emit = torch.zeros(len(leads), 3 * max(leads), 2)
    for row, lead in zip(log_emit, leads, strict=True):
        row[:lead, 1], row[lead : 3 * lead, 0] = -10, -10
    return Trellis.plain(AutomatonBatch.of([loops] * len(leads)), log_emit, 3 * torch.tensor(leads))


@pytest.mark.parametrize(("lead", "proven"), [(3, [True, True]), (12, [False, True]), (80, [False, False])])
def test_a_path_that_was_far_behind_is_not_lost(lead, proven):
    trellis = overtaking([lead, 2])
    for dtype, expected in zip((torch.float32, torch.float64), proven, strict=True):
        arguments = trellis_fused._arguments(trellis, dtype)
        exact, rough = (trellis_operators.forward(*arguments, False, proof, False)[0] for proof in (True, False))
        assert exact.isfinite().tolist() == [expected, True]
        assert (abs(rough[0] + 10 * lead) < 0.01) == expected
    assert_close(trellis.log_likelihood(), torch.tensor([-10.0 * lead, -20]))
    assert (trellis.filter_and_sample(3)[0].arcs[:, 0] == 1).all()
    with torch.inference_mode():
        marginals = overtaking([lead, 2]).marginals()
    assert_close(marginals[..., 1], trellis.active.float(), atol=1e-4, rtol=0)


def test_impossible_and_empty_sequences(automata):
    batch = AutomatonBatch.of(automata[:1] * 3)
    trellis = Trellis.spelling(batch, torch.tensor([[12, 18], [12, 7], [0, 0]]), torch.tensor([2, 2, 0]))
    log_emit = trellis.log_emit.requires_grad_()
    possible, impossible, empty = trellis.log_likelihood()
    assert possible.isfinite() and impossible == -torch.inf
    assert_close(empty, automata[0].log_init.logsumexp(0))
    (gradient,) = torch.autograd.grad(possible + impossible, log_emit)
    assert gradient.sum((1, 2, 3)).tolist() == pytest.approx([2, 0, 0])
    with pytest.raises(inference.ImpossibleSequenceError, match="frame 2 of sequence 1"):
        trellis.viterbi()


def test_tables_that_do_not_fit_are_refused(trellis):
    for change, message in [
        ({"log_emit": trellis.log_emit[:, :, 1:]}, r"log_emit must have shape \[4, 3, 4, 2\]"),
        ({"log_walk": trellis.log_walk[:, 1:]}, "log_walk must have shape"),
        ({"log_cues": trellis.log_cues[..., 1:]}, "log_cues must have shape"),
        ({"lengths": trellis.lengths + 1}, "lengths must be from 0 to 3"),
    ]:
        with pytest.raises(InputError, match=message):
            replace(trellis, **change).viterbi()


def test_every_predecessor_is_a_state_of_its_own_sequence(trellis):
    """Also those that fill in for a state that nothing leads to, where the way back of an impossible path may pass."""
    step = TrellisStep(trellis)
    sources, _ = step.predecessors(torch.arange(step.num_states)[:, None].expand(-1, len(LENGTHS)), 0)
    assert sources.min() >= 0 and sources.max() < step.num_states


def test_no_step_reads_from_the_device(automata):
    log_emit, lengths = weights(4, 12, 4), torch.tensor([12, 7, 9, 1])
    expected = Trellis.plain(AutomatonBatch.of(automata), log_emit, lengths)
    expected = expected.viterbi().arcs, expected.marginals()
    with simulated_cuda() as device:
        automata, log_emit, lengths = map_tensors(lambda table: table.to(device), (automata, log_emit, lengths))
        trellis = Trellis.plain(AutomatonBatch.of(automata), log_emit, lengths)
        found = trellis.viterbi().arcs, trellis.marginals()
        assert trellis.filter_and_sample(2)[0].arcs.device == particle_filter(trellis, 5)[0].arcs.device == device
    assert_close(found, expected)


def test_a_likely_path_is_the_best_one_under_a_high_power(trellis, arithmetic):
    sharp = replace(map_tensors(lambda table: 40 * table, trellis), lengths=trellis.lengths)
    assert_close(sharp.likely_path(), sharp.viterbi())


def test_totals_under_other_automata(trellis, automata, arithmetic):
    trellis = replace(trellis, log_cues=None)
    others = [trellis.automata, AutomatonBatch.of(automata[::-1])]
    assert_close(
        trellis.rough_totals(others), torch.stack([replace(trellis, automata=each).log_likelihood() for each in others])
    )


@pytest.mark.parametrize("lengths", [[1, 2, 3, 3], [3, 2, 1, 1], [1, 3, 1, 2]])
def test_sequences_that_have_ended_are_left_out_and_change_nothing(trellis, lengths):
    trellis = replace(map_tensors(lambda table: table.where(table == table, 0), trellis), lengths=torch.tensor(lengths))
    arguments = TrellisStep(trellis).chain()
    assert_close(trellis.log_likelihood(), inference.log_likelihood(*arguments))
    assert_close(trellis.viterbi().log_prob, inference.viterbi(*arguments).log_prob)
    assert_close(trellis.marginals().sum((1, 2)), trellis.lengths.double())
