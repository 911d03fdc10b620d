from dataclasses import replace

import mido
import pytest

from mtlm.errors import InputError
from mtlm.io import read_midi, read_score
from mtlm.io.midi.read import read_midi_performance
from mtlm.music import UNPITCHED, Meter
from tests.io.helpers import melody, played, rows_of, score_rows, smf

TWO_NOTES = [(0, "903c40"), (480, "803c00"), (0, "903e40"), (480, "803e00")]
CLEAN = smf(TWO_NOTES)
DRUM = [(0, "992440"), (9, "892400")]


def name(raw):
    return (0, f"ff03{len(raw):02x}{raw.hex()}")


def resized(data, length=None):
    """The file with another length for its first track: by default, all that follows."""
    return data[:18] + (len(data) - 22 if length is None else length).to_bytes(4) + data[22:]


def events(path, kind):
    """Each message of one kind, with its time in quarter notes."""
    midi, found = mido.MidiFile(path), []
    for track in midi.tracks:
        ticks = 0
        for message in track:
            ticks += message.time
            found += [(ticks / midi.ticks_per_beat, message)] * (message.type == kind)
    return found


FORMS = {
    "type 0": smf(TWO_NOTES, kind=0),
    "velocity 0 with running status": smf([(0, "903c40"), (480, "3c00"), (0, "3e40"), (480, "3e00")]),
    "tempo changes in another track": smf(
        [(0, "ff51030f4240"), (240, "ff510303d090")], [(0, "903c40"), (240, "803c00"), (0, "903e40"), (960, "803e00")]
    ),
    "drum track": smf(DRUM, TWO_NOTES),
    "unclosed last note": smf([*TWO_NOTES[:3], (480, "b00740")]),
    "all notes off": smf([*TWO_NOTES[:3], (480, "b07b00"), (480, "b00740")]),
    "stray release": smf([(0, "803e00"), *TWO_NOTES]),
    "legacy name": smf([name("ピアノ".encode("cp932")), *TWO_NOTES]),
    "impossible key": smf([(0, "ff590210ff"), *TWO_NOTES]),
    "system exclusive": smf([(0, "f0057e7f0901f7"), *TWO_NOTES]),
    "film frames": smf(TWO_NOTES, division=0xE828),
    "foreign chunk": CLEAN[:14] + b"XFIH\0\0\0\2ab" + CLEAN[14:],
    "trailing bytes": CLEAN + b"\0\0\x1a",
    "empty meta events": smf([(0, "ff5900"), (0, "ff5100"), (0, "ff5800"), (0, "ff0000"), (0, "ff5400"), *TWO_NOTES]),
    "odd meta events": smf([(0, "ff5103000000"), (0, "ff580200ff"), (0, "ff2002ff00"), (0, "ff5901fd"), *TWO_NOTES]),
    "unknown meta event after a delay": smf([TWO_NOTES[0], (400, "ff6a020102"), (80, "803c00"), *TWO_NOTES[2:]]),
    "running status after system exclusive": smf([(0, "903c40"), (9, "f0027ff7"), (471, "3c00"), *TWO_NOTES[2:]]),
    "running status after a meta event": smf([(0, "903c40"), (9, "ff010141"), (471, "3c00"), *TWO_NOTES[2:]]),
    "system exclusive in parts": smf([(0, "f00243ff"), (0, "f70290f7"), *TWO_NOTES]),
    "clock messages": smf([(0, "903c40"), (9, "f8"), (9, "f20102"), (9, "fe"), (453, "3c00"), *TWO_NOTES[2:]]),
    "name like a key signature": smf([name(b"\xff\x59\x02\x40\x40"), *TWO_NOTES]),
    "no end of track": resized(CLEAN[:-4]),
    "end of track without its length": resized(CLEAN[:-1]),
    "end of track too early": smf([*TWO_NOTES[:2], (0, "ff2f00"), *TWO_NOTES[2:]]),
    "padding after the end of track": resized(CLEAN + b"\xff\xf4\xff"),
    "track length of 0": resized(CLEAN, 0),
    "track length too small": resized(smf(TWO_NOTES, DRUM), 9),
    "track length too large": resized(smf(TWO_NOTES, DRUM), 30),
    "too few tracks in the header": CLEAN[:14] + smf(DRUM, TWO_NOTES)[14:],
    "padding between tracks": smf([], [])[:26] + b"\0" + CLEAN[14:],
    "longer header": CLEAN[:7] + b"\x08" + CLEAN[8:14] + b"\0\0" + CLEAN[14:],
    "RIFF wrapper with lists": b"RIFF\0\0\0\0RMIDLIST" + bytes(400) + b"data\0\0\0\0" + CLEAN + b"\0LIST\4\0\0\0INFO",
    "RIFF wrapper": b"RIFF\0\0\0\0RMIDdata\0\0\0\0" + CLEAN,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_notes(file, form):
    assert rows_of(read_midi(file(FORMS[form], ".mid"))) == [(0, 0.5, 60), (0.5, 1, 62)]


def test_a_velocity_above_127_is_named_and_the_note_is_kept(file):
    with pytest.warns(UserWarning, match="value 200 at byte 25"):
        notes = read_midi(file(smf([(0, "903cc8"), *TWO_NOTES[1:]]), ".mid"))
    assert notes.pitch.tolist() == [60, 62] and notes.velocity.tolist() == [127, 64]


def test_a_second_file_joined_to_the_first_is_not_dropped_in_silence(file):
    with pytest.warns(UserWarning, match="second MIDI file"):
        assert len(read_midi(file(CLEAN + CLEAN, ".mid"))) == 2


def test_an_unclosed_note_does_not_take_the_release_of_the_next(file):
    path = file(smf([(0, "903c40"), (480, "903c40"), (240, "803c00"), (960, "b00740")]), ".mid")
    assert rows_of(read_midi(path)) == [(0, 0.5, 60), (0.5, 0.75, 60)]


def test_the_pedal_holds_a_note_until_it_lifts_or_the_key_is_struck_again(file):
    path = file(smf([(0, "b0407f"), *TWO_NOTES, (0, "903c40"), (240, "803c00"), (240, "b04000")]), ".mid")
    assert rows_of(read_midi(path)) == [(0, 0.5, 60), (0.5, 1, 62), (1, 1.25, 60)]
    assert rows_of(read_midi(path, pedal=True)) == [(0, 1, 60), (0.5, 1.5, 62), (1, 1.5, 60)]


@pytest.mark.parametrize(
    ("messages", "ends"),
    [
        pytest.param(["b04000", "b0407f"], [1.5, 1.5], id="lifted and pressed on one tick"),
        pytest.param(["b07900"], [1.5, 1.5], id="reset all controllers"),
        pytest.param(["b07800"], [1.5, 1.5], id="all sound off"),
        pytest.param(["b07b00"], [2, 2], id="all notes off, which leaves the pedal"),
        pytest.param(["b17900", "b17800"], [2, 2], id="another channel's"),
    ],
)
def test_what_ends_the_notes_under_the_pedal(file, messages, ends):
    between = [(480 * (index == 0), message) for index, message in enumerate(messages)]
    path = file(smf([(0, "b0407f"), *TWO_NOTES, *between, (480, "b04000")]), ".mid")
    assert read_midi(path, pedal=True).offset_s.tolist() == ends


def test_a_key_released_as_the_pedal_changes_is_damped(file):
    change = [(0, "b04000"), (0, "b0407f")]
    path = file(smf([(0, "b0407f"), *TWO_NOTES[:2], *change, *TWO_NOTES[2:], (480, "b04000")]), ".mid")
    assert read_midi(path, pedal=True).offset_s.tolist() == [0.5, 1.5]
    assert read_midi_performance(path).pedal == ((0, 0.5), (0.5, 1.5))


def test_the_sostenuto_pedal_holds_only_the_keys_that_were_down(file):
    path = file(smf([TWO_NOTES[0], (240, "b0427f"), (240, "803c00"), *TWO_NOTES[2:], (480, "b04200")]), ".mid")
    assert read_midi(path, pedal=True).offset_s.tolist() == [1.5, 1]


@pytest.mark.parametrize("stray", ["b54000", "b5407f"])
def test_a_stray_pedal_on_another_channel_does_not_hide_the_real_one(file, stray):
    path = file(smf([(0, stray), (480, "b0407f"), *TWO_NOTES, (480, "b04000")]), ".mid")
    assert read_midi_performance(path).pedal == ((0.5, 2),)


def test_tracks_are_chosen_by_number_or_by_name_in_any_code_page(file):
    bass = [name("ベース".encode("cp932")), (0, "912440"), (480, "812400")]
    path = file(smf([], DRUM, [name("Flûte".encode("cp1252")), *TWO_NOTES], bass), ".mid")
    assert read_midi(path).pitch.tolist() == [36, 60, 62]
    for track, pitches in ((1, [60, 62]), ("flûte", [60, 62]), ("2", [36]), ("ベース", [36])):
        assert read_midi(path, track=track).pitch.tolist() == pitches
    with pytest.raises(InputError, match=r"no track '3'; choose from 1 \(Flûte, 2 notes\), 2"):
        read_midi(path, track=3)
    assert read_midi(file(smf(TWO_NOTES + bass[1:], kind=0), ".mid"), track=2).pitch.tolist() == [36]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"onset,offset,pitch", "not a MIDI file"),
        (smf([]), "no notes"),
        (smf([(0, "90bc40"), *TWO_NOTES]), "at byte 24: a pitch of 188"),
        (smf([(0, "3c40")]), "at byte 23: .*running status"),
        (smf([(0, "f4")]), "at byte 23: 0xf4"),
        (resized(CLEAN[:-5]), "ends within an event"),
        (smf(DRUM), "only drums"),
        (smf(TWO_NOTES, TWO_NOTES, kind=2), "type 2"),
        (smf(TWO_NOTES, division=0), "no time unit"),
        (smf([(0, "903c40"), (2**28 - 1, "803c00")]), "limit of 4 hours"),
        (CLEAN[:18] + b"\xff\xff\xff\xff" + CLEAN[22:], "truncated"),
    ],
)
def test_a_bad_file_names_the_cause(file, data, cause):
    with pytest.raises(InputError, match=cause):
        read_midi(file(data, ".mid"))


