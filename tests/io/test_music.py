from dataclasses import replace

import pytest
import torch
from matplotlib import pyplot

from mtlm.music import UNPITCHED, Beats, Chord, Contour
from mtlm.music.key import estimate_key
from mtlm.music.melody import top_voice
from mtlm.music.spelling import spell
from mtlm.plot.notes import plot_notes
from tests.io.helpers import played, rows_of, score, score_rows


@pytest.mark.parametrize("fifths", range(-6, 6))
@pytest.mark.parametrize(
    ("is_minor", "scale"), [(False, [0, 2, 4, 5, 7, 9, 11, 12]), (True, [0, 2, 3, 5, 7, 8, 11, 12])]
)
def test_the_key_of_a_scale(fifths, is_minor, scale):
    tonic = (7 * fifths - 3 * is_minor) % 12
    notes = score([(n, 1, 60 + tonic + degree) for n, degree in enumerate(scale)]).notes
    assert estimate_key(notes) == (fifths, tonic, is_minor)


def test_no_notes_are_in_c_major():
    assert estimate_key(played([(0, 1, UNPITCHED)]).notes) == (0, 0, False)


@pytest.mark.parametrize(
    ("fifths", "pitches", "names"),
    [
        (0, [60, 61, 62, 63, 64], "C4 C#4 D4 D#4 E4"),
        (0, [72, 71, 70, 69, 68, 67], "C5 B4 Bb4 A4 Ab4 G4"),
        (-1, [62, 65, 69, 70, 61, 62], "D4 F4 A4 Bb4 C#4 D4"),
        (4, [61, 60, 61, 64, 68], "C#4 B#3 C#4 E4 G#4"),
        (-6, [66, 70, 71, 73], "Gb4 Bb4 Cb5 Db5"),
        (5, [68, 67, 68, 71, 75], "G#4 F##4 G#4 B4 D#5"),
    ],
)
def test_spelling(fifths, pitches, names):
    assert " ".join(map(str, spell(pitches, fifths))) == names


@pytest.mark.parametrize("fifths", range(-7, 8))
def test_a_spelling_sounds_as_its_pitch(fifths):
    pitches = torch.randint(128, (300,)).tolist()
    names = spell(pitches, fifths)
    assert [name.pitch for name in names] == pitches and all(abs(name.alter) <= 2 for name in names)


def test_the_top_voice_passes_over_chords_and_accompaniment():
    rows = [(0, 2, 72), (0, 1, 60), (1, 1, 64), (2, 2, 67), (3, 1, 74), (4, 1, UNPITCHED)]
    take = score(rows)
    assert score_rows(replace(take, notes=top_voice(take.notes))) == [(0, 2, 72), (2, 1, 67), (3, 1, 74)]


def test_the_top_voice_keeps_a_falling_legato_line():
    notes = played([(0, 0.58, 72), (0.02, 0.5, 48), (0.5, 1.05, 71), (1, 1.5, 69)]).notes
    assert rows_of(top_voice(notes)) == [(0, 0.5, 72), (0.5, 1, 71), (1, 1.5, 69)]


def test_the_piano_roll_shows_all_that_is_known():
    take = played(
        [(0, 1, 60), (1, 2, UNPITCHED)], sound=("piano", "$kick_$"), title="$5 ^ $6", chords=(Chord(0, 2, "A:min"),)
    )
    take = replace(
        take,
        notes=replace(take.notes, confidence=torch.tensor([0.25, 1.0])),
        contour=Contour(torch.tensor([0, 0.01]), torch.tensor([440.0, 0])),
        beats=Beats(torch.tensor([0.0, 1.0]), torch.tensor([1, 2])),
    )
    figure = plot_notes(take)
    figure.canvas.draw()
    ax = figure.axes[0]
    assert ax.collections[0].get_array().tolist() == [0.25, 1] and ax.lines[0].get_ydata()[0] == 69
    assert [text.get_text() for text in ax.texts] == ["Am"] and ax.get_yticklabels()[-1].get_text() == "$kick_$"
    assert plot_notes(replace(take, notes=take.notes[:0]), ax) is figure
    pyplot.close(figure)
