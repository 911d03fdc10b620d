"""Instruments, and the parts, words and signs that are written for them."""

from dataclasses import replace

import mido
import pytest
import torch
from music21 import converter

from mtlm import InputError
from mtlm.io import read_midi, read_score
from mtlm.io.midi.read import read_midi_take
from mtlm.music import Beats, Chord, Contour, Mark, Meter, Transcription
from mtlm.music.instruments import INSTRUMENTS, find_instrument, with_program
from mtlm.music.spelling import spell
from tests.io.helpers import check_notation, double, melody, piano, score, smf


def meta(kind, text):
    data = text if isinstance(text, bytes) else text.encode()
    return f"ff{kind:02x}{len(data):02x}{data.hex()}"


def track(name="", program=None, pitch=67, channel=0, words=()):
    """Eight quarter notes, each with one of `words` while they last."""
    events = [(0, meta(3, name))] + [(0, f"c{channel:x}{program or 0:02x}")] * (program is not None)
    for index in range(8):
        events += [(0, meta(5, word)) for word in words[index : index + 1]]
        events += [(0, f"9{channel:x}{pitch:02x}40"), (480, f"8{channel:x}{pitch:02x}00")]
    return events


@pytest.fixture
def take(file):
    return lambda *tracks, **options: read_midi_take(file(smf(*tracks), ".mid"), **options)[0]


@pytest.mark.parametrize(
    ("name", "found"),
    [
        ("B-flat Tenor Saxophone", "Tenor sax"),
        ("Clarinet in B♭ 1", "Clarinet"),
        ("A clarinet", "Clarinet in A"),
        ("2nd violins", "Violin"),
        ("Flûte", "Flute"),
        ("bass", "Bass guitar"),
    ],
)
def test_an_instrument_has_many_names(name, found):
    assert find_instrument(name).name == found


def test_the_table_knows_its_own_names_and_every_program():
    assert [find_instrument(one.name) for one in INSTRUMENTS] == list(INSTRUMENTS)
    assert [with_program(program).program for program in range(128)] == list(range(128))
    with pytest.raises(InputError, match=r"no instrument 'horn in E'.*horn"):
        find_instrument("horn in E")


