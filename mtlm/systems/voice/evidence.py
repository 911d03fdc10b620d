"""The voice system's front end: an f0 contour, cut into events at candidate onsets that each have a probability.

Shapes: B recordings of up to T frames of 10 ms and E events.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.features.f0 import ContourBatch
from mtlm.features.onsets import OnsetDetector
from mtlm.features.onsets.cues import analyse_voice_batch
from mtlm.features.onsets.events import describe_event_batch
from mtlm.inference.ragged import inside, to_front
from mtlm.music import Audio, Corrections, Meter
from mtlm.music.sung import SungEvents
from mtlm.systems.band import MixAnalyser
from mtlm.systems.instruments import pitch_ranges
from mtlm.systems.stages import EvidenceBatch, PieceError

# All were set by hand.
_MOST_EVENTS_IN_NOTE = 16
_PROBABILITY_FLOOR = 1e-6  # how near to 0 or 1 an onset's probability may come
_SILENCE = 1e-4  # RMS; three steps of 16-bit audio
_EDGE_FRAMES = 3  # at each end of a recording, where a constant offset looks like a step
_LEAST_SUNG_S = 0.12  # a recording needs one event that is voiced for this long
_LEAD_IN = 30  # frames after the first candidate, within which a likely onset replaces it

_OTHERWISE = "for a song with its band try `mtlm singing`, and for instruments `mtlm multipitch`"
NOT_ONE_LINE = f"seems to hold more than one line; {_OTHERWISE}"


class VoiceTake(NamedTuple):
    """One recording, and what is known about it."""

    audio: Audio
    meter: Meter | None
    tempo: float | None
    corrections: Corrections = Corrections()
    instrument: str | None = None


@dataclass(frozen=True, eq=False)
class VoiceEvidence(EvidenceBatch):
    """B recordings, each cut into events at its candidate onsets. A note is a run of events.

    Attributes:
        lengths: [B], the events of each recording, at least one.
        onset_frames: [B, E], the rising frame numbers at which the events begin. Each holds a voiced frame.
        onset_probs: [B, E], the probability that an event starts a note. The first event always does.
        contours: the f0 and the amplitude, [B, T], with a frame every 10 ms.
        meters, tempi: what was given for each recording, or None; or empty. Only the bar lines depend on them.
        accompanied: whether each recording seems to hold more than one line, which its result remarks; or empty.
        corrections: what the user says of each recording's score, or empty. Only `write` reads them.

    Example:
        Half a second each of A3 and C4, from a tracker of one's own:

        >>> from mtlm.pipelines import VoiceTranscriber
        >>> hz = torch.tensor([[220.0] * 50 + [261.6] * 50])
        >>> contours = ContourBatch(hz, torch.ones_like(hz), torch.ones_like(hz), torch.tensor([100]))
        >>> frames, probs = torch.tensor([[0, 20, 50]]), torch.tensor([[0.9, 0.1, 0.9]])
        >>> model = VoiceTranscriber(bars=None)
        >>> model.write(model(VoiceEvidence(torch.tensor([3]), frames, probs, contours)))[0].notes.pitch.tolist()
        [57, 60]
    """

    onset_frames: Tensor
    onset_probs: Tensor
    contours: ContourBatch
    meters: tuple[Meter | None, ...] = ()
    tempi: tuple[float | None, ...] = ()
    accompanied: tuple[bool, ...] = ()
    corrections: tuple[Corrections, ...] = ()

    @property
    def real(self) -> Tensor:
        """[B, E]: whether an event lies within its recording."""
        return inside(self.lengths, self.onset_frames.shape[1])

    def events(self, dtype: torch.dtype | None = None) -> SungEvents:
        """What is sung in each event, [B, E], by default in the contours' dtype."""
        hz, amplitude = (column.to(dtype or column.dtype) for column in (self.contours.hz, self.contours.amplitude))
        contours = replace(self.contours, hz=hz, amplitude=amplitude)
        return describe_event_batch(contours, self.onset_frames, self.lengths)

    def prior(self, dtype: torch.dtype) -> Tensor:
        """[B, E]: `onset_probs` kept away from 0 and 1, which could leave no reading possible."""
        probs = self.onset_probs.to(dtype).where(self.real, 0.5)
        return probs.clamp(_PROBABILITY_FLOOR, 1 - _PROBABILITY_FLOOR)

    def likely(self) -> Tensor:
        """[B, E]: the onsets that are more likely than not, the first, and enough others that no note is too long."""
        return self.real & (self._ages() == 0)

    def longest_notes(self) -> Tensor:
        """[B]: the most events in a note: the longest run from one likely onset to the next, and two besides."""
        longest_run = (self._ages() * self.real).amax(1) + 1
        return (longest_run + 2).clamp_max(_MOST_EVENTS_IN_NOTE).minimum(self.lengths)

    def _ages(self) -> Tensor:
        """[B, E]: the events since the last likely onset, modulo the most that a note may hold."""
        index = torch.arange(self.onset_frames.shape[1], device=self.lengths.device)
        last_likely = (index * (self.onset_probs > 0.5)).cummax(1).values
        return (index - last_likely) % _MOST_EVENTS_IN_NOTE

    def only(self, kept: Tensor) -> "VoiceEvidence":
        """The evidence with no candidates but those that are `kept` [B, E]."""
        lengths = kept.sum(1)
        most = int(lengths.max())
        frames, probs = (to_front(kept, column)[:, :most] for column in (self.onset_frames, self.onset_probs))
        return replace(self, lengths=lengths, onset_frames=frames, onset_probs=probs)


def predict(
    takes: Sequence[VoiceTake], detector: OnsetDetector, band: MixAnalyser, device: torch.device
) -> VoiceEvidence:
    """Track the f0 and detect the onsets, on `device`. A recording that holds no note raises `PieceError`."""
    audios, meters, tempi, corrections, instruments = zip(*takes, strict=True)
    on_device = [Audio(audio.samples.to(device), audio.sample_rate) for audio in audios]
    frames = analyse_voice_batch(on_device, pitch_ranges(instruments))
    contours = frames.contours

    before_end = inside(contours.lengths - _EDGE_FRAMES, contours.hz.shape[1])  # [B, T]
    amplitude = contours.amplitude.where(before_end, 0)[:, _EDGE_FRAMES:]
    _require(amplitude.amax(1) >= _SILENCE, "is silent")

    starts, probs, lengths = detector.detect(frames)  # [B, E], [B, E], [B]
    accompanied = tuple(band.accompanied(audios, contours))
    contours = replace(contours, gain_db=None)  # Nothing after the detectors needs it.
    evidence = VoiceEvidence(lengths, starts, probs, contours, meters, tempi, accompanied, corrections)
    sung = (evidence.events().voiced_s > _LEAST_SUNG_S - 1e-4) & evidence.real
    _require(sung.any(1), f"holds only noise: no sound in it has a pitch for long enough to be a note; {_OTHERWISE}")

    # The first event has to start a note, so drop the unlikely ones that lead up to the first likely onset.
    opening = evidence.real & (probs > 0.5) & (starts < starts[:, :1] + _LEAD_IN)
    first_likely = opening.byte().argmax(1)  # [B], 0 if there is none
    return evidence.only(evidence.real & ~inside(first_likely, starts.shape[1]))


def _require(holds: Tensor, cause: str) -> None:
    """Raise `PieceError` for the first recording at which `holds` [B] is False."""
    flags = holds.tolist()
    if False in flags:
        raise PieceError(flags.index(False), cause)
