"""A pipeline uses the parts that it is given, and its systems also work alone."""

import csv
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from mtlm import io
from mtlm.cli import main
from mtlm.cli.build import build, with_defaults
from mtlm.errors import InputError
from mtlm.music import Audio, Chord, Notes, Transcription
from mtlm.pipelines import HandsTranscriber, RhythmTranscriber, SingingTranscriber
from mtlm.systems import Transcriber, Viterbi
from mtlm.systems.hands import TwoHandTranscriber
from mtlm.systems.multipitch import MultipitchTranscriber
from mtlm.systems.rhythm import LineTranscriber
from mtlm.systems.singing import SungMelodyTranscriber
from tests.singing.test_band import band, song  # noqa: F401

RATE = 16000
PITCHES = [60, 64, 67, 72, 67, 64]


class Transposing(MultipitchTranscriber):
    """Writes every note a semitone up, and every chord as F sharp minor."""

    def _write(self, posterior, reading):
        return [
            replace(
                piece,
                notes=replace(piece.notes, pitch=piece.notes.pitch + 1),
                chords=(Chord(0.0, float(piece.notes.offset_s.max()), "F#:min"),),
            )
            for piece in super()._write(posterior, reading)
        ]


class Unstaged(Transcriber):
    """Has no stages and no tables, and finds the same notes in any recording."""

    system = "multipitch"
    device = torch.device("cpu")

    def methods(self):
        return (Viterbi(),)

    def _transcribe(self, source, inference, progress):
        onset_s = 0.5 * torch.arange(4.0).double()
        return Transcription(Notes(onset_s, onset_s + 0.4, torch.tensor([50, 52, 54, 55])))


@pytest.fixture(scope="module")
def arpeggio():
    time_s = torch.arange(RATE // 2) / RATE
    partials = torch.arange(1, 6)[:, None]
    hz = [440 * 2 ** ((pitch - 69) / 12) for pitch in PITCHES]
    tones = [(torch.sin(2 * torch.pi * f * partials * time_s) / partials**2).sum(0) * (-5 * time_s).exp() for f in hz]
    return Audio(0.3 * torch.cat([torch.zeros(RATE // 4), *tones]), RATE)


@pytest.fixture
def pitches_by_command(arpeggio, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    io.write_audio(arpeggio, "take.wav")

    def run(*settings):
        assert main(["rhythm", "take.wav", "-o", "take.csv", *(f"--set={setting}" for setting in settings)]) == 0
        return [int(row["pitch"]) for row in csv.DictReader(Path("take.csv").read_text().splitlines())]

    return run


@pytest.mark.parametrize("pipeline", [RhythmTranscriber, HandsTranscriber])
def test_a_score_has_the_notes_of_the_given_multipitch(pipeline, arpeggio):
    assert pipeline().transcribe(arpeggio).notes.pitch.tolist() == PITCHES
    assert (pipeline(multipitch=Transposing()).transcribe(arpeggio).notes.pitch - 1).tolist() == PITCHES
    assert pipeline(multipitch=Unstaged()).transcribe(arpeggio).notes.pitch.tolist() == [50, 52, 54, 55]


def test_the_multipitch_of_the_given_hands_is_used(arpeggio):
    model = RhythmTranscriber(hands=HandsTranscriber(multipitch=Transposing()))
    assert (model.transcribe(arpeggio).notes.pitch - 1).tolist() == PITCHES


def test_a_lead_sheet_has_the_chords_of_the_given_multipitch(song):  # noqa: F811
    result = SingingTranscriber(multipitch=Transposing()).transcribe(song, Viterbi())
    assert [chord.label for chord in result.chords] == ["F#:min"]
    melody = SungMelodyTranscriber().transcribe(song, Viterbi())
    assert (melody.chords, melody.notes.pitch.tolist()) == ((), result.notes.pitch.tolist())


def test_a_key_chooses_the_multipitch_of_a_score(pitches_by_command):
    assert pitches_by_command(f"model.multipitch._target_={__name__}.Transposing") == [p + 1 for p in PITCHES]


@pytest.mark.parametrize("key", ["model.multipitch", "model.hands.multipitch"])
def test_a_key_gives_a_score_its_piano_model(key, pitches_by_command, capsys):
    assert pitches_by_command() == PITCHES
    deaf = io.load_model("piano").requires_grad_(False)
    for parameter in deaf.network.parameters():
        parameter.zero_()
    io.save_model(deaf, "deaf.safetensors")
    assert main(["rhythm", "take.wav", "-o", "take.csv", "--set", f"{key}.observation=deaf.safetensors"]) == 2
    assert "holds no notes" in capsys.readouterr().err


def test_a_key_chooses_the_multipitch_of_a_lead_sheet(song, tmp_path):  # noqa: F811
    io.write_audio(song, tmp_path / "song.wav")
    settings = ["--set", "inference=viterbi", "--set", f"model.multipitch._target_={__name__}.Transposing"]
    assert main(["singing", str(tmp_path / "song.wav"), "-o", str(tmp_path / "song.musicxml"), *settings]) == 0
    written = (tmp_path / "song.musicxml").read_text()
    assert written.count("<root-step>") == 1 and ">minor</kind>" in written


@pytest.mark.parametrize("name", ["RhythmTranscriber", "SingingTranscriber"])
def test_a_config_with_its_defaults_written_out_builds_the_same_multipitch(name):
    config = {"_target_": f"mtlm.pipelines.{name}", "multipitch": {"tuning": False}}
    full = with_defaults(config, build(config, "model"))
    assert (full["multipitch"]["tuning"], full["multipitch"]["adapt"]) == (False, True)
    assert build(full, "model").multipitch.tuning is False


def test_only_a_given_multipitch_is_part_of_the_state(arpeggio):
    model = RhythmTranscriber()
    before = list(model.state_dict())
    model.transcribe(arpeggio)
    assert list(model.state_dict()) == before
    assert "multipitch.observation.linear.weight" in RhythmTranscriber(multipitch=Transposing()).state_dict()


@pytest.mark.parametrize("pipeline", [RhythmTranscriber, HandsTranscriber, SingingTranscriber])
def test_a_multipitch_of_the_wrong_kind_is_refused(pipeline):
    for wrong in ("mine.safetensors", LineTranscriber()):
        with pytest.raises(InputError, match="multipitch must be a multipitch transcriber"):
            pipeline(multipitch=wrong)


@pytest.mark.parametrize("system", [LineTranscriber, TwoHandTranscriber])
def test_a_system_alone_reads_notes_and_names_the_pipeline_for_a_recording(system, arpeggio):
    assert len(system().transcribe(torch.tensor([0.0, 0.6, 0.9, 1.2, 1.8])).notes) == 5
    with pytest.raises(InputError, match=r"mtlm\.pipelines\.RhythmTranscriber"):
        system().transcribe(arpeggio)
