from dataclasses import replace
from random import Random

import pytest
import torch
from mir_eval import chord as harte

from mtlm.errors import InputError
from mtlm.io import load_model
from mtlm.music import Chord, Notes, Transcription
from mtlm.music.chords import NO_CHORD, QUALITIES, as_chart, chord_label, intervals_of
from mtlm.networks import ChordNetwork
from mtlm.networks.chords.cues import chord_cues
from mtlm.simulation.accompaniment import accompaniment
from mtlm.systems.multipitch import MultipitchTranscriber
from mtlm.training.chords import chord_example, chord_objective
from mtlm.training.loop import Schedule


@pytest.fixture(scope="module")
def network():
    return load_model("chord_network")


def blocks(chords, seconds=2.0):
    rows = [(seconds * index, pitch) for index, pitches in enumerate(chords) for pitch in pitches]
    onset_s, pitch = torch.tensor(rows, dtype=torch.float64).T
    return Notes(onset_s, onset_s + 0.95 * seconds, pitch.long())


def labels(spans):
    return [span.label for span in spans]


def number(root, quality):
    return 12 * list(QUALITIES).index(quality) + root


TWO_FIVE_ONE = blocks([(38, 53, 57, 60, 62), (43, 55, 59, 62, 65), (36, 55, 59, 60, 64)])


def test_every_label_is_harte_syntax_for_its_own_tones_in_every_key():
    for chord in range(NO_CHORD):
        for bass in intervals_of(chord):
            for fifths in (-7, -3, 0, 4, 7):
                root, present, found_bass = harte.encode(chord_label(chord, bass, fifths))
                assert (root, tuple(present.nonzero()[0]), found_bass) == (chord % 12, intervals_of(chord), bass)


@pytest.mark.parametrize(
    ("root", "quality", "fifths", "label"),
    [(10, "maj", 0, "Bb:maj"), (8, "dim", 0, "G#:dim"), (1, "min", 4, "C#:min"), (1, "maj", -4, "Db:maj")],
)
def test_roots_are_spelled_in_the_key(root, quality, fifths, label):
    assert chord_label(number(root, quality), fifths=fifths) == label


def test_a_chart_keeps_the_sevenths_that_resolve():
    def chart(*chords):
        return [chord_label(chord) for chord in as_chart([number(*chord) for chord in chords])]

    assert chart((9, "7"), (2, "7"), (7, "7"), (0, "maj7")) == ["A:7", "D:7", "G:7", "C:maj"]
    assert chart((11, "hdim7"), (4, "7"), (9, "min7")) == ["B:hdim7", "E:7", "A:min"]
    assert chart((0, "7"), (5, "7"), (0, "7"), (7, "7"), (5, "7")) == ["C:maj", "F:maj", "C:maj", "G:maj", "F:maj"]


@pytest.mark.parametrize("quality", QUALITIES)
def test_each_quality_is_named_between_two_triads(network, quality):
    pitches = [38, *(50 + interval for interval in QUALITIES[quality]), 62]
    found = labels(network.label(blocks([(36, 55, 60, 64), pitches, (43, 55, 59, 62)])))
    assert found == ["C:maj", f"D:{quality}", "G:maj"]


@pytest.mark.parametrize("tonic", [45, 52])
def test_a_seventh_at_the_top_of_a_held_chord_is_no_melody_note(network, tonic):
    stacks = [(-12, 0, 4, 7, 11), (-3, 9, 12, 16, 19), (-8, 4, 7, 11, 14), (-7, 5, 9, 12, 16)]
    found = network.label(blocks([[tonic + step for step in stack] for stack in stacks]))
    assert [label.partition(":")[2] for label in labels(found)] == ["maj7", "min7", "min7", "maj7"]


def test_inversions_are_named_by_their_bass(network):
    found = network.label(blocks([(48, 60, 64, 67), (47, 59, 62, 67), (45, 57, 60, 64), (43, 60, 64, 67)]))
    assert labels(found) == ["C:maj", "G:maj/3", "A:min", "C:maj/5"]
    assert [span.onset_s for span in found] == [0, 2, 4, 6]


def test_silence_has_no_chord_and_the_spans_leave_no_gap(network):
    found = network.label(blocks([(), (48, 60, 64, 67), (), (), (), (45, 57, 60, 64)]), end_s=15)
    assert labels(found) == ["N", "C:maj", "N", "A:min", "N"]
    assert [span.onset_s for span in found] + [15] == [0] + [span.offset_s for span in found]
    assert network.label(TWO_FIVE_ONE[:0], 3) == (Chord(0, 3, "N"),)
    assert network.label(TWO_FIVE_ONE[:0]) == ()


def test_a_piece_has_the_same_chords_in_any_batch(network):
    pieces = [accompaniment(seconds, Random(seconds)).notes for seconds in (5, 20, 11)]
    assert network.label_batch(pieces) == [network.label(notes) for notes in pieces]


def test_turning_the_chroma_turns_the_output():
    network = ChordNetwork(8)
    cues = chord_cues(TWO_FIVE_ONE, 50)[None]
    plain, turned = network(cues), network(cues.roll(5, -1))
    torch.testing.assert_close(turned.bass, plain.bass.roll(5, -1))
    by_quality = [logits.chord[..., :NO_CHORD].unflatten(-1, (-1, 12)) for logits in (plain, turned)]
    torch.testing.assert_close(by_quality[1], by_quality[0].roll(5, -1))


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, ["D:min7", "G:7", "C:maj7"]),
        ({"vocabulary": "chart"}, ["D:min", "G:7", "C:maj"]),
        ({"vocabulary": "triads"}, ["D:min", "G:maj", "C:maj"]),
        ({"chords": "chords"}, ["D:min", "G:maj", "C:maj"]),
    ],
)
def test_the_transcriber_has_each_vocabulary(settings, expected):
    assert labels(MultipitchTranscriber(**settings).transcribe(TWO_FIVE_ONE).chords) == expected


def test_an_unknown_vocabulary_or_label_is_refused():
    with pytest.raises(InputError, match="vocabulary must be one of auto, full, chart, triads"):
        MultipitchTranscriber(vocabulary="jazz")
    with pytest.raises(InputError, match="'H:maj' is not a chord label"):
        chord_example(Transcription(TWO_FIVE_ONE, chords=(Chord(0, 1, "H:maj"),)))


def test_targets_drop_the_tones_that_the_vocabulary_lacks():
    names = ["C:maj6", "D:9/3", "N", "E:min7/b7", "F:5"]
    piece = Transcription(TWO_FIVE_ONE, chords=tuple(Chord(at, at + 1, name) for at, name in enumerate(names)))
    example = chord_example(piece)
    assert example.chord[4::8].tolist() == [0, number(2, "7"), NO_CHORD, number(4, "min7"), -100]
    assert example.bass[4::8].tolist() == [0, 6, -100, 2, -100]


def test_training_lowers_the_loss():
    network = ChordNetwork(8).requires_grad_(False)
    piece = accompaniment(20, Random(0))
    objective = chord_objective(network, [piece, replace(piece, chords=piece.chords[:1])])
    batches = objective.first_batches(2)
    before = objective.mean_loss(batches)
    objective.fit(network, Schedule(20, (0.03, 0.03)))
    assert objective.mean_loss(batches) < 0.9 * before
