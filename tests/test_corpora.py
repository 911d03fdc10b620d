"""Each public corpus, in a miniature of its published layout, and a user's folder."""

import json

import mido
import pytest
import torch

from mtlm import InputError, io
from mtlm.cli import main
from mtlm.datasets import generated
from mtlm.datasets.asap import Asap
from mtlm.datasets.folder import Folder
from mtlm.datasets.match import MatchFiles
from mtlm.datasets.mirdata import Mirdata
from mtlm.datasets.piano import Maps
from mtlm.datasets.pop909_songs import Pop909
from mtlm.datasets.rhythm import PlayedPieces
from mtlm.datasets.rwc import RwcPopular
from mtlm.datasets.vocadito import Vocadito
from mtlm.io.bars import bars_of
from mtlm.io.scores.match import read_match
from mtlm.music import Audio, Meter

CLOCK = "info(midiClockUnits,480).\ninfo(midiClockRate,500000).\n"
MATCH_1 = """info(matchFileVersion,1.0.0).
scoreprop(timeSignature,6/8,0:1,0,-1.0000).
scoreprop(timeSignature,2/4,2:1,0,6.0000).
snote(n1,[G,n],4,0:6,0,1/8,-1.0000,0.0000,[v1,staff1])-note(p1,67,960,1200,60,1,0).
snote(n2,[D,n],5,1:1,0,0,0.0000,0.0000,[v1,grace])-note(p2,74,1380,1420,50,1,0).
snote(n3,[C,#],5,1:1,0,3/8,0.0000,3.0000,[v1,staff1])-note(p3,73,1440,2400,70,1,0).
snote(n4,[A,n],2,1:1,0,3/8,0.0000,3.0000,[v2,staff2])-note(p4,45,1450,2400,40,1,0).
snote(n5,[E,n],3,1:4,0,3/8,3.0000,6.0000,[v2,staff2])-deletion.
insertion-note(p9,90,2000,2010,20,1,0).
snote(n6,[B,b],4,1:4,0,3/8,3.0000,6.0000,[v1,staff1])-note(p5,70,2880,3840,65,1,0).
snote(n7,[A,n],4,2:2,0,1/12,7.0000,7.3333,[v1,staff1])-note(p6,69,4800,4900,65,1,0).
sustain(100,127).
"""
MATCH_0 = """info(matchFileVersion,5.0).
info(timeSignature,[3/4]).
snote(n1,[c,#],5,1:1,0,1/4,0.0,1.0,[s])-note(1,[c,#],5,960,1200,1250,60).
snote(n2,[b,b],4,1:2,0,1/2,1.0,3.0,[s])-note(2,[b,b],4,1440,2400,2400,70).
"""


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def write_midi(path, **tracks):
    """Each track is (onset, offset, pitch) in ticks of 1/960 s."""
    midi = mido.MidiFile()
    for channel, (name, notes) in enumerate(tracks.items()):
        track, now = midi.add_track(name), 0
        for onset, offset, pitch in notes:
            track.append(mido.Message("note_on", channel=channel, note=pitch, time=onset - now))
            track.append(mido.Message("note_off", channel=channel, note=pitch, time=offset - onset))
            now = offset
    path.parent.mkdir(parents=True, exist_ok=True)
    midi.save(path)


def test_match_files_count_beats_in_each_metres_own_unit(tmp_path):
    aligned = read_match(write(tmp_path / "a.match", CLOCK + MATCH_1))
    assert aligned.notes.pitch.tolist() == [67, 73, 45, 70, 69]
    assert aligned.notes.score_onset_q.tolist() == [-0.5, 0, 0, 1.5, 4]
    assert aligned.notes[4].score_duration_q == pytest.approx(1 / 3)
    assert (aligned.meter, aligned.meter_changes) == (Meter(6, 8), ((3.0, Meter(2, 4)),))


