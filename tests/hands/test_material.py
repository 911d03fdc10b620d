"""The two-hand networks' training material: arrangements, beginners and odd metres."""

import numpy as np
import pytest
import torch

from mtlm.music.keypress import MAIN
from mtlm.music.pulse import Pulse
from mtlm.simulation.arrangement import arrange
from mtlm.simulation.novice import as_novice
from mtlm.simulation.pianist import as_transcribed, play
from mtlm.training.hands.examples import draw_example, sections_of, song_sections
from mtlm.training.hands.rewriting import ODD_PULSES, in_odd_meter
from tests.hands.pieces import ALBERTI, COMMON, accompaniment, score_of, tune

COMMON_TIME = Pulse(4, False)
TUNE = tune(2 * COMMON)
LEFT = accompaniment(2 * COMMON, ALBERTI)
(SECTION,) = sections_of([score_of(TUNE, LEFT, "4/4")])


@pytest.fixture
def rng():
    return np.random.default_rng(int(torch.randint(2**31, ())))


@pytest.mark.parametrize("style", ["easy", "hymn", "pop"])
def test_an_arrangement_keeps_the_tune_and_stays_in_its_key(style, rng):
    arranged = arrange(SECTION.passage, COMMON_TIME, 0.6, style, rng)
    upper = arranged.select(arranged.staff == 1)
    assert {(120 * q, pitch % 12) for q, _, pitch in TUNE} <= set(zip(upper.onset, upper.pitch % 12, strict=True))
    assert (arranged.staff == 2).any() and np.isin(arranged.pitch % 12, (0, 2, 4, 5, 7, 9, 11)).mean() > 0.8


def test_a_passage_of_one_note_keeps_it_through_slips_and_a_transcribers_errors(rng):
    note = SECTION.passage.select(slice(1))
    assert all(len(as_transcribed(play(note, COMMON_TIME, 0.6, rng), rng).pitch) for _ in range(200))


def test_a_beginner_plays_every_note_in_order_and_less_evenly(rng):
    played = play(SECTION.passage, COMMON_TIME, 0.6, rng)
    novice = as_novice(played, SECTION.passage, COMMON_TIME, rng)
    main = novice.kind == MAIN
    assert main.sum() == (played.kind == MAIN).sum() and (novice.release_s >= novice.onset_s).all()
    assert np.corrcoef(novice.onset_s[main], SECTION.passage.onset[novice.note[main]])[0, 1] > 0.95
    assert np.std(novice.onset_s[: len(played.kind)] - played.onset_s) > 0.002


def test_an_odd_metre_keeps_each_downbeat_on_a_bar_line(rng):
    passage, pulse, _ = in_odd_meter(SECTION.passage, COMMON_TIME, rng)
    assert pulse in ODD_PULSES and (passage.length > 0).all()
    assert set(range(0, int(passage.onset.max()), pulse.bar_ticks)) <= set(passage.onset)


def test_a_song_becomes_examples_for_two_hands(rng):
    (song,) = song_sections(score_of(TUNE, [], "4/4"), score_of([], LEFT, "4/4"))
    assert song.is_song and (song.passage.staff == 1).sum() == len(TUNE)
    examples = [draw_example(song, 64, rng, odd_meters=True) for _ in range(20)]
    assert sum(bool((example.notes.lower == 1).any()) for example in examples) > 10