def test_a_file_cut_at_any_byte_is_called_truncated(file):
    for size in range(4, len(CLEAN)):
        with pytest.raises(InputError, match="truncated"):
            read_midi(file(CLEAN[:size], ".mid"))


@pytest.mark.parametrize("known", ["tempo", "score times", "seconds"])
def test_eight_quarters_at_75_fit_the_grid_of_a_daw(written, known):
    take = melody([1] * 8, tempo=75)
    if known != "tempo":
        take = replace(take, tempo=None)
    if known == "seconds":
        take = played(rows_of(take.notes))
    path = written(take, ".mid")
    assert [mido.tempo2bpm(message.tempo) for _, message in events(path, "set_tempo")] == [75]
    assert [at for at, _ in events(path, "note_on")] == list(range(8))


@pytest.mark.parametrize("start", [0.07, 0.5, 2.9, 7.3])
def test_strict_time_that_starts_late_keeps_its_seconds_and_lands_on_beats(written, start):
    take = played([(start + 0.8 * n, start + 0.8 * n + 0.5, 60 + n) for n in range(8)])
    path = written(take, ".mid")
    assert read_midi(path).onset_s.tolist() == pytest.approx(take.notes.onset_s.tolist(), abs=1e-3)
    assert all(at == round(at) for at, _ in events(path, "note_on"))


