import itertools
import math

import pytest
import torch

from mtlm.cli import main
from mtlm.datasets.chords import LabelledChords
from mtlm.io import load_model
from mtlm.language.chords import ChordLabeller
from mtlm.language.chords.frames import attack_frames
from mtlm.metrics.chords import majmin
from mtlm.music import Chord
from tests.chords.songs import labels, notes_of, song


@pytest.fixture
def labeller():
    return load_model("chords", ChordLabeller)


@pytest.mark.parametrize("switch", ["keys", "bass", "cues", None])
def test_plain_songs_are_right_in_every_key_and_at_any_usual_tempo(labeller, switch):
    if switch:
        setattr(labeller, switch, False)
    for shift, length_s in zip(range(12), itertools.cycle((1.0, 2.0, 4.0))):
        notes, truth = song(shift=shift, length_s=length_s)
        assert majmin(labeller.label(notes), truth) > 0.999


def test_quick_block_chords_are_each_named(labeller):
    voicings = [(48, 60, 64, 67), (41, 60, 65, 69), (43, 59, 62, 67), (45, 60, 64, 69), (40, 59, 64, 68)]
    notes = notes_of([(0.5 * i, 0.5 * i + 0.45, pitch) for i, chord in enumerate(voicings) for pitch in chord])
    assert labels(labeller.label(notes)) == ["C:maj", "F:maj", "G:maj", "A:min", "E:maj"]


def test_silence_is_n_but_a_short_rest_is_not(labeller):
    notes = notes_of([(start, start + 1, pitch) for start in (1, 2.5, 9) for pitch in (45, 60, 64)])
    expected = [(0, 1, "N"), (1, 3.5, "A:min"), (3.5, 9, "N"), (9, 10, "A:min"), (10, 12, "N")]
    assert labeller.label(notes, end_s=12) == tuple(expected)
    assert labeller.label(notes_of([]), end_s=3) == ((0, 3, "N"),)
    assert labeller.label(notes_of([(0, 1, -1)])) == ()


def test_the_key_settles_a_chord_without_a_third(labeller):
    context = [note[:3] for note in song([0, 5, 7, 0])[0]]
    for root, expected in ((40, "E:min"), (41, "F:maj")):
        fifth = [(6.4, 8.4, root + interval) for interval in (0, 7, 12)]
        assert labeller.label(notes_of(context + fifth))[-1].label == expected


def test_spans_cover_any_notes_without_gaps(labeller):
    for count in (1, 2, 5, 200):
        onset = (torch.rand(count) * 20).round(decimals=1)
        rows = torch.stack([onset, onset + torch.randint(3, (count,)), torch.randint(128, (count,))], 1)
        spans = labeller.label(notes_of(rows.tolist()), end_s=25.0)
        assert (spans[0].onset_s, spans[-1].offset_s) == (0, 25)
        assert all(a.offset_s == b.onset_s > a.onset_s and a.label != b.label for a, b in itertools.pairwise(spans))


def test_a_batch_is_labelled_as_its_pieces_are_alone(labeller):
    pieces = [song(shift=3)[0], notes_of([]), notes_of([(0, 1, -1), (2, 3, 60)]), song([14, 7], length_s=0.7)[0]]
    for count in (5, 200):
        onset = (torch.rand(count) * 20).round(decimals=1)
        rows = torch.stack([onset, onset + torch.randint(3, (count,)), torch.randint(30, 90, (count,))], 1)
        pieces.append(notes_of(rows.tolist()))
    ends = [None, 2.0, 4.0, None, 25.0, 10.0]
    for model in (labeller, load_model("chord_hmm_supervised")):
        alone = [model.label(notes, end) for notes, end in zip(pieces, ends, strict=True)]
        assert model.label_batch(pieces, ends) == alone
        assert model.label_batch(pieces[::-1], ends[::-1]) == alone[::-1]
    torch.testing.assert_close(labeller.log_prob(pieces), torch.stack([labeller.log_prob(notes) for notes in pieces]))


def test_frames_join_a_spread_chord_and_find_its_bass():
    frames = attack_frames([notes_of([(0, 2, 48), (0.03, 1, 64), (0.06, 1.1, 67), (1, 2, 69)])], torch.zeros(()))
    assert frames.start_s.tolist() == [[0, 1]]
    assert [row.nonzero().flatten().tolist() for row in frames.present[0]] == [[0, 4, 7], [0, 9]]
    assert frames.bass.nonzero().tolist() == [[0, 0, 0]]


def test_the_frames_of_one_attack_sum_to_one_and_samples_have_a_probability(labeller):
    frames = labeller.sample(1, 2**12)
    every = ((torch.arange(2**12)[:, None, None] >> torch.arange(12)) & 1).float()
    basses = [frames._replace(present=every, bass=bass.expand_as(every)) for bass in torch.eye(12)]
    labeller.keys = False
    assert float(torch.cat([labeller.log_prob(each) for each in basses]).logsumexp(0)) == pytest.approx(0, abs=1e-4)
    drawn = labeller.sample(30, 20)
    shuffled = [drawn._replace(**{name: getattr(drawn, name).roll(1, -1)}) for name in ("present", "bass")]
    assert all(labeller.log_prob(drawn).sum() > labeller.log_prob(each).sum() + 50 for each in shuffled)


def test_gradients_reach_every_table(labeller):
    labeller.requires_grad_()
    (labeller.log_prob(song()[0]) + labeller.log_prob(labeller.sample(8))).backward()
    assert all(table.grad.isfinite().all() and table.grad.any() for table in labeller.parameters())
    assert labels(labeller.label(song()[0])) == labels(song()[1])


def test_majmin_weighs_by_time_and_skips_other_chords():
    reference = [Chord(0, 1, "N"), Chord(1, 3, "Db:7/3"), Chord(3, 9, "C:sus4"), Chord(9, 10, "A:min")]
    assert majmin([Chord(1, 2.5, "C#:maj"), Chord(2.5, 20, "A:maj")], reference) == pytest.approx(2.5 / 4)
    assert majmin([], reference) == pytest.approx(1 / 4)
    assert math.isnan(majmin(reference, reference[2:3]))


@pytest.mark.parametrize("kind", ["labeller", "hmm"])
def test_the_training_command_learns_a_folder(folder, kind):
    output = folder / "model.safetensors"
    assert main(["train", "chords", str(folder), "--model", kind, "-o", str(output)]) == 0
    notes, truth = song(shift=2)
    assert majmin(load_model(output).label(notes), truth) > 0.9


def test_training_names_a_missing_label_file(folder, capsys):
    (folder / "song 4.lab").unlink()
    assert main(["train", "chords", str(folder), "-o", str(folder / "model.safetensors")]) == 2
    assert "song 4.lab" in capsys.readouterr().err


def test_real_arrangements_reach_85_percent(labeller, real_data):
    corpus = LabelledChords(real_data("chords"))
    references = [corpus.load(name).reference for name in corpus.names()]
    assert sum(majmin(labeller.label(r.notes), r.chords) for r in references) / len(references) > 0.85
