import random
from dataclasses import replace
from itertools import combinations

import pytest
import torch

from mtlm.music.voices import assign_voices
from tests.io.helpers import played, score


@pytest.mark.parametrize(
    ("rows", "voices"),
    [
        ([(0, 1, 40), (1, 1, 80), (3, 1, 40), (3, 1, 80)], [1, 1, 1, 1]),
        ([(0, 4, 48), (1, 1, 60), (2, 2, 64)], [2, 1, 1]),
        ([(0, 1, 60), (1, 1, 62), (2, 1, 64), (1.5, 1.5, 72)], [2, 2, 2, 1]),
        ([(0, 2, 72), (0, 1, 60), (1, 1, 62), (2, 1, 74), (2, 1, 64), (3, 2, 76), (3, 1, 65)], [1, 2, 2, 1, 2, 1, 2]),
        ([(0, 3, 60), (0, 2, 64), (0, 1, 67)], [3, 2, 1]),
        ([(0, 2, 72), (0, 0, 59), (0, 1, 60), (5, 0, 60)], [1, 2, 2, 1]),
    ],
    ids=["one line", "held bass", "entry above", "two lines meet", "three", "grace notes"],
)
def test_lines_keep_their_voices_and_the_higher_comes_first(rows, voices):
    assert assign_voices(score(rows).notes).voice.tolist() == voices


def test_a_line_alone_returns_to_the_first_voice():
    rows = [(0, 2, 72), *((n, 1, 60) for n in range(20))]
    assert assign_voices(score(rows).notes).voice.tolist() == [1, 2, 2] + [1] * 18


def test_a_fifth_voice_cuts_the_oldest_note():
    notes = assign_voices(score([(n, 8 - n, 50 + 5 * n) for n in range(5)]).notes)
    assert notes.score_duration_q.tolist() == [4, 7, 6, 5, 4]


@pytest.mark.parametrize("seed", range(10))
def test_no_voice_overlaps_itself_and_lengths_stay_where_four_voices_do(seed):
    rng = random.Random(seed)
    rows = [(rng.randrange(12 + 20 * seed) / 3, rng.randrange(7) / 3, rng.randrange(40, 80)) for _ in range(60)]
    given = replace(score(rows).notes, staff=torch.tensor([rng.randint(1, 2) for _ in rows]))
    notes = assign_voices(given)
    assert torch.equal(notes.score_onset_q, given.score_onset_q) and set(notes.voice.tolist()) <= {1, 2, 3, 4}
    spans = [(n.staff, round(3 * n.score_onset_q), round(3 * (n.score_onset_q + n.score_duration_q))) for n in notes]
    for (a, one), (b, other) in combinations(zip(spans, notes.voice.tolist(), strict=True), 2):
        assert (a[0], one) != (b[0], other) or a == b or min(a[2], b[2]) <= max(a[1], b[1])
    for row in (notes.score_duration_q != given.score_duration_q).nonzero().flatten().tolist():
        staff, start, stop = spans[row]
        assert stop > start
        on_staff = [(span, voice) for span, voice in zip(spans, notes.voice.tolist(), strict=True) if span[0] == staff]
        assert any(len({voice for span, voice in on_staff if span[1] <= at < span[2]}) == 4 for at in (start, stop))


def test_no_notes_have_no_voices_and_played_notes_are_refused():
    assert len(assign_voices(score([(0, 1, 60)]).notes[:0]).voice) == 0
    with pytest.raises(ValueError, match="score_onset_q"):
        assign_voices(played([(0, 1, 60)]).notes)
