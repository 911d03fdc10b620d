"""A singer with a band: generated songs, their f0 candidates, and inputs that do not fit."""

import shutil
from contextlib import nullcontext
from functools import partial
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import mir_eval
import numpy as np
import pytest
import torch

import mtlm
from mtlm import io
from mtlm.cli import main
from mtlm.cli.training import VoiceFinderTraining
from mtlm.errors import InputError
from mtlm.features.beats import follow_pulses
from mtlm.features.f0 import track_f0
from mtlm.metrics.singing import score
from mtlm.music import Audio, Beats, Chord, Contour, Notes, Transcription
from mtlm.networks.voice_finder import VoiceFinder
from mtlm.observation.singing import F0Model, TatumFrames
from mtlm.simulation.piano import from_partials, record
from mtlm.simulation.songs import session
from mtlm.simulation.songs.singer import Tune, deliver, vocalise
from mtlm.simulation.songs.speech import analyse_speech, read_speech
from mtlm.systems import Viterbi
from mtlm.systems.band import MixPredictions
from mtlm.systems.singing import SingingTranscriber
from mtlm.systems.singing.register import in_register
from mtlm.systems.singing.song import Song, Voice
from tests.devices import CUDA, simulated_cuda
from tests.singing.songs import TUNE, beats_of, recording, written

FONT = Path("/usr/share/sounds/sf2/TimGM6mb.sf2")
RATE, BEAT_S = 16000, 0.6
MELODY = written(TUNE[:12])
TRIADS = [(36, 55, 60, 64), (45, 57, 60, 64), (43, 55, 59, 62), (36, 55, 60, 64)]


def babble():
    """Vowels with moving formants, in place of speech."""
    time = torch.arange(3 * RATE).double() / RATE
    phase, formant = 2 * torch.pi * (130 * time + torch.sin(5 * time)), 600 + 250 * torch.sin(7 * time)
    gains = ((1 + 6 / (1 + ((130 * k - formant) / 120) ** 2)) / k for k in range(1, 40))
    tone = sum(gain * torch.sin(k * phase) for k, gain in enumerate(gains, 1))
    return Audio((0.05 * tone * torch.sin(4 * torch.pi * time) ** 2).float(), RATE)