def test_every_instrument_sounds_as_it_was_played(written):
    parts = tuple(one for one in INSTRUMENTS if not one.is_percussion)
    pitches = [(one.lowest + one.highest) // 2 for one in parts]
    piece = piano([(0, 4, pitch, 1, 1) for pitch in pitches], key_fifths=-2, parts=parts)
    path = written(replace(piece, notes=replace(piece.notes, part=torch.arange(len(parts)))))

    assert [staff.notes.pitch.item() for staff in read_score(path)] == pitches
    sounding = converter.parse(path, forceSource=True, storePickle=False).toSoundingPitch()
    assert [part.pitches[0].midi for part in sounding.parts] == pitches
    programs = [int(program.text) - 1 for program in check_notation(path).iter("midi-program")]
    assert programs == [one.program for one in parts]


def test_no_two_programs_share_a_channel_of_one_port(take, written):
    orchestra = take(*(track(program=program, pitch=60) for program in range(56, 76)))
    places = set()
    for own in mido.MidiFile(written(orchestra, ".mid")).tracks[1:]:
        port = next((message.port for message in own if message.type == "midi_port"), 0)
        places |= {(port, message.channel) for message in own if message.type == "program_change"}
    assert len(places) == 20
    assert [device.get("port") for device in check_notation(written(orchestra)).iter("midi-device")] == ["2"] * 5


def test_a_tenor_sax_reads_a_ninth_higher_with_its_key_and_its_chords(written):
    piece = melody([4], pitch=46, key_fifths=-2, chords=(Chord(0, 2, "Eb:maj/3"),))
    root = check_notation(written(replace(piece, parts=(find_instrument("tenor sax"),))))
    tags = ("part-name", "fifths", "sign", "step", "octave", "diatonic", "chromatic", "octave-change")
    assert [root.findtext(f".//{tag}") for tag in tags] == ["Tenor sax", "0", "G", "C", "4", "-1", "-2", "-1"]
    assert (root.findtext(".//root-step"), root.findtext(".//bass-step")) == ("F", "A")


@pytest.mark.parametrize(
    ("tracks", "names"),
    [
        ([("Right hand", 0, 72), ("Left hand", 0, 48)], []),
        ([("Melody", None, 72), ("Chords", 1, 60), ("Bass", None, 40)], []),
        ([("Voice 1", 0, 72), ("Voice 2", 0, 60), ("Voice 3", 0, 48)], []),
        ([("The Magic Flute", None, 72)], []),
        ([("", 19, 72), ("", 19, 48)], ["Organ"]),
        ([("Sonata", 66, 55)], ["Tenor sax"]),
        ([("", 40, 72), ("Keys, Right hand", 0, 67), ("Keys (LH)", 0, 48)], ["Violin", "Keys"]),
        ([("Violin I", 48, 79), ("Violin II", 48, 72)], ["Violin I", "Violin II"]),
        ([("Drums", None, 36), ("Lead guitar", None, 60), ("Bass", None, 40)], ["Lead guitar", "Bass", "Drums"]),
    ],
)
def test_tracks_are_parts_unless_they_are_one_piano_s(take, tracks, names):
    assert [part.name for part in take(*(track(*one) for one in tracks)).parts] == names


@pytest.mark.parametrize(
    ("name", "program", "clef", "transposition"),
    [
        ("Horn in D", None, "treble", -10),
        ("Corni in Es", 60, "treble", -9),
        ("Clarinet in C 2", 71, "treble", 0),
        ("Eb Cornet", 56, "treble", 3),
        ("Tenor 2", 66, "treble", -14),
        ("Sax", 64, "treble", -2),
        ("Tenor", 71, "octave treble", 0),
        ("Bass flute", None, "treble", -12),
        ("Steel drums", None, "treble", 0),
        ("Alto sax, take 2", 0, "treble", -9),
        ("Basses", 48, "bass", -12),
    ],
)
def test_a_name_and_a_program_give_the_transposition(take, name, program, clef, transposition):
    _, part = take(track("Flute"), track(name, program, pitch=60, channel=1)).parts
    assert (part.name, part.clefs[0], part.transposition) == (name, clef, transposition)


def test_an_instrument_name_event_stands_in_for_a_program(take):
    assert [part.program for part in take([(0, meta(4, "Oboe")), *track("Track 1")]).parts] == [68]


def test_the_name_of_a_file_s_only_track_is_no_part_s(take):
    assert [part.name for part in take(track("My song", 73) + track(pitch=38, channel=9)).parts] == ["Flute", "Drums"]


def test_a_lost_program_and_a_flute_among_the_drums_get_remarks(take):
    (doubled,) = take(track("Reed", 65) + track(program=73) + track(), track("Cello", 42, channel=1)).remarks
    assert "'Reed'" in doubled and "16 notes of flute, 8 notes of alto sax" in doubled
    (misplaced,) = take(track("Oboe"), track("Flute", channel=9)).remarks
    assert "'Flute' is on the drum channel" in misplaced


@pytest.mark.parametrize(
    ("set_up", "is_kit"),
    [
        (["b10078"], True),
        (["f00843104c00007e00f7", "b1007f"], True),
        (["f00a411042124012150217f7"], True),
        (["b1007f"], False),
    ],
    ids=["General MIDI 2", "XG", "GS", "XG's bank without XG"],
)
def test_drums_may_have_another_channel(take, set_up, is_kit):
    found = take([(0, event) for event in set_up], track("Flute"), track(pitch=38, channel=1))
    assert set(found.notes.sound) == {"Flute", "snare" if is_kit else "Piano"}


def test_a_sampler_s_tracks_are_the_drums_that_they_name(take):
    found = take(track("Flute"), track("Kick", pitch=60), track("Hi-Hat", pitch=60))
    assert (len(found.parts), set(found.notes.sound)) == (2, {"Flute", "bass drum", "closed hi-hat"})


def test_the_other_tracks_tell_what_a_bass_is(take):
    for other, transposition in (("Soprano", 0), ("Guitar", -12)):
        bass = take(track(other), track("Bass", pitch=45)).parts[1]
        assert (bass.clefs, bass.transposition) == (("bass",), transposition)


def test_one_track_s_channels_are_parts_with_the_programs_of_a_set_up_track(take):
    found = take([(0, "c049"), (0, "c146")], track("Song") + track(pitch=48, channel=1) + track(pitch=38, channel=9))
    assert [(part.name, part.program) for part in found.parts] == [("Flute", 73), ("Bassoon", 70), ("Drums", 0)]
    assert found.notes.sound[-1] == "snare"


def test_the_user_s_instrument_is_for_a_solo_or_for_the_unnamed_tracks(take):
    oboe = find_instrument("oboe")
    assert take(track("Flute"), instrument=oboe).parts == (oboe,)
    assert [part.program for part in take(track("Flute"), track(), instrument=oboe).parts] == [73, 68]
    with pytest.raises(InputError, match="--track"):
        take(track("Flute"), track("Cello"), instrument=oboe)


def test_drums_that_are_left_out_are_counted(take):
    reduction = take(track("Flute"), track("Cello"), track(pitch=36, channel=9), instrument=find_instrument("piano"))
    assert (reduction.parts, len(reduction.notes), reduction.remarks[0][:7]) == ((), 16, "8 notes")
    clicked = take(track(), track(pitch=33, channel=9))
    assert (clicked.parts, len(clicked.notes), clicked.remarks[0][:7]) == ((), 8, "8 notes")


@pytest.mark.parametrize(
    "words", [("Au", "tumn ", "<b>&\r", "été"), ("Au-", "tumn", "<b>&", "été"), ("/Au", "tumn", " <b>&", "\\été")]
)
def test_lyrics_keep_their_words_and_syllables(take, written, words):
    sung = take(track(words=words))
    for piece in (sung, read_midi_take(written(sung, ".mid"))[0]):
        lyrics = [[element.text for element in lyric] for lyric in check_notation(written(piece)).iter("lyric")]
        assert lyrics == [["begin", "Au"], ["end", "tumn"], ["single", "<b>&"], ["single", "été"]]


@pytest.mark.parametrize(
    ("code_page", "name", "words"),
    [
        ("cp932", "メロディ", "う さ ぎ お い し か の"),
        ("cp1251", "Голос", "Ка лин ка ма лин ка мо я"),  # noqa: RUF001
        ("gbk", "人声", "两 只 老 虎 跑 得 真 快"),
        ("cp949", "멜로디", "나 의 살 던 고 향 은 꽃"),
        ("cp1252", "Ténor", "À la clai re fon tai ne où"),
    ],
)
def test_names_and_lyrics_in_a_legacy_code_page(take, code_page, name, words):
    found = take(track(name.encode(code_page), 53, words=words.encode(code_page).split()), track("Flute", channel=1))
    assert (found.parts[0].name, [word for word in found.notes.lyric if word]) == (name, words.split())


def test_karaoke_words_go_to_the_track_that_fits_them(take):
    words = [(0, meta(1, "@KMIDI KARAOKE FILE")), (0, meta(1, "@TTitle"))]
    words += [(480 * (index > 0), meta(1, " la")) for index in range(8)] + [(4800, meta(1, " end"))]
    chord = [(0, "903040"), (0, "903740"), (3840, "803000"), (0, "803700")]
    found = take(words, chord, track())
    assert [part.name for part in found.parts] == ["Piano", "Voice"]
    assert [note.part for note in found.notes if note.lyric == "la"] == [1] * 8 and "1 syllables" in found.remarks[0]


UP, CENTRE = "e07f7f", "e00040"


@pytest.mark.parametrize(
    ("during", "notes"),
    [
        ([(0, UP), (960, "803c00")], [(0, 62)]),
        ([(0, "b06500"), (0, "b06400"), (0, "b0060c"), (0, "e00000"), (960, "803c00")], [(0, 48)]),
        ([(0, "e00000"), (60, CENTRE), (900, "803c00")], [(0, 60)]),
        ([*[(60, UP), (20, CENTRE)] * 12, (0, "803c00")], [(0, 60)]),
        ([(490, "e00060"), (30, UP), (440, "803c00")], [(0, 60), (0.5, 62)]),
        ([(0, UP), (0, "b07900"), (960, "803c00")], [(0, 60)]),
        ([(0, UP), (0, "b06500"), (0, "b06400"), (5, "b0060c"), (955, "803c00")], [(0, 72)]),
        ([(0, "b06500"), (0, "b06400"), (0, "b07900"), (0, "b00640"), (0, UP), (960, "803c00")], [(0, 62)]),
    ],
    ids=["held", "wide range", "scoop", "vibrato", "held in turn", "reset", "range after wheel", "entry after reset"],
)
def test_only_a_held_bend_changes_a_note(take, during, notes):
    assert [(note.onset_s, note.pitch) for note in take([(0, "903c40"), *during]).notes] == notes


def test_a_track_s_reset_does_not_hide_another_s_wheel(take):
    assert take([(0, "b07900"), (10, "903c40"), (960, "803c00")], [(5, UP)]).notes.pitch.tolist() == [62]


def test_a_change_of_mode_ends_the_notes(take):
    assert take([(0, "903c40"), (480, "b07c00"), (1920, meta(1, "end"))]).notes.offset_s.tolist() == [0.5]


def test_mordents_have_their_own_signs_and_neighbours(written):
    piece = piano([(0, 2, 72, 1, 1, Mark.UPPER_MORDENT), (2, 2, 72, 1, 1, Mark.MORDENT)], key_fifths=0)
    signs = [ornament.tag for ornament in check_notation(written(piece)).iterfind(".//ornaments/*")]
    assert signs == ["inverted-mordent", "mordent"]
    assert read_midi(written(piece, ".mid")).pitch.tolist() == [72, 74, 72, 72, 71, 72]


def test_a_glissando_leaves_its_last_tied_value_and_sounds_the_keys_between(written):
    piece = piano([(3, 2, 60, 1, 1, Mark.GLISSANDO), (5, 1, 69, 1, 1, Mark.GLISSANDO_END)], key_fifths=0)
    notes = check_notation(written(piece)).iterfind(".//note[pitch]")
    assert [[end.get("type") for end in note.iter("glissando")] for note in notes] == [[], ["start"], ["stop"]]
    assert read_midi(written(piece, ".mid")).pitch.tolist() == [60, 62, 64, 65, 67, 69]


def test_a_tremolo_is_read_and_played_as_its_two_notes_in_turn(written):
    piece = piano([(0, 4, 48, 1, 1, Mark.TREMOLO), (0, 4, 60, 1, 1, Mark.TREMOLO | Mark.ALTERNATE)])
    first, second = converter.parse(written(piece), forceSource=True, storePickle=False).recurse().notes
    assert (first.pitch.midi, first.quarterLength, second.pitch.midi, second.quarterLength) == (48, 2, 60, 2)
    assert first.getSpannerSites("TremoloSpanner")[0].isLast(second)
    keys = [m.note for m in mido.MidiFile(written(piece, ".mid")) if m.type == "note_on"]
    assert keys == [48, 60] * 14


@pytest.mark.parametrize(("fifths", "tonic", "name"), [(3, 66, "E#"), (4, 61, "B#"), (5, 68, "F##"), (-2, 67, "F#")])
def test_a_minor_key_s_leading_note_is_raised_even_among_flat_chords(fifths, tonic, name):
    steps = [0, 3, 7, 12, 3, 7, 5, 8, 12, 5, 8, 11, 8, 5, 8, 5, 7, 2, 7, 0, 3, 0]
    assert str(spell([tonic + step for step in steps], fifths)[steps.index(11)])[:-1] == name


@pytest.mark.parametrize(("low", "clef"), [(60, ["G", "2"]), (48, ["G", "2", "-1"]), (31, ["F", "4"])])
def test_a_sung_melody_keeps_one_clef(written, low, clef):
    rows = [(q, 1, low + q % 5 + 17 * (q >= 32)) for q in range(56)]
    root = check_notation(written(score(rows, contour=Contour(double([0]), double([0])))))
    assert [[element.text for element in each] for each in root.iter("clef")] == [clef]


def symbols(path):
    """Each chord symbol's bar, and its texts but for the offset."""
    return [
        f"{bar.get('number')}: " + " ".join([leaf.text for leaf in harmony.iter() if not len(leaf)][:-1])
        for bar in check_notation(path).iter("measure")
        for harmony in bar.iter("harmony")
    ]


def test_chord_symbols_have_their_kind_bass_and_degrees(written):
    labels = ("G#:maj/3", "Ab:min7/b7", "N", "Gb:hdim7", "G:7(b9,*5)", "D:min9", "X", "C")
    piece = melody([1] * 32, chords=tuple(Chord(2 * n, 2 * n + 2, one) for n, one in enumerate(labels)), key_fifths=0)
    assert symbols(written(piece)) == [
        "1: A -1 major C",
        "2: G 1 minor-seventh F 1",
        "3: C none",
        "4: F 1 half-diminished",
        "5: G dominant 9 -1 add 5 0 subtract",
        "6: D minor-ninth",
        "8: C major",
    ]


def test_chords_go_on_where_nobody_sings(written):
    chords = (Chord(0, 4, "C:maj"), Chord(4, 6, "F:maj"), Chord(6, 8, "G:7"), Chord(8, 9, "N"))
    beats = Beats(torch.arange(18, dtype=torch.float64) / 2, 1 + torch.arange(18) % 4)
    sheet = melody([1] * 4, start=8, chords=chords, beats=beats, key_fifths=0)
    chart = Transcription(sheet.notes[:0], chords=chords, beats=beats)
    assert symbols(written(sheet)) == symbols(written(chart)) == ["1: C major", "3: F major", "4: G dominant"]


def test_long_rests_are_multi_bar_rests_up_to_each_sign(written):
    def long_rests(piece):
        bars = check_notation(written(piece)).iter("measure")
        return {int(bar.get("number")): int(count) for bar in bars if (count := bar.findtext(".//multiple-rest"))}

    rows = [(12, 4, 67), (20, 4, 67), (56, 4, 67)]
    assert long_rests(score(rows)) == {1: 3, 7: 8}
    assert long_rests(score(rows, meter_changes=((32, Meter(2, 2)),), tempo_marks=((0, 90), (44, 60)))) == {
        1: 3,
        7: 2,
        9: 3,
        12: 3,
    }
    assert long_rests(piano([(0, 4, 72, 1, 1), (20, 4, 48, 2, 1)])) == {}
