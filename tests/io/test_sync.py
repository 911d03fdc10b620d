"""A score in the seconds of its performance: the tempo map, the synced MIDI file, the beats and the sound."""

from dataclasses import replace
from pathlib import Path

import mido
import pytest
import torch

import mtlm
from mtlm.cli import main
from mtlm.errors import InputError
from mtlm.io import read_audio, read_beats, read_midi
from mtlm.io.playback import as_written
from mtlm.music import Beats, Contour, Meter, Notes, TempoMap, Transcription
from mtlm.systems.result import Result

WALTZ = Path(mtlm.__file__).parent / "example" / "waltz.mid"


def played(onset_q, onset_s, **facts):
    onset_q, onset_s = (torch.as_tensor(times, dtype=torch.float64) for times in (onset_q, onset_s))
    notes = Notes(onset_s, onset_s + 0.1, 60 + torch.arange(len(onset_q)) % 12, onset_q, torch.full_like(onset_q, 0.25))
    return Result.of(Transcription(notes, Meter(3, 4), tempo=100.0, **facts))


def places_in_bars(path):
    """Each note's quarter notes from the bar line before it, by the file's own time signatures."""
    midi = mido.MidiFile(path)
    now, start, bar, places = 0, 0, 4, []
    for message in mido.merge_tracks(midi.tracks):
        now += message.time / midi.ticks_per_beat
        if message.type == "time_signature":
            start, bar = now, 4 * message.numerator / message.denominator
        elif message.type == "note_on":
            places.append(round(bar - (start - now - 1e-6) % bar, 3))
    return places


def test_a_tempo_map_goes_both_ways():
    quarters, seconds = torch.tensor([[-1.0, 2, 3, 8], [0.5, 2, 4, 5]], dtype=torch.float64)
    tempo_map = TempoMap.through(quarters, seconds)
    torch.testing.assert_close(tempo_map.seconds(quarters), seconds)
    anywhere = torch.linspace(-5, 12, 40, dtype=torch.float64)
    torch.testing.assert_close(tempo_map.quarters(tempo_map.seconds(anywhere)), anywhere)


def test_a_steady_performance_has_one_tempo():
    onset_q = torch.arange(60.0)
    tempos = played(onset_q, 2 + 0.6 * onset_q + 0.01 * (torch.rand(60) - 0.5)).tempo_map().tempos
    assert list(tempos.values()) == pytest.approx([100], abs=0.1)


@pytest.mark.parametrize("first_q", [0, 0.5, 2, -1])
@pytest.mark.parametrize("first_s", [0, 0.02, 0.4, 1.5, 9.3])
def test_a_synced_file_plays_along_and_keeps_its_notes_on_the_grid(tmp_path, first_q, first_s):
    onset_q = first_q + torch.arange(40) / 2
    onset_s = first_s + torch.cat([torch.zeros(1), (0.15 + 0.4 * torch.rand(39)).cumsum(0)])
    path = played(onset_q, onset_s).save(tmp_path / "a.mid", sync=True)
    assert (read_midi(path).onset_s - onset_s).abs().max() < 0.035
    after_the_first_bar_line = onset_q >= -(-first_q // 3) * 3
    places = torch.tensor(places_in_bars(path))
    assert places[after_the_first_bar_line].tolist() == (onset_q[after_the_first_bar_line] % 3).tolist()


def test_a_pause_too_long_for_a_midi_tempo_is_made_up_for(tmp_path):
    onset_s = [1, 1.6, 7.6, 8.2, 8.8, 10]
    path = played([0, 1, 1.25, 2.25, 3.25, 4], onset_s).save(tmp_path / "a.mid", sync=True)
    assert read_midi(path).onset_s[-2:].tolist() == pytest.approx(onset_s[-2:], abs=0.035)


def test_a_note_played_out_of_turn_does_not_turn_time_back():
    tempo_map = played([0, 1, 2, 3, 4], [1, 2, 1.9, 3, 4]).tempo_map()
    assert min(tempo_map.tempos.values()) > 0


@pytest.mark.parametrize("beat_q", [1, 0.5])
def test_a_sung_melody_is_synced_to_its_beats_and_not_to_the_singer(beat_q):
    beat_s = 3 + 0.6 * beat_q * torch.arange(-2.0, 40, dtype=torch.float64)
    onset_q = torch.arange(1.0, 16)
    contour = Contour(torch.zeros(1), torch.zeros(1))
    song = played(onset_q, 3 + 0.6 * onset_q - 0.07, beats=Beats(beat_s), contour=contour)
    torch.testing.assert_close(song.tempo_map().seconds(onset_q.double()), 3 + 0.6 * onset_q.double())


def test_the_sound_has_the_written_rhythm_in_the_bars_as_played(tmp_path):
    result = played([0, 1, 2, 3, 4, 5, 6], [1, 1.2, 2.5, 4, 4.2, 4.4, 5.5])
    presses, line_s = as_written(result)
    assert presses.onset_s.tolist() == pytest.approx([1, 2, 3, 4, 4.5, 5, 5.5])
    assert line_s[:3].tolist() == pytest.approx([1, 4, 5.5])

    # The clicks are far above the notes.
    audio = read_audio(
        replace(result, notes=replace(result.notes, pitch=torch.full((7,), 36))).save(tmp_path / "a.wav")
    )
    sharpness = audio.samples.diff(n=2).abs()
    loud_s = (sharpness > 0.5 * sharpness.max()).nonzero()[:, 0] / audio.sample_rate
    assert loud_s.round(decimals=1).unique().tolist() == pytest.approx([1, 4, 5.5])


def test_saved_beats_are_read_back_as_the_same_bars(tmp_path):
    path = tmp_path / "take.beats.csv"
    assert main(["rhythm", str(WALTZ), "--save-beats", str(path)]) == 0
    saved = read_beats(path)
    assert saved.beat_in_bar[:5].tolist() == [3, 1, 2, 3, 1]
    again = mtlm.transcribe(WALTZ, "rhythm", beats=path).score_beats()
    assert again.beat_in_bar.tolist() == saved.beat_in_bar.tolist()
    assert (again.time_s - saved.time_s).abs().median() < 0.03


def test_sync_is_for_midi_alone(tmp_path, capsys):
    with pytest.raises(InputError, match=r"a\.csv: sync is for a MIDI file"):
        played([0, 1], [0, 1]).save(tmp_path / "a.csv", sync=True)
    assert main(["rhythm", str(WALTZ), "-o", str(tmp_path / "a.svg"), "--sync"]) == 2
    assert "--sync is for a MIDI file" in capsys.readouterr().err