def test_old_match_files_spell_their_notes(tmp_path):
    notes = read_match(write(tmp_path / "a.match", (CLOCK + MATCH_0).replace("\n", "\r\n"))).notes
    assert [(note.onset_s, note.pitch, note.velocity) for note in notes] == [(1.0, 73, 60), (1.5, 70, 70)]


@pytest.mark.parametrize("text", [CLOCK, MATCH_1, CLOCK + MATCH_1.replace("960", "soon")])
def test_a_broken_match_file_is_named(tmp_path, text):
    with pytest.raises(InputError, match=r"a\.match: is not a match file"):
        read_match(write(tmp_path / "a.match", text))


def test_the_match_corpus_gives_the_top_voice_and_hides_its_score(tmp_path):
    write(tmp_path / "Mozart/kv1.match", CLOCK + MATCH_1)
    corpus = MatchFiles(tmp_path)
    assert corpus.names() == ["Mozart/kv1"]
    piece = corpus.load("Mozart/kv1")
    assert piece.source.score_onset_q is None
    assert piece.source.onset_s.tolist() == [1, 1.5, 3]
    assert piece.reference.notes.score_onset_q.tolist() == [2.5, 3, 4.5]


def test_vocadito_notes_are_in_hertz_even_for_a_low_voice(tmp_path):
    io.write_audio(Audio(torch.zeros(800), 8000), tmp_path / "Audio/vocadito_7.wav")
    write(tmp_path / "Annotations/Notes/vocadito_7_notesA2.csv", "0.5,110.0,0.25\n1.0,100.0,0.5\n")
    corpus = Vocadito(tmp_path, annotator=2)
    notes = corpus.load(*corpus.names()).reference.notes
    assert (notes.pitch.tolist(), notes.offset_s.tolist()) == ([45, 43], [0.75, 1.5])
    assert notes.cents.tolist() == pytest.approx([0, 35], abs=0.1)


def test_pop909_takes_each_songs_main_arrangement(tmp_path):
    write_midi(tmp_path / "POP909/001/001.mid", MELODY=[(0, 480, 72)], PIANO=[(0, 960, 48)])
    write_midi(tmp_path / "POP909/001/versions/001-v1.mid", PIANO=[(0, 960, 50)])
    write(tmp_path / "POP909/001/chord_midi.txt", "0.0\t0.5\tN\n0.5\t1.0\tC:maj7\n")
    corpus = Pop909(tmp_path)
    assert corpus.names() == ["POP909/001"]
    reference = corpus.load("POP909/001").reference
    assert (reference.notes.pitch.tolist(), [chord.label for chord in reference.chords]) == ([48, 72], ["N", "C:maj7"])


def test_rwc_takes_the_track_that_is_sung_in_the_sung_octave(tmp_path):
    folder = tmp_path / "01_annotations_preprocessed"
    write(folder / "beats/RWC-P/RWC_P001.csv", "t;beat\n0.5;4\n1.0;1\n1.5;2\n2.0;3\n2.5;4\n")
    tracks = {"BASS": [(960, 1900, 40)], "LEAD": [(925, 1400, 81), (1525, 1880, 83)]}
    write_midi(folder / "MIDI_aligned/RWC-P/RWC_P001.mid", **tracks)
    frames = [(frame, 440.0 if frame < 150 else 493.9) for frame in (*range(100, 150), *range(163, 200))]
    write(tmp_path / "f0/RM-P001.MELODY.TXT", "".join(f"{n}\t{n}\tm\t{hz}\t300.0\n" for n, hz in frames))
    corpus = RwcPopular(tmp_path, tmp_path / "f0")
    assert corpus.names() == ["RWC_P001"]
    piece = corpus.load("RWC_P001")
    assert int(piece.source.voiced.sum()) == len(frames)
    notes = [(note.score_onset_q, note.score_duration_q, note.pitch) for note in piece.reference.notes]
    assert notes == [(0, 1, 69), (1.25, 0.75, 71)]


