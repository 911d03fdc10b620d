"""The option `instrument` on recordings: every command writes the part, and its range guides the model."""

from xml.etree import ElementTree

import pytest
import torch

import mtlm
from mtlm.cli import main
from mtlm.io import read_score, write_audio
from mtlm.music import Audio
from mtlm.systems import Viterbi

RATE = 16000
TUNE = (60, 62, 64, 65, 67, 64, 62, 60)


def tone(pitch, harmonics=(1, 0.5, 0.3, 0.2), seconds=0.5):
    """A note that fades a little, and stops just before its time is up."""
    time_s = torch.arange(round(seconds * RATE)) / RATE
    phase = 2 * torch.pi * 440 * 2 ** ((pitch - 69) / 12) * time_s
    level = (time_s / 0.01).clamp(max=1) * ((seconds - 0.04 - time_s) / 0.03).clamp(0, 1) * torch.exp(-time_s)
    return 0.1 * level * sum(gain * torch.sin(n * phase) for n, gain in enumerate(harmonics, 1))


def recording(*notes):
    return Audio(torch.cat([torch.zeros(RATE // 2), *notes, torch.zeros(RATE // 2)]), RATE)


@pytest.mark.parametrize("command", ["rhythm", "multipitch", "voice", "singing", "sequencer"])
def test_every_command_writes_the_instrument_s_part(tmp_path, command):
    write_audio(recording(*map(tone, TUNE)), tmp_path / "take.wav")
    for pitch in set(TUNE):
        write_audio(Audio(tone(pitch), RATE), tmp_path / "sounds" / f"{pitch}.wav")
    options = ["--library", str(tmp_path / "sounds")] if command == "sequencer" else []
    options += ["--set", "inference=viterbi"] if command in ("voice", "singing") else []

    score = tmp_path / "take.musicxml"
    assert main([command, str(tmp_path / "take.wav"), "-o", str(score), "--instrument", "tenor sax", *options]) == 0
    root = ElementTree.parse(score)
    tags = ("part-name", "midi-program", "staves", "sign", "chromatic", "octave-change")
    assert [root.findtext(f".//{tag}") for tag in tags] == ["Tenor sax", "67", "1", "G", "-2", "-1"]
    assert read_score(score)[0].notes.pitch.tolist() == list(TUNE)


@pytest.mark.parametrize("system", ["multipitch", "rhythm"])
def test_no_key_is_heard_outside_the_range(system):
    duet = recording(*(tone(pitch + 12) + tone(43) for pitch in TUNE[:4]))
    anything, violin = mtlm.transcribe_batch([duet, duet], system, instrument=[None, "violin"])
    assert 43 in anything.notes.pitch and not anything.parts
    assert violin.notes.pitch.tolist() == [pitch + 12 for pitch in TUNE[:4]]


@pytest.mark.parametrize("system", ["multipitch", "rhythm"])
def test_notes_that_the_range_rules_out_get_a_remark(system):
    line = recording(*map(tone, (50, 52, 62, 64, 65, 67)))
    cello, flute = mtlm.transcribe_batch([line, line], system, instrument=["cello", "flute"])
    assert (len(cello.notes), len(flute.notes)) == (6, 4)
    assert ["outside the instrument's range" in "".join(each.remarks) for each in (cello, flute)] == [False, True]


@pytest.mark.parametrize("system", ["voice", "singing"])
def test_the_range_settles_a_doubtful_octave_but_leaves_a_clear_note(system):
    def pitches(audio, instrument):
        return mtlm.transcribe(audio, system, inference=Viterbi(), instrument=instrument).notes.pitch.tolist()

    # An octave lower, these are tones whose odd harmonics are weak.
    doubtful = recording(*(tone(pitch - 12, (0.22, 1, 0.1, 0.5)) for pitch in TUNE[:4]))
    assert pitches(doubtful, "flute") == list(TUNE[:4])
    assert pitches(doubtful, "bassoon") == [pitch - 12 for pitch in TUNE[:4]]
    assert pitches(recording(*(tone(pitch + 12) for pitch in TUNE[:4])), "tuba") == [pitch + 12 for pitch in TUNE[:4]]
