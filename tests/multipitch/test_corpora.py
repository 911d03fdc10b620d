import math
from dataclasses import replace

import mido
import pytest
import torch

from mtlm.datasets.piano import Maestro, Maps, PianoClips
from mtlm.errors import InputError
from mtlm.io import write_audio, write_transcription
from mtlm.metrics.multipitch import score
from mtlm.music import Audio, Transcription
from tests.multipitch.music import CADENCE

SOUND = Audio(torch.zeros(3 * 8000), 8000)


def write_pedalled_pair(stem, suffix):
    """A note from 0 to 0.5 s that the pedal holds until 2 s, and one from 2 to 2.5 s."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    write_audio(SOUND, f"{stem}.wav")
    messages = [
        mido.Message("note_on", note=60),
        mido.Message("control_change", control=64, value=127, time=10),
        mido.Message("note_off", note=60, time=470),
        mido.Message("control_change", control=64, value=0, time=1440),
        mido.Message("note_on", note=62),
        mido.Message("note_off", note=62, time=480),
    ]
    mido.MidiFile(tracks=[mido.MidiTrack(messages)]).save(f"{stem}{suffix}")


def test_a_clip_is_scored_with_and_without_its_lag(tmp_path):
    for name in ("a_ENSTDkCl", "b_ENSTDkAm"):
        write_audio(SOUND, tmp_path / f"{name}.flac")
        write_transcription(Transcription(CADENCE), tmp_path / f"{name}.notes.csv")
    (tmp_path / "lag.csv").write_text("name,lag_ms\na_ENSTDkCl,90\nb_ENSTDkAm,0\n")
    late = Transcription(replace(CADENCE, onset_s=CADENCE.onset_s + 0.09))
    close, ambient = (score(late, PianoClips(tmp_path).load(name).reference) for name in PianoClips(tmp_path).names())
    assert (close["note_f"], close["note_f_aligned"], ambient["note_f_aligned"]) == (0, 1, 0)
    assert close["frame_f_close"] == close["frame_f"] == pytest.approx(2 * 0.9 / 1.9)
    assert math.isnan(ambient["frame_f_close"])
    assert PianoClips(tmp_path, match="Cl").names() == ["a_ENSTDkCl"]
    with pytest.raises(InputError, match="no clip"):
        PianoClips(tmp_path, match="other").names()


def test_an_octave_error_is_not_forgiven():
    scores = score(Transcription(replace(CADENCE, pitch=CADENCE.pitch + 12)), Transcription(CADENCE))
    assert scores["frame_f"] == scores["note_f"] == 0


def test_maps_takes_the_start_of_the_real_pianos_music(tmp_path):
    wanted = "ENSTDkCl/MUS/MAPS_MUS-a_ENSTDkCl"
    for name in (wanted, "ENSTDkCl/ISOL/MAPS_ISOL_NO_ENSTDkCl", "AkPnBcht/MUS/MAPS_MUS-a_AkPnBcht"):
        write_pedalled_pair(tmp_path / name, ".mid")
    corpus = Maps(tmp_path, seconds=1.5)
    assert corpus.names() == [wanted]
    piece = corpus.load(wanted)
    assert piece.source.duration_s == 1.5
    assert [note[:3] for note in piece.reference.notes] == [(0, 1.5, 60)]


def test_maestro_follows_its_list(tmp_path):
    write_pedalled_pair(tmp_path / "2018" / "a", ".midi")
    (tmp_path / "maestro-v3.0.0.csv").write_text(
        "canonical_composer,canonical_title,split,year,midi_filename,audio_filename,duration\n"
        'Frédéric Chopin,"Ballade No. 1, Op. 23",test,2018,2018/a.midi,2018/a.wav,3.0\n'
        "Alban Berg,Sonata Op. 1,train,2018,2018/b.midi,2018/b.wav,698.66\n",
        encoding="utf-8",
    )
    assert Maestro(tmp_path).names() == ["2018/a"]
    assert Maestro(tmp_path).load("2018/a").reference.notes.offset_s.tolist() == pytest.approx([2, 2.5])
    with pytest.raises(InputError, match="choose from test, train"):
        Maestro(tmp_path, split="dev").names()