def test_a_folder_pairs_each_source_with_its_companions(tmp_path):
    for name in ("Zoë, live.f0.csv", "b/solo.WAV", "._solo.wav", "readme.txt"):
        write(tmp_path / name, "0,0")
    beats = write(tmp_path / "Zoë, live.beats.csv", "0.5\n1.0\n")
    write(tmp_path / "Zoë, live.notes.csv", "onset_s,offset_s,pitch\n0,1,60\n")
    corpus = Folder(tmp_path, "singing")
    assert corpus.names() == ["Zoë, live.f0.csv", "b/solo.WAV"]
    labelled, bare = map(corpus.load, corpus.names())
    assert (labelled.options, labelled.reference.notes.pitch.tolist()) == ({"beats": beats}, [60])
    assert (bare.options, bare.reference) == ({}, None)
    assert Folder(tmp_path, "rhythm").names() == ["b/solo.WAV"]
    write(tmp_path / "b/solo.mid", "")
    assert Folder(tmp_path, "rhythm").names() == ["b/solo.mid"]
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match="holds no file that rhythm reads"):
        Folder(tmp_path / "empty", "rhythm").names()


@pytest.fixture
def asap(tmp_path):
    """A pick-up and a bar of 3/4, played twice, under the names of a test work and of two others."""

    def note(name, step, octave, length, staff):
        pitch = f"<pitch><step>{step}</step><octave>{octave}</octave></pitch>"
        return f'<note id="{name}">{pitch}<duration>{length}</duration><staff>{staff}</staff></note>'

    start = (
        "<attributes><key><fifths>1</fifths></key><time><beats>3</beats><beat-type>4</beat-type></time></attributes>"
    )
    bar = note("n2", "C", 5, 3, 1) + "<backup><duration>3</duration></backup>" + note("n3", "E", 4, 3, 2)
    measures = f"<measure>{start}{note('n1', 'G', 4, 1, 1)}</measure><measure>{bar}</measure>"
    played = [("n1-1", 67, -1, 1), ("n2-1", 72, 0, 3), ("n3-1", 64, 0, 3)]
    played += [("n1-2", 67, 3, 1), ("n2-2", 72, 4, 3), ("n3-2", 64, 4, 3)]
    match = CLOCK + "scoreprop(timeSignature,3/4,0:1,0,-1.0).\n"
    tracks = {"right": [], "left": []}
    for name, pitch, beat, length in played:
        onset, offset = 480 * (beat + 2), 480 * (beat + 2 + length)
        match += f"snote({name},[C,n],4,1:1,0,1/4,{beat},{beat + length},[])-note(p,{pitch},{onset},{offset},60,0,0).\n"
        tracks["left" if pitch == 64 else "right"].append((onset, offset, pitch))

    rows = ["folder,midi_performance,robust_note_alignment,match_file"]
    for folder, robust in (("Prokofiev/Toccata", 0.0), ("Other/1", 1.0), ("Other/2", 0.0)):
        write(tmp_path / folder / "xml_score.musicxml", f"<score-partwise><part>{measures}</part></score-partwise>")
        write(tmp_path / folder / "A.match", match)
        write_midi(tmp_path / folder / "A.mid", **tracks)
        rows.append(f"{folder},{folder}/A.mid,{robust},{folder}/A.match")
    write(tmp_path / "metadata.csv", "\n".join([*rows, "Other/3,Other/3/A.mid,,"]))
    return tmp_path


def test_asap_has_its_splits_and_takes_staves_and_bars_from_the_score(asap):
    assert [Asap(asap, split).names() for split in ("test", "train")] == [["Prokofiev/Toccata/A"], ["Other/1/A"]]
    assert len(Asap(asap, "all").names()) == 3
    reference = Asap(asap).load("Prokofiev/Toccata/A").reference
    assert (reference.notes.staff.tolist(), reference.key_fifths) == ([1, 2, 1, 1, 2, 1], 1)
    assert {0, 4} <= {bar.start_q for bar in bars_of(reference)}

    (asap / "Other/1/xml_score.musicxml").unlink()
    with pytest.raises(InputError, match=r"holds no xml_score\.musicxml"):
        Asap(asap).load("Other/1/A")


