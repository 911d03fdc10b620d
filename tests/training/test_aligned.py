"""Training targets that are read off a performance and its aligned score."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from mtlm import InputError
from mtlm.music import Meter, Notes, Transcription
from mtlm.music.keypress import MAIN, SLIP
from mtlm.music.pulse import TICKS, VALUES, Pulse
from mtlm.systems.keyboard.takes import Hints, read_take
from mtlm.training.hands.aligned import aligned_sections, draw_real_example
from mtlm.training.hands.targets import UNKNOWN

PERIOD_S = 0.6
ONSET_Q = torch.cat([torch.arange(48) / 3, torch.arange(16.0)]).double()
"""Triplets over quarter notes."""
STAFF = torch.tensor([1] * 48 + [2] * 16)


def performance(meter_changes=()):
    """The score with its times as a table writes them, and a take that also has a wrong note."""
    onset_s = 2 + PERIOD_S * ONSET_Q
    pitch = torch.where(STAFF == 1, 72, 48) + torch.arange(64) % 5
    length_q = torch.where(STAFF == 1, 0.3333, 1.0).double()
    notes = Notes(onset_s, onset_s + 0.15, pitch, ONSET_Q.round(decimals=4), length_q, staff=STAFF).sorted()
    wrong_s = torch.tensor([2.1 + PERIOD_S], dtype=torch.float64)
    played = Notes(
        torch.cat([onset_s, wrong_s]), torch.cat([onset_s, wrong_s]) + 0.15, torch.cat([pitch, pitch[:1] + 20])
    )
    return Transcription(notes, Meter(4, 4), meter_changes), read_take(played.sorted(), Hints(), None)


def test_each_press_finds_its_note_and_its_tempo():
    (section,) = aligned_sections(*performance())
    played = section.played
    assert (played.kind == SLIP).sum() == 1 and played.pitch[played.kind == SLIP] == 92
    main = played.kind == MAIN
    assert (section.passage.pitch[played.note] == played.pitch)[main].all()
    np.testing.assert_allclose(
        2 + PERIOD_S * section.passage.onset[played.note[main]] / TICKS, played.onset_s[main], 1e-6
    )
    np.testing.assert_allclose(played.period_s, PERIOD_S, 1e-6)


def test_an_excerpt_has_the_scores_targets_and_none_that_the_alignment_lacks():
    (section,) = aligned_sections(*performance())
    example = draw_real_example(section, 100, np.random.default_rng(int(torch.randint(1000, ()))))
    known = example.strikes.place != UNKNOWN
    assert known.sum() == 48 and len(known) == 49
    assert [Pulse(4, False).places[place] for place in example.strikes.place[known]] == [
        40 * n % 480 for n in range(48)
    ]
    assert {VALUES[value] for value in example.strikes.value[known][1:]} == {40}

    written = example.notes.kind == MAIN
    assert (example.notes.lower[written] == (example.presses.pitch[written] < 62)).all()
    assert example.notes.lower[~written].tolist() == example.notes.kind[~written].tolist() == [UNKNOWN]
    assert (example.notes.marks == UNKNOWN).all()


def test_a_section_counts_from_its_own_bar_line():
    (section,) = aligned_sections(*performance(((1.0, Meter(3, 4)),)))
    assert section.passage.onset[0] == 0 and section.played.onset_s[0] == pytest.approx(2 + PERIOD_S)


def test_a_reference_of_another_performance_is_refused():
    score, take = performance()
    with pytest.raises(InputError, match="not in the performance"):
        aligned_sections(replace(score, notes=score.notes.shifted(0.09)), take)
