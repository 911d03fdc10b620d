"""Takes that are no plain piano music: ensembles, other instruments, glissandi, tremolos, clusters and baked pedal."""

from collections import Counter
from dataclasses import replace

import mido
import numpy as np
import pytest
import torch

from mtlm import InputError
from mtlm.music import UNPITCHED, Mark, Notes, Transcription
from mtlm.systems.hands.parts import cut_at_silence
from mtlm.systems.keyboard.reduction import completed
from mtlm.systems.keyboard.sweeps import without_sweeps
from mtlm.systems.keyboard.takes import Hints, read_take
from tests.hands.pieces import (
    COMMON,
    TRIPLE,
    accompaniment,
    at_120,
    found,
    in_scale,
    joined,
    onsets,
    perform,
    rounded,
    rows_of,
    save,
    tune,
)
from tests.io.helpers import check_notation

QUARTERS = [(n, 1, step) for n, step in enumerate((0, 4, 2, 4))]
BAND = {
    ("Flute", 73): tune(COMMON, 79),
    ("Clarinet", 71): accompaniment(COMMON, [(0, 2, 4), (2, 1, 2)], 60),
    ("Keys", 0): accompaniment(COMMON, [(0, 4, -7), *((at, 2, step) for at in (0, 2) for step in (7, 9, 11))], 55),
    ("Kit", None): [(n / 2, 0.2, key) for n in range(64) for key in (42, *{0: [36], 2: [38]}.get(n % 4, []))],
}


def save_band(path, tracks, **options):
    """The rows of `BAND`'s tracks, under their names and programs. The kit is on the drum channel."""
    file = mido.MidiFile(save(path, *tracks, **options))
    for channel, (track, (name, program)) in enumerate(zip(file.tracks[1:], BAND, strict=True)):
        for message in track[:-1]:
            message.channel = 9 if program is None else channel
        track[:0] = [mido.MetaMessage("track_name", name=name)]
        track[:0] = [] if program is None else [mido.Message("program_change", channel=channel, program=program)]
    file.save(path)
    return path


def presses(onset_s, held_s, pitch):
    onset_s = torch.as_tensor(onset_s, dtype=torch.float64)
    return Notes(onset_s, onset_s + held_s, torch.as_tensor(pitch), velocity=torch.full((len(onset_s),), 70))


@pytest.mark.parametrize("is_played", [False, True])
def test_a_band_s_parts_share_their_bars_and_keep_their_programs(model, tmp_path, is_played):
    if is_played:
        tracks = [at_120(perform(rows, seed=seed, held=0.9)) for seed, rows in enumerate(BAND.values())]
        result = model.transcribe(save_band(tmp_path / "a.mid", tracks), tempo=100)
    else:
        result = model.transcribe(save_band(tmp_path / "a.mid", BAND.values(), tempo=100, marks=[(0, "4/4")]))

    *pitched, hits = (result.notes[result.notes.part == part] for part in range(4))
    *wanted, kit = BAND.values()
    assert [sorted(rows_of(notes)) for notes in pitched] == [sorted(rounded(rows)) for rows in wanted]
    assert sorted(rows_of(hits)) == [(q, 0.5, UNPITCHED) for q, _, _ in kit]

    root = check_notation(result.save(tmp_path / "b.musicxml"))
    assert [name.text for name in root.iter("part-name")] == [name for name, _ in BAND]
    clefs = [[sign.text for sign in part.iter("sign")] for part in root.iter("part")]
    assert clefs == [["G"], ["G"], ["G", "F"], ["percussion"]]

    saved = list(mido.MidiFile(result.save(tmp_path / "b.mid")))
    assert [message.program for message in saved if message.type == "program_change"] == [73, 71, 0, 0]
    drums = Counter(message.note for message in saved if message.type == "note_on" and message.channel == 9)
    assert drums == Counter(key for _, _, key in kit)


