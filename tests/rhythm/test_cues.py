import pytest
import torch

from mtlm.cli import main
from mtlm.errors import InputError
from mtlm.io import load_model, write_transcription
from mtlm.language.rhythm import Rhythm
from mtlm.language.rhythm.context import VALUES
from mtlm.music import Meter, Notes, Transcription
from mtlm.systems.rhythm import RhythmTranscriber
from mtlm.training.rhythm_cues import train_cues
from tests.rhythm.takes import play

WALTZ = Rhythm(torch.tensor([0] + [48, 12, 12] * 30).cumsum(0), Meter(3, 4), torch.full((91,), 60))


def test_training_learns_the_values():
    with torch.enable_grad():
        network = train_cues([WALTZ], steps=12)
    cues = network(WALTZ.values[None, :30] / 40, WALTZ.pitch[None, :31])
    half = cues.value[0, :, VALUES.tolist().index(48)]
    assert half[::3].mean() > half[1::3].mean() + 0.1
    with pytest.raises(InputError, match="passages"):
        train_cues([Rhythm(WALTZ.onsets[:9], WALTZ.meter, WALTZ.pitch[:9])])


def test_pitch_tells_threes_from_fours():
    model = RhythmTranscriber()
    for figure in ([48, 55, 64], [48, 55, 64, 55]):
        pitch = [note + shift for shift in (0, 0, 5, 5, 7, 7, 0, 0) for note in figure]
        result = model.transcribe(play([0.4] * len(pitch), 120, 0.005, pitch=pitch))
        value = float(result.notes.score_onset_q.diff().median())
        assert (round(result.meter.bar_q / value) % 3 == 0) == (len(figure) == 3)


@pytest.mark.parametrize("kind", ["context", "markov"])
def test_the_training_command(kind, tmp_path):
    onsets = WALTZ.onsets.double() / 24
    notes = Notes(onsets, onsets + 0.5, WALTZ.pitch, onsets, torch.full_like(onsets, 0.5))
    write_transcription(Transcription(notes, WALTZ.meter, tempo=60.0), tmp_path / "waltz.mid")
    table = tmp_path / "mine.safetensors"
    assert main(["train", "rhythm", str(tmp_path / "waltz.mid"), "--kind", kind, "-o", str(table)]) == 0
    learned, other = load_model(table).log_prob(torch.tensor([[48, 12, 12, 48], [24, 24, 24, 24]]))
    assert learned > other + 3
