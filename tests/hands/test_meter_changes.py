"""Changes of metre within a free take."""

import pytest

from mtlm.io.bars import bars_of
from mtlm.music import Meter
from mtlm.systems.hands import TwoHandTranscriber
from tests.hands.pieces import ALBERTI, COMMON, OOM_PAH, TRIPLE, accompaniment, found, perform, tune

MARCH = [(0, 1, 0), *((beat, 1, step) for beat in (1, 2, 3) for step in (9, 11))]


@pytest.fixture(scope="module")
def model():
    return TwoHandTranscriber()


def in_series(*sections):
    """The performance of (bars, figure) after (bars, figure), and that of its basses, which start the bars."""
    rows = []
    start = 0
    for bars, figure in sections:
        rows += accompaniment(bars, figure, start=start) + tune(bars, start=start)
        start += sum(map(sum, bars))
    played = perform(rows, tempo=112)
    return played, played[played.pitch < 54].sorted()


@pytest.mark.parametrize("order", [1, -1])
def test_each_section_gets_its_metre_and_its_bar_lines(model, order):
    played, basses = in_series(*[(COMMON, MARCH), (TRIPLE, OOM_PAH)][::order])
    result = model.transcribe(played)
    lines_q = [bar.start_q for bar in bars_of(result)]
    assert found(result, basses).score_onset_q.tolist() == lines_q
    ((change_q, later),) = result.meter_changes
    assert change_q == lines_q[8] and (result.meter, later)[::order][1].numerator == 3


def test_what_the_user_says_overrules_a_change_that_was_found(model):
    played, basses = in_series((COMMON, MARCH), (TRIPLE, OOM_PAH))
    assert not model.transcribe(played, meter="4/4").meter_changes
    result = model.transcribe(played, meter_from={float(basses.onset_s[4]): "2/4"})
    assert [meter for _, meter in result.meter_changes][-1] == Meter(2, 4)


def test_triplets_are_no_change_of_metre(model):
    triplets = [(n / 3, 1 / 3, (0, 9, 11)[n % 3] if n else 0) for n in range(9)]
    played, _ = in_series((TRIPLE, OOM_PAH), (TRIPLE, triplets))
    assert not model.transcribe(played).meter_changes


def before_allegro(bars, figure, tempo):
    """A take that opens with `bars` at `tempo`, and goes on in running 16ths at 132."""
    opening = accompaniment(bars, figure) + tune(bars)
    start = sum(map(sum, bars))
    quick = [[0.25] * 16] * 24
    rows = opening + accompaniment(quick, ALBERTI, start=start) + tune(quick, start=start)
    return perform(rows, tempo=132, warp=lambda q: q + (132 / tempo - 1) * q.clip(max=start))


def test_a_slow_introduction_gets_its_own_values_and_tempo(model):
    played = before_allegro([[1, 0.75, 0.25, 1, 0.5, 0.25, 0.25], [1.5, 0.25, 0.25, 0.5, 0.5, 1]] * 4, ALBERTI, 44)
    (_, slow), (start_q, quick) = model.transcribe(played).tempo_marks
    assert slow == pytest.approx(44, rel=0.1) and quick == pytest.approx(132, rel=0.1) and start_q == 32


def test_long_notes_in_tempo_are_no_slow_section(model):
    result = model.transcribe(before_allegro(3 * COMMON, MARCH, 132))
    assert not result.tempo_marks and not result.meter_changes