def test_a_guitar_has_one_staff_with_its_bass_as_a_voice(model, tmp_path):
    upper, lower = tune(COMMON, 67), accompaniment(COMMON, QUARTERS, 43)
    path = save(tmp_path / "a.mid", upper, lower, tempo=90, marks=[(0, "4/4")])
    result = model.transcribe(path, instrument="guitar")
    assert sorted(rows_of(result.notes[result.notes.voice == 2])) == sorted(rounded(lower))
    root = check_notation(result.save(tmp_path / "a.musicxml"))
    assert [root.findtext(f".//{tag}") for tag in ("part-name", "staves", "clef-octave-change")] == [
        "Guitar",
        "1",
        "-1",
    ]
    assert not result.remarks

    (remark,) = model.transcribe(path, instrument="violin").remarks
    assert remark.startswith(f"{sum(pitch < 55 for _, _, pitch in lower)} of {len(upper + lower)} notes lie outside")
    with pytest.raises(InputError, match=r"a\.mid: there is no instrument 'gutar'; choose from guitar"):
        model.transcribe(path, instrument="gutar")


def test_a_file_s_own_tempos_outlast_its_count_in(model, tmp_path):
    hands = tune(COMMON, start=8), accompaniment(COMMON, QUARTERS, start=8)
    file = mido.MidiFile(save(tmp_path / "a.mid", *hands, tempo=60, marks=[(0, "4/4")]))
    file.tracks[0].insert(2, mido.MetaMessage("set_tempo", tempo=500_000, time=24 * 480))
    file.save(tmp_path / "a.mid")
    root = check_notation(model.transcribe(tmp_path / "a.mid").save(tmp_path / "a.musicxml"))
    marks = {bar.get("number"): sound.get("tempo") for bar in root.iter("measure") for sound in bar.iter("sound")}
    assert marks == {"1": "60.00", "5": "120.00"}


@pytest.mark.parametrize("kind", ["glissando", "tremolo"])
def test_a_sweep_is_written_as_a_sign_and_moves_no_note(model, kind):
    rows = [row for row in tune(COMMON) if row[0] != 12] + accompaniment(COMMON, QUARTERS)
    played = perform(rows)
    start_s, stop_s = perform([(12, 1, 0), (15 if kind == "glissando" else 16, 1, 0)]).onset_s.tolist()
    if kind == "glissando":
        start_s = (start_s + 2 * stop_s) / 3
        sweep = presses(np.linspace(start_s, stop_s, 15), 0.05, [in_scale(72, step) for step in range(15)])
        signs = [(14, 1, 72, Mark.GLISSANDO), (15, 96, Mark.GLISSANDO_END)]
    else:
        sweep = presses(np.linspace(start_s, stop_s, 31)[:-1], 0.06, [79, 91] * 15)
        signs = [(12, 4, 79, Mark.TREMOLO), (12, 91, Mark.TREMOLO | Mark.ALTERNATE)]

    result = model.transcribe(joined(played, sweep), meter="4/4", tempo=100)
    assert onsets(rows_of(found(result, played))) == onsets(rows) and len(result.notes) == len(rows) + 2
    first, last = result.notes[result.notes.marks >= Mark.GLISSANDO]
    assert (first.score_onset_q, first.score_duration_q, first.pitch, first.marks) == signs[0]
    assert (last.score_onset_q, last.pitch, last.marks) == signs[1]


@pytest.mark.parametrize(
    ("step_s", "held_s", "pitch", "others_s", "kept"),
    [
        (0.04, 0.04, [61, 63, 66, 68, 70, 73, 75, 78], 0.5, 2),
        (0.07, 0.07, [60, 62, 64, 65, 67, 69, 71, 72], 0.5, 8),
        (0.025, 0.6, [60, 62, 64, 65, 67, 69, 71, 72], 0.5, 8),
        (0.08, 0.05, [60] * 10, 0.5, 1),
        (0.08, 0.05, [60, 62] * 5, 0.5, 10),
        (0.08, 0.05, [48, 60] * 5, 0.08, 10),
    ],
    ids=["black keys", "fingered scale", "rolled cluster", "repeated note", "trill", "16ths among 16ths"],
)
def test_what_is_a_sweep(step_s, held_s, pitch, others_s, kept):
    others = presses(2 + others_s * np.arange(12), others_s, 84 + np.arange(12))
    _, is_note = without_sweeps(joined(presses(step_s * np.arange(len(pitch)), held_s, pitch), others))
    assert (is_note[:-12].sum(), is_note[-12:].all()) == (kept, True)


