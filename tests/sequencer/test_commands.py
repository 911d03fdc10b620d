import csv
import os

import mido
import pytest
import torch

from mtlm.cli import main
from mtlm.cli.tasks import Trial, corruption
from mtlm.datasets.sequencer import Excerpts, Mixes
from mtlm.io import read_audio, write_audio, write_transcription
from mtlm.metrics import Pooled
from mtlm.music import UNPITCHED, Audio, Notes, Transcription
from mtlm.observation.sequencer import Library, Sound, play
from mtlm.systems.sequencer import SequencerTranscriber
from tests.sequencer.mixes import RATE, small_library


def test_the_command_writes_names_and_a_resynthesis(tmp_path):
    hit = Sound(0.3 * torch.randn(4000) * torch.linspace(1, 0, 4000) ** 4, name="=snare, dry")
    library = Library([*small_library([60]).sounds, hit], RATE)
    for sound in library.sounds:
        write_audio(Audio(sound.samples / 2, RATE), tmp_path / "sounds" / f"{sound.name or 'C4'}.wav")
    onset_s = torch.tensor([0.2, 0.5], dtype=torch.float64)
    mix = play(Notes(onset_s, onset_s + 0.5, torch.tensor([60, UNPITCHED]), sound=("", hit.name)), library, gain=0.3)
    write_audio(mix, tmp_path / "mix.flac")
    command = ["sequencer", str(tmp_path / "mix.flac"), "--library", str(tmp_path / "sounds"), "-o"]

    assert main([*command, str(tmp_path / "mix.csv"), "--resynthesis", str(tmp_path / "again.wav")]) == 0
    with open(tmp_path / "mix.csv", newline="") as file:
        assert [(row["pitch"], row["sound"]) for row in csv.DictReader(file)] == [("60", ""), ("", "'=snare, dry")]
    again = read_audio(tmp_path / "again.wav").samples[: len(mix.samples)]
    assert (again - mix.samples).std() < 0.15 * mix.samples.std()

    assert main([*command, str(tmp_path / "mix.mid")]) == 0
    assert hit.name in [track.name for track in mido.MidiFile(tmp_path / "mix.mid").tracks]


@pytest.fixture
def pieces(tmp_path):
    for name in "ab":
        onset_s = torch.arange(20, dtype=torch.float64) * 0.25
        notes = Notes(onset_s, onset_s + 0.6, torch.randint(40, 80, (20,)))
        write_transcription(Transcription(notes), tmp_path / f"{name}.mid")
    return tmp_path


def test_corruption_lowers_the_likelihood_of_unseen_music(pieces, monkeypatch):
    monkeypatch.setattr(corruption, "_PITCHES", range(48, 60))
    task = corruption.Corruption(counts=(0, 5, 20))
    scores = task.evaluate(SequencerTranscriber(), None, Excerpts(pieces).load("a.mid"), 0, pieces / "a")
    for kind in ("added", "moved"):
        assert scores[f"{kind}_0"] > scores[f"{kind}_5"] > scores[f"{kind}_20"]
    task.report([Trial("", "", "a", {name: Pooled(value) for name, value in scores.items()})], pieces)
    assert (pieces / "corruption.png").stat().st_size > 0


def test_a_mix_is_repeatable_and_has_the_noise_that_was_asked_for(pieces):
    first, second = (Mixes(pieces, seconds=3).load("a.mid") for _ in range(2))
    assert torch.equal(first.source.samples, second.source.samples)
    clean = play(first.reference.notes, first.options["library"], duration_s=first.source.duration_s).samples
    assert (first.source.samples - clean).std() / clean.std() == pytest.approx(0.1, rel=0.02)


def test_a_sound_whose_file_name_is_not_utf8_is_plotted(tmp_path):
    hit = Audio(0.3 * torch.randn(4000) * torch.linspace(1, 0, 4000) ** 4, RATE)
    write_audio(hit, tmp_path / "sounds" / os.fsdecode(b"caj\xf3n.wav"))
    write_audio(Audio(torch.nn.functional.pad(hit.samples, (3000, 3000)), RATE), tmp_path / "mix.wav")
    outputs = ["-o", str(tmp_path / "mix.csv"), "--plot", str(tmp_path / "mix.png")]
    assert main(["sequencer", str(tmp_path / "mix.wav"), "--library", str(tmp_path / "sounds"), *outputs]) == 0
    assert "caj?n" in (tmp_path / "mix.csv").read_text()
    assert (tmp_path / "mix.png").read_bytes().startswith(b"\x89PNG")