@pytest.fixture(scope="module")
def band():
    """A piano on every beat, a bass drum on the first and third, and a snare drum on the others."""
    rows = [(BEAT_S * beat, BEAT_S * (beat + 0.9), pitch) for beat in range(16) for pitch in TRIADS[beat // 4]]
    onset_s, offset_s, pitch = torch.tensor(rows, dtype=torch.float64).T
    rng = np.random.default_rng(0)
    samples = record(Notes(onset_s, offset_s, pitch.long()), from_partials(rng, 1.0, 3), 16 * BEAT_S, rng)[0].samples
    time = torch.arange(round(BEAT_S * RATE)) / RATE
    kick, snare = torch.sin(400 * time), torch.from_numpy(rng.normal(size=len(time))).float()
    return samples / samples.std() + 3 * (torch.stack([kick, snare / 2]) * (-25 * time).exp()).flatten().repeat(8)


@pytest.fixture(scope="module")
def song(band):
    voice = recording(MELODY).samples[: len(band)]
    return Audio(0.05 * (band + torch.nn.functional.pad(voice / voice.std(), (0, len(band) - len(voice)))), RATE)


@pytest.fixture(scope="module")
def heard(song):
    return SingingTranscriber().transcribe(song, Viterbi())


def test_a_song_gives_a_lead_sheet(heard, tmp_path):
    assert score(heard, Transcription(MELODY))["pitch_error"].value < 0.15
    assert mir_eval.beat.f_measure(BEAT_S * np.arange(16), heard.beats.time_s.numpy()) > 0.9
    assert heard.remarks == ()
    symbols = ElementTree.parse(heard.save(tmp_path / "song.musicxml")).iter("root-step")
    assert [step.text for step in symbols][:3] == ["C", "A", "G"]


def test_no_correction_leaves_a_songs_evidence_as_it_is(song):
    model = SingingTranscriber(chords=False)
    evidence = model.observe([song])
    again = model.correct(evidence)
    torch.testing.assert_close((again.log_likelihood, again.edges), (evidence.log_likelihood, evidence.edges))


def test_a_singer_50_cents_flat_of_the_band_keeps_the_key(band):
    voice = recording(MELODY, cents=-50).samples[: len(band)]
    mix = Audio(0.05 * (band + torch.nn.functional.pad(voice / voice.std(), (0, len(band) - len(voice)))), RATE)
    result = SingingTranscriber().transcribe(mix, Viterbi())
    assert score(result, Transcription(MELODY))["pitch_error"].value < 0.15
    assert result.key_fifths == 0 and "cents flat of the band" in result.remarks[0]


def test_a_song_and_a_solo_are_the_same_in_a_batch(song, heard):
    solo, beats = recording(MELODY), beats_of([4] * 4)
    together = SingingTranscriber().transcribe_batch([solo, song], [beats, None], Viterbi())
    for result, alone in zip(
        together, (SingingTranscriber().transcribe(solo, Viterbi(), beats=beats), heard), strict=True
    ):
        assert result.notes.pitch.tolist() == alone.notes.pitch.tolist()
        assert result.log_prob == pytest.approx(alone.log_prob, rel=1e-3)
    assert together[0].chords == ()


@pytest.mark.parametrize("real", [False, pytest.param(True, marks=pytest.mark.gpu)])
def test_a_song_on_another_device(song, heard, real):
    with nullcontext(CUDA) if real else simulated_cuda(8) as device, torch.backends.cudnn.flags(enabled=real):
        result = SingingTranscriber().to(device).transcribe(song, Viterbi())
        assert result.notes.pitch.device == device
    assert result.notes.pitch.tolist() == heard.notes.pitch.tolist()
    assert [chord.label for chord in result.chords] == [chord.label for chord in heard.chords]


@pytest.mark.parametrize(("command", "advice"), [("singing", "mtlm multipitch"), ("voice", "mtlm singing")])
def test_a_band_given_to_the_wrong_command_is_named(band, song, tmp_path, capsys, command, advice):
    io.write_audio(song if command == "voice" else Audio(0.05 * band, RATE), tmp_path / "take.wav")
    main([command, str(tmp_path / "take.wav"), "-o", str(tmp_path / "take.csv")])
    (line,) = capsys.readouterr().err.splitlines()
    assert "take.wav" in line and advice in line


def test_a_band_alone_gives_a_chord_chart(band, tmp_path):
    chart = SingingTranscriber().transcribe(Audio(0.05 * band, RATE), Viterbi())
    assert len(chart.notes) == 0 and "chord chart" in chart.remarks[0]
    assert mir_eval.beat.f_measure(BEAT_S * np.arange(16), chart.score_beats().time_s.numpy()) > 0.9
    assert {chord.onset_s for chord in chart.chords[1:]} <= set(chart.beats.time_s.tolist())
    bars = ElementTree.parse(chart.save(tmp_path / "chart.musicxml")).iter("measure")
    assert [bar.findtext(".//root-step") for bar in bars][:4] == ["C", "A", "G", "C"]


@pytest.mark.parametrize(("frames", "probability", "doubted"), [(400, 0.95, False), (400, 0.6, True), (30, 0.95, True)])
def test_unsure_or_scant_singing_is_doubted(frames, probability, doubted):
    sung = torch.arange(1000) < frames
    contour = Contour(torch.arange(1000).double() / 100, 440.0 * sung)
    doubts = torch.tensor([69, 57, probability, 0]) * sung[:, None]
    assert bool(Voice.of(contour, MixPredictions(contour, doubts, torch.zeros(2, 1000))).remarks) == doubted


def test_a_doubtful_pitch_far_from_the_singers_is_a_rest_and_a_clear_one_stays():
    verse = torch.tensor([55, 43, 0.95, 0]) + torch.randn(2000, 1) * torch.tensor([2, 0, 0, 0])
    others = torch.tensor([[56, 44, 0.6, 0], [72, 60, 0.6, 0], [72, 60, 0.95, 0], [72, 55, 0.4, 0.3]])
    near, far, clear, rivals = in_register(torch.cat([verse, others]))[-4:, 2:]
    assert near[0] > 0.6 and far[0] < 0.3 and clear[0] > 0.8 and rivals[1] > 3 * rivals[0]
    assert not in_register(torch.zeros(5, 4)).any()


def downbeats_of(downbeat_logits, chords=()):
    """Which beats start the bars of a band with no singer and clear beats, 0.5 s apart."""
    pulse = torch.full((2, len(downbeat_logits), 50), -8.0)
    pulse[0, :, 0] = 5
    pulse[1, :, 0] = downbeat_logits
    time_s = torch.arange(pulse[0].numel()).double() / 100
    silent = torch.zeros(len(time_s))
    band = MixPredictions(Contour(time_s, silent), torch.zeros(len(time_s), 4), pulse.flatten(1), silent)
    voice = Voice.absent(band)._replace(chords=chords)

    (setting,) = SingingTranscriber()._on_grids([Song(voice, Beats(time_s[::50]), None)], [voice]).settings
    return (setting.grid.beats.beat_in_bar == 1).nonzero()[:, 0]


@pytest.mark.parametrize(("misled_bars", "beats_of_bars"), [(2, {4}), (6, {2, 4})])
def test_the_bar_lines_move_only_for_downbeats_that_insist(misled_bars, beats_of_bars):
    beat = torch.arange(64)
    is_downbeat = (beat - 2 * (beat >= 4 * misled_bars)) % 4 == 0
    assert set(downbeats_of(torch.where(is_downbeat, 3.0, -3.0)).diff().tolist()) == beats_of_bars


@pytest.mark.parametrize(("first", "beats_in_bar", "early_beats"), [(1, 4, 0), (3, 4, 0.5), (2, 3, 0)])
def test_the_chords_place_the_bar_lines_where_the_network_cannot(first, beats_in_bar, early_beats):
    downbeats = range(first, 32, beats_in_bar)
    edges_s = [0, *(0.5 * (beat - early_beats) for beat in downbeats), 16]
    chords = tuple(Chord(*span, ("C:maj", "G:maj")[n % 2]) for n, span in enumerate(pairwise(edges_s)))
    assert downbeats_of(torch.full((32,), -1.1), chords).tolist() == list(downbeats)


def test_a_real_song(real_data):
    clip = real_data("songs") / "Rock_05.flac"
    result, f0 = mtlm.transcribe(clip, system="singing"), io.read_contour(clip.with_suffix(".f0.csv"))
    contours = (each.double().numpy() for own in (f0, result.contour) for each in (own.time_s, own.hz))
    assert mir_eval.melody.evaluate(*contours)["Overall Accuracy"] > 0.7


def test_frames_with_one_certain_candidate_score_as_plain_ones():
    pitch = (60 + torch.randn(5, 12)).where(torch.rand(5, 12) < 0.7, torch.nan)
    plain, sung = TatumFrames(pitch, torch.full((5,), 0.15), torch.rand(5)), pitch.isfinite()
    doubts = torch.stack([pitch.nan_to_num(0), 0 * sung, 1.0 * sung, 0 * sung], -1)
    scores = (F0Model().tatum_scores(frames, torch.arange(57, 64)) for frames in (plain, plain._replace(doubts=doubts)))
    torch.testing.assert_close(*scores)


def test_a_second_f0_candidate_costs_little():
    plain = TatumFrames(torch.full((1, 12), 72.0), torch.tensor([0.15]), torch.zeros(1))
    torn = plain._replace(doubts=torch.tensor([72, 60, 0.5, 0.45]).expand(1, 12, 4))
    (sure,), (unsure,) = (F0Model().tatum_scores(frames, torch.tensor([60, 66, 72]))[0] for frames in (plain, torn))
    assert sure[2] - sure[0] > 10 and 0 < unsure[2] - unsure[0] < 0.5 and unsure[0] > unsure[1] + 4


def test_the_pulse_passes_over_a_missing_and_a_stray_beat():
    probability = torch.zeros(1200)
    probability[20::50], probability[520], probability[745] = 0.9, 0, 0.9
    (beats,) = follow_pulses([probability])
    assert mir_eval.beat.f_measure(np.arange(0.2, 12, 0.5), beats.time_s[(beats.time_s - 6).abs() < 6].numpy()) == 1


def test_the_generated_singer_sings_its_labels():
    speech, rng = analyse_speech([babble()]), np.random.default_rng(1)
    delivery = deliver(Tune(MELODY.onset_s.numpy(), MELODY.offset_s.numpy(), MELODY.pitch.numpy()), speech, 500, rng)
    sound, voiced = vocalise(delivery, speech, rng)
    tracked = track_f0(Audio(torch.from_numpy(sound), RATE)).pitch.numpy()[:500]
    assert voiced.mean() > 0.5 and (np.abs(tracked - delivery.pitch)[voiced] < 0.3).mean() > 0.9


def test_silence_is_no_speech(tmp_path):
    io.write_audio(Audio(torch.zeros(RATE), RATE), tmp_path / "quiet.wav")
    with pytest.raises(InputError, match=r"quiet\.wav: holds no speech"):
        read_speech(tmp_path / "quiet.wav")


@pytest.fixture
def font():
    if not FONT.exists() or not shutil.which("fluidsynth"):
        pytest.skip("needs FluidSynth and the TimGM6mb sound font")
    return FONT


@pytest.mark.parametrize("kind", list(session._KINDS))
def test_each_kind_of_mix_is_labelled(font, monkeypatch, kind):
    monkeypatch.setattr(session, "_KINDS", {kind: 1.0})
    (mix,) = session.Session([written(TUNE)], [analyse_speech([babble()])], [font]).mixes(
        4, 1, np.random.default_rng(2)
    )
    assert mix.audio.samples.isfinite().all() and len(mix.pitch) == 400
    assert np.isfinite(mix.pitch).any() == (kind in ("song", "voice"))
    assert bool(len(mix.beat_s)) == (kind in ("song", "band"))


def test_the_command_trains_a_finder(font, song, tmp_path, monkeypatch):
    monkeypatch.setattr("mtlm.cli.training.VoiceFinderTraining", partial(VoiceFinderTraining, seconds=3, batch=1))
    io.write_audio(babble(), tmp_path / "speech.wav")
    io.write_transcription(Transcription(written(TUNE)), tmp_path / "tune.mid")
    sources, output = (
        (tmp_path / "tune.mid", "--speech", tmp_path / "speech.wav", "--font", font),
        tmp_path / "m.safetensors",
    )
    assert main(["train", "songs", *map(str, sources), "--takes=1", "--steps=2", "-o", str(output)]) == 0
    assert io.load_model(output, VoiceFinder)(torch.rand(1, 2, 288, 9)).salience.isfinite().all()