def test_a_run_on_asap_reports_muster(asap, monkeypatch, capsys):
    names = "PitchER,MissRate,ExtraRate,OnsetER,OffsetER,MeanER,VoiceER,HandER"
    write(
        asap / "evaluate_XML_voicePlus.sh", f'test -s $1.xml -a -s $2.xml && echo "{names}: 1 2 3 4 5 6.5 7 8" > $3.txt'
    )
    monkeypatch.setenv("MTLM_MUSTER", str(asap))
    assert main(["run", "data=asap", f"data.root={asap}", f"out={asap / 'run'}"]) == 0
    output = capsys.readouterr().out
    assert "wrong_intervals" in output and "muster_onset" in output and "6.500" in output


def test_a_table_of_a_whole_performance_gives_its_irregular_bars(tmp_path):
    bars = [(0, "4/4"), (8, "4/4"), (10, "4/4"), (14, "6/8"), (17, "6/8")]
    rows = [f"{q},{q + 1},60,{q},1,1,{meter},1" for q, meter in bars] + ["2,3,61,,,,,"]
    header = "onset_s,offset_s,pitch,score_onset_q,score_duration_q,staff,meter,downbeat"
    write(tmp_path / "a.csv", "\n".join([header, *rows]))
    write(tmp_path / "index.csv", "name,meter\na,4/4\n")
    reference = PlayedPieces(tmp_path).load("a").reference
    assert len(reference.notes) == 5 and [bar.start_q for bar in bars_of(reference)] == [0, 4, 8, 10, 14, 17]


def test_maps_trains_on_no_work_that_it_tests(tmp_path):
    for name in ("a_1_ENSTDkCl", "a_1_AkPnBcht", "a_2_AkPnBcht"):
        write(tmp_path / f"MAPS_MUS-{name}.wav", "")
    assert Maps(tmp_path).names() == ["MAPS_MUS-a_1_ENSTDkCl"] and Maps(tmp_path).seconds is None
    assert Maps(tmp_path, split="train").names() == ["MAPS_MUS-a_2_AkPnBcht"]
    assert len(Maps(tmp_path, "AkPnBcht").names()) == 2


def test_mirdata_opens_a_corpus_through_its_index(tmp_path, monkeypatch):
    core = pytest.importorskip("mirdata.core")
    monkeypatch.setattr(core.Index, "get_path", lambda self: str(tmp_path / "index.json"))
    with pytest.raises(InputError, match=r"index of it is missing; in Python, run mirdata\.initialize"):
        Mirdata("vocadito", tmp_path).names()

    files = {"audio": "Audio/vocadito_1.wav", "notesA1": "Annotations/Notes/vocadito_1_notesA1.csv"}
    track = {key: [files.get(key), None] for key in ("audio", "f0", "lyrics", "notesA1", "notesA2")}
    write(tmp_path / "index.json", json.dumps({"version": "1", "tracks": {"1": track}}))
    write(tmp_path / files["notesA1"], "0.5,110.0,0.25\n1.0,100.0,0.5\n")
    corpus = Mirdata("vocadito", tmp_path, notes="notes_a1")
    piece = corpus.load(*corpus.names())
    ours = Vocadito(tmp_path).load("vocadito_1")
    assert piece.source == ours.source
    torch.testing.assert_close(piece.reference.notes.columns(), ours.reference.notes.columns())
    with pytest.raises(InputError, match=r"set data\.notes to one of notes_a1, notes_a2"):
        Mirdata("vocadito", tmp_path).load("1")


@pytest.mark.parametrize("kind", ["GeneratedHands", "GeneratedLines", "GeneratedChords"])
def test_a_generated_piece_depends_on_its_name_and_seed_alone(kind):
    corpus = getattr(generated, kind)
    first, again, other = (corpus(bars=2, seed=seed).load("piece000").source for seed in (0, 0, 1))
    assert first.onset_s.tolist() == again.onset_s.tolist() != other.onset_s.tolist()
    assert first.score_onset_q is None
