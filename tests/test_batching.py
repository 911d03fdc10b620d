"""The stages and the driver that all systems share, on a system small enough to see through."""

import weakref
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch

import mtlm
from mtlm.inference.ragged import pad_ragged
from mtlm.music import Notes, Transcription
from mtlm.systems import EvidenceBatch, Posterior, Transcriber, Viterbi
from mtlm.systems.stages import PieceError


@dataclass(frozen=True, eq=False)
class PitchEvidence(EvidenceBatch):
    pitch: torch.Tensor


class PitchPosterior(Posterior):
    @property
    def mode(self):
        return self.evidence.pitch

    def _draw(self, count):
        return self.mode + torch.randint(3, (count, len(self.mode), 1))


class Echo(Transcriber):
    """Writes down the pitches that it is given. It has room for `room` padded notes, and reckons 0.1 GB each."""

    system = "rhythm"

    def __init__(self, room=10**6):
        super().__init__()
        self.room, self.batches, self.held = room, [], []
        self.register_buffer("anchor", torch.zeros(()))

    def methods(self):
        return (Viterbi(),)

    def _read(self, source, *, shift=0):
        pitch = torch.tensor(list(source.read_bytes())) if isinstance(source, Path) else source
        if not len(pitch):
            raise mtlm.InputError("is empty")
        return pitch + shift

    def _footprint(self, signal, inference):
        return 1e8 * len(signal)

    def _observe(self, signals, progress):
        for index, signal in enumerate(signals):
            if signal.max() > 127:
                raise PieceError(index, "is too high")
        pitch, lengths = pad_ragged(signals)
        return PitchEvidence(lengths, pitch)

    def _infer(self, evidence, inference, progress):
        assert [held for held in self.held if held() is not None] == [], "a failed batch still holds its memory"
        if evidence.pitch.numel() > self.room:
            self.held.append(weakref.ref(evidence.pitch))
            raise torch.OutOfMemoryError("out of memory")
        self.batches.append(evidence.lengths.tolist())
        return PitchPosterior(evidence)

    def _write(self, posterior, reading):
        pitches = (row[:length] for row, length in zip(reading, posterior.evidence.lengths, strict=True))
        return [Transcription(Notes(torch.arange(len(p)) + 0.0, torch.arange(len(p)) + 1.0, p)) for p in pitches]


def tunes(*lengths):
    return [torch.arange(length) + 40 + length for length in lengths]


def pitches(results):
    return [result.notes.pitch.tolist() for result in results]


@pytest.mark.parametrize(
    ("settings", "batches"),
    [
        ({"memory_gb": 100}, [[2, 3, 3, 4, 9]]),
        ({"batch_size": 2}, [[2, 3], [3, 4], [9]]),
        ({"batch_size": 1}, [[4], [9], [2], [3], [3]]),
        ({"memory_gb": 0.9}, [[2, 3, 3], [4], [9]]),
    ],
)
def test_pieces_are_grouped_by_length_within_the_limits_and_come_back_in_order(settings, batches):
    model, sources = Echo(), tunes(4, 9, 2, 3, 3)
    assert pitches(mtlm.transcribe_batch(sources, model, **settings)) == [tune.tolist() for tune in sources]
    assert model.batches == batches


def test_short_pieces_are_not_padded_to_a_far_longer_one():
    model = Echo()
    mtlm.transcribe_batch(tunes(1, 1, 40, 1), model, memory_gb=100)
    assert model.batches == [[1, 1, 1], [40]]


def test_an_option_is_one_value_or_one_for_each_source():
    sources = torch.tensor([[60, 62], [70, 72]])
    assert pitches(mtlm.transcribe_batch(sources, Echo(), shift=1)) == [[61, 63], [71, 73]]
    assert pitches(mtlm.transcribe_batch(sources, Echo(), shift=[1, 2])) == [[61, 63], [72, 74]]
    assert mtlm.transcribe_batch([], Echo()) == []


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        (tunes(1, 2), {"shift": [1]}, "2 sources but 1 values of shift"),
        (tunes(1, 2), {"shfit": 1}, "no option shfit; choose from shift, alternatives"),
        (tunes(1, 2), {"batch_size": 0}, "batch_size"),
        ("take.mid", {}, "a list of sources"),
        (torch.arange(3), {}, "a list of sources"),
    ],
)
def test_a_mistake_in_the_call_is_raised_at_once(sources, options, message):
    with pytest.raises(mtlm.InputError, match=message):
        mtlm.transcribe_batch(sources, Echo(), **options)


def test_a_bad_piece_fails_alone_and_by_name(tmp_path):
    files = {"one": b"<>", "empty": b"", "high": b"<\xff", "two": b"<@"}
    paths = [tmp_path / f"{name}.bin" for name in files]
    for path, content in zip(paths, files.values(), strict=True):
        path.write_bytes(content)
    with pytest.warns(UserWarning, match="was not transcribed") as warned:
        one, empty, high, two = mtlm.transcribe_batch(paths, Echo())
    assert len(warned) == 2
    assert pitches([one, two]) == [[60, 62], [60, 64]]
    assert (one.title, str(empty), str(high)) == ("one", f"{paths[1]}: is empty", f"{paths[2]}: is too high")
    with pytest.raises(mtlm.InputError, match=r"high\.bin: is too high"):
        Echo().observe([paths[0], paths[2]])
    with pytest.raises(mtlm.InputError, match="source 1: is too high"):
        Echo().observe([torch.tensor([60]), torch.tensor([200])])


def test_a_batch_that_runs_out_of_memory_is_freed_halved_and_tried_again():
    model, sources = Echo(room=8), tunes(4, 4, 4, 4, 9)
    with pytest.warns(UserWarning, match="source 4: needs more memory than cpu has free"):
        *results, too_long = mtlm.transcribe_batch(sources, model, memory_gb=100)
    assert pitches(results) == [tune.tolist() for tune in sources[:4]]
    assert isinstance(too_long, mtlm.InputError)
    assert model.batches == [[4, 4], [4], [4]]


def test_samples_are_plain_draws_and_alternatives_are_different_scores(tmp_path):
    model = Echo()
    posterior = model(model.observe(tunes(1, 2)))
    assert posterior.sample((4, 5)).shape == (4, 5, 2, 2)
    first, _ = model.write(posterior, samples=30)
    assert len(first.alternatives) == 30
    assert {other.notes[0].pitch for other in first.alternatives} == {41, 42, 43}
    assert first.alternatives[0].save(tmp_path / "draw.csv").is_file()
    many, one = mtlm.transcribe_batch(tunes(1, 2), model, alternatives=[10, 1])
    assert sorted(pitches(many.alternatives)) == [[42], [43]]
    assert one.alternatives == ()


def test_a_sampler_says_that_it_has_no_normaliser():
    model = Echo()
    posterior = model(model.observe(tunes(2)))
    with pytest.raises(NotImplementedError, match="has no normaliser"):
        posterior.log_normaliser  # noqa: B018
    with pytest.raises(NotImplementedError, match="has no normaliser"):
        posterior.log_prob(model.write(posterior))


def test_a_subclass_that_overrides_transcribe_is_called_for_each_piece():
    class Shifted(Echo):
        def transcribe(self, source, *arguments, **options):
            return super().transcribe(source + 1, *arguments, **options)

    assert pitches(mtlm.transcribe_batch(tunes(1, 1), Shifted())) == [[42], [42]]