@pytest.mark.parametrize(("size", "spread_s", "held_s"), [(24, 0.1, 0.4), (40, 0.05, 0.1), (8, 0.05, 0.08)])
def test_a_cluster_is_one_chord(model, size, spread_s, held_s):
    rng = np.random.default_rng(0)
    times_s = [0.6 * n + rng.uniform(0, spread_s, size) for n in range(8)]
    played = joined(*(presses(onset_s, held_s, rng.integers(30, 60) + np.arange(size)) for onset_s in times_s))
    notes = model.transcribe(played).notes
    assert sorted(notes.onset_s.tolist()) == sorted(played.onset_s.tolist()) and (notes.score_duration_q > 0).all()
    assert notes.score_onset_q.unique(return_counts=True)[1].tolist() == [size] * 8


def test_presses_that_no_sign_stands_for_are_counted():
    def remarks(pitch):
        played = presses([0, 0.1, 0.2, 0.3, 1], 0.1, pitch)
        times = torch.tensor([0.0, 1], dtype=torch.float64)
        written = Notes(times, times + 0.5, played.pitch[[0, 4]], times, times + 1, marks=torch.tensor([Mark.TRILL, 0]))
        return completed(Transcription(written), Transcription(played), None).remarks

    assert remarks([60, 62, 60, 62, 67]) == ()
    assert remarks([60, 62, 64, 56, 67])[0].startswith("3 played notes are left out")


def test_a_mordent_s_side_is_heard(model):
    rows = tune(COMMON) + accompaniment(COMMON, QUARTERS)
    played = perform(rows, 80)
    sides = {rows.index(next(row for row in rows if row[0] == q)): step for q, step in ((4, 1), (20, -2))}
    turns = [
        presses(played[row].onset_s + np.array([0, 0.07]), 0.06, [played[row].pitch, played[row].pitch + step])
        for row, step in sides.items()
    ]
    delay_s = 0.14 * torch.isin(torch.arange(len(rows)), torch.tensor(list(sides)))
    notes = model.transcribe(joined(replace(played, onset_s=played.onset_s + delay_s), *turns), meter="4/4").notes
    assert notes.marks[notes.marks > 0].tolist() == [Mark.UPPER_MORDENT, Mark.MORDENT]


@pytest.mark.parametrize("count", [2, 3, 4])
def test_notes_that_a_file_prolongs_to_the_pedal_s_lift_are_cut_whatever_their_number(tmp_path, count):
    def held_s(rows):
        pedal = [event for bar in range(6) for event in ((count * bar + 0.1, 1), (count * bar + count - 0.05, 0))]
        take = read_take(save(tmp_path / "a.mid", rows, pedal=pedal), Hints(), None, grid=False)
        return (take.presses.release_s - take.presses.onset_s).max()

    rows = [(q, count - q % count - 0.05, 48 + 7 * (q % count)) for q in range(6 * count)]
    assert held_s(rows) == pytest.approx(0.5)
    # Under the fingers, one note is held while the others come up under the pedal.
    assert held_s([(q, 0.5 if q % count else d, p) for q, d, p in rows]) == pytest.approx(count / 2 - 0.025)


def test_a_pedalled_waltz_has_quarters(model, tmp_path):
    rows = accompaniment(TRIPLE, [(0, 1, 0), (1, 1, 4), (2, 1, 9)], 57)
    held = at_120(perform([(q, 2.95 - q % 3, p) for q, _, p in rows], 120, held=1))
    lifts = [q + d for q, d, _ in held[::3]]
    held = [(q, lifts[index // 3] - q, p) for index, (q, _, p) in enumerate(held)]
    pedal = [event for q, d, _ in held[::3] for event in ((q + 0.1, 1), (q + d, 0))]
    result = model.transcribe(save(tmp_path / "a.mid", held, pedal=pedal), meter="3/4", tempo=120)
    assert [row for row in rows_of(result.notes)[:-1] if row[0] % 3] == [row for row in rows[:-1] if row[0] % 3]


def test_a_written_note_ends_at_the_first_onset_well_after_its_sound():
    ticks = np.array([0, 0, 120, 240, 360])
    lengths = np.array([480, 480, 120, 120, 120])
    end_s = np.array([0.4, 1.9, 0.6, 1.1, 1.6])
    assert cut_at_silence(lengths, ticks, ticks / 240, end_s).tolist() == [240, 480, 120, 120, 120]