def test_tiny_and_overlapping_notes_keep_their_onsets_and_none_hangs(written):
    take = played([(0, 1e-5, 60), (0.5, 2, 62), (1, 1.5, 62), (2.5, 3, 64), (2.5, 3, 64)])
    path = written(take, ".mid")
    notes = read_midi(path)
    assert notes.onset_s.tolist() == pytest.approx(take.notes.onset_s.tolist(), abs=1e-3)
    assert (notes.offset_s > notes.onset_s).all() and notes.offset_s[2] == 2
    assert len(events(path, "note_on")) == len(events(path, "note_off"))


def test_sounds_name_the_tracks_and_unpitched_ones_are_drums(written):
    rows = [(0, 1, 60), (0.3, 1, UNPITCHED), (1, 2, 40), (1.1, 2, UNPITCHED)]
    path = written(played(rows, sound=("ピアノ", "Kick 01", "bass", "door")), ".mid")
    assert read_midi(path).sound == ("ピアノ", "bass")
    assert [message.note for _, message in events(path, "note_on") if message.channel == 9] == [36, 60]


def test_a_score_reads_back_with_its_metres_and_key_a_bar_later_for_a_pick_up(written):
    values = [1, 1 / 3, 1 / 3, 1 / 3, 0.125, 1.875, 1.5, 1.5]
    fields = {"meter": Meter(3, 4), "key_fifths": -3, "tempo": 90}
    (back,) = read_score(written(melody(values, start=-1, meter_changes=((3, Meter(6, 8)),), **fields), ".mid"))
    assert score_rows(back) == score_rows(melody(values, start=2))
    assert (back.meter, back.meter_changes, back.key_fifths) == (Meter(3, 4), ((6, Meter(6, 8)),), -3)
    assert back.tempo == pytest.approx(90, abs=1e-3)


def test_a_short_first_bar_is_a_pick_up(file):
    (part,) = read_score(file(smf([(0, "ff580401021808"), (480, "ff580403021808")], TWO_NOTES), ".mid"))
    assert (part.meter, part.meter_changes, score_rows(part)) == (Meter(3, 4), (), [(2, 1, 60), (3, 1, 62)])


def test_a_score_may_be_played_to_a_click_but_not_freely(file):
    def take(gaps):
        return file(smf([e for gap in gaps for e in ((gap, "903c40"), (440, "803c00"))]), ".mid")

    (part,) = read_score(take([10, 22, 55, 28, 47]))
    assert score_rows(part) == [(n, 1, 60) for n in range(5)]
    with pytest.raises(InputError, match="do not lie on the file's own beats"):
        read_score(take([53, 170, 37, 280, 45]))
