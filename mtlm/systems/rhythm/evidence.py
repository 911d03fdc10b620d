"""What the rhythm system hears in a batch of takes: the intervals between onsets, and the cues to their values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference.checks import holds
from mtlm.inference.ragged import inside, pad_ragged
from mtlm.language.rhythm.context import VALUES
from mtlm.music import Meter
from mtlm.networks.rhythm_cues import CueNetwork
from mtlm.systems.keyboard.takes import PianoTake
from mtlm.systems.rhythm.cues import weigh_values
from mtlm.systems.rhythm.lines import Line
from mtlm.systems.rhythm.onsets import Onsets
from mtlm.systems.stages import EvidenceBatch, PieceError, for_piece

USUAL_TEMPO = 100.0
"""Quarter notes a minute: the centre of the prior where no tempo is given."""


@dataclass(frozen=True, eq=False)
class RhythmEvidence(EvidenceBatch):
    """B takes of T + 1 onsets. Only `lengths` and `intervals` are needed.

    Attributes:
        lengths: [B], the intervals of each take: at least 1.
        intervals: [B, T] seconds from each onset to the next, above 0.
        log_values: [B, T, 49] log weights added to each interval's value, in the order of `RhythmEvidence.VALUES`:
            the cue network's, or those of your own. A value that is not among them takes the weight of the next.
        pitch: [B, T + 1] the highest MIDI pitch of each onset, which helps to place the bar lines.
        tempo: [B] quarter notes a minute, roughly; 0 where it is not known.
        meters: for each take, its metre or None.
        onsets: for each take, the notes that were played. Without them, `write` makes notes from the intervals.
        lines: for each take, its ornaments and what else its file and its user know, for `write`.

    Example:
        >>> from mtlm.systems.rhythm import LineTranscriber
        >>> import torch
        >>> evidence = RhythmEvidence(torch.tensor([4]), torch.tensor([[0.6, 0.3, 0.3, 0.6]]))
        >>> LineTranscriber()(evidence).mode.values.tolist()
        [[24, 12, 12, 24]]
    """

    VALUES: ClassVar[tuple[int, ...]] = tuple(VALUES.tolist())
    """Every plain or tied note value, in ticks."""

    intervals: Tensor
    log_values: Tensor | None = None
    pitch: Tensor | None = None
    tempo: Tensor | None = None
    meters: Sequence[Meter | str | None] = ()
    onsets: tuple[Onsets, ...] = ()
    lines: tuple[Line, ...] = ()


def observe(lines: Sequence[Line], network: CueNetwork | None, like: Tensor) -> RhythmEvidence:
    """The lines as one batch, on the device and in the dtype of `like`."""
    onsets = []
    for index, line in enumerate(lines):
        with for_piece(index):
            onsets.append(Onsets.of(line.notes()))
    meters, tempi = zip(*(meter_and_tempo(line.take) for line in lines), strict=True)
    intervals, lengths = pad_ragged([each.onset_s.diff() for each in onsets], 1)
    intervals, lengths = intervals.to(like), lengths.to(like.device)
    pitch = pad_ragged([each.pitch.long() for each in onsets])[0].to(like.device)
    tempo, log_values = like.new_tensor([each or 0 for each in tempi]), None
    if network is not None:
        # Played back at a usual tempo, a take suggests the values that the given tempo implies.
        slower = (tempo / USUAL_TEMPO).where(tempo > 0, 1).unsqueeze(-1)
        log_values = weigh_values(network, intervals * slower, pitch, lengths)
    return RhythmEvidence(lengths, intervals, log_values, pitch, tempo, meters, tuple(onsets), tuple(lines))


def meter_and_tempo(take: PianoTake) -> tuple[Meter | None, float | None]:
    """What a rhythm model is told of a take. A quantised file's own metre may be one that the model lacks."""
    tempo = take.given.tempo or take.hints.tempo
    return None if take.given.meter else take.hints.meter, tempo and min(max(tempo, 10), 600)


def checked(evidence: RhythmEvidence, like: Tensor) -> RhythmEvidence:
    """Evidence from anywhere, with a `tempo` and `meters`, harmless padding, and the device and dtype of `like`."""
    if not isinstance(evidence, RhythmEvidence):
        raise InputError(f"the rhythm system needs a RhythmEvidence, not a {type(evidence).__name__}")
    evidence = evidence.to(like.device)
    lengths, size = evidence.lengths, len(evidence)
    steps = evidence.intervals.shape[-1]
    shapes = {"intervals": [size, steps], "log_values": [size, steps, len(VALUES)], "pitch": [size, steps + 1]}
    for name, shape in (shapes | {"tempo": [size]}).items():
        if (field := getattr(evidence, name)) is not None and list(field.shape) != shape:
            raise InputError(f"{name} must have shape {shape}, not {list(field.shape)}")
    if len(evidence.meters) not in (0, size) or lengths.is_floating_point() or not size:
        raise InputError("the evidence needs whole lengths, and one metre for each piece or none at all")
    active = inside(lengths, steps)
    intervals = evidence.intervals.to(like.dtype).where(active, 1)
    tempo = like.new_zeros(size) if evidence.tempo is None else evidence.tempo.to(like.dtype)
    sound = {
        f"its length must be from 1 to {steps}": (lengths >= 1) & (lengths <= steps),
        "its intervals must be finite and above 0": ((intervals > 0) & intervals.isfinite()).all(-1),
        "its tempo must be 0, or from 10 to 600": (tempo == 0) | ((tempo >= 10) & (tempo <= 600)),
    }
    log_values = evidence.log_values
    if log_values is not None:
        log_values = log_values.to(like.dtype).where(active.unsqueeze(-1), 0)
        sound["its log_values must allow a value, and not be NaN or +inf"] = log_values.amax(-1).isfinite().all(-1)
    for cause, valid in sound.items():
        if not holds(valid, unknown=True):
            raise PieceError(valid.tolist().index(False), cause)
    meters = tuple(None if meter is None else Meter.parse(meter) for meter in evidence.meters or [None] * size)
    return replace(evidence, intervals=intervals, log_values=log_values, tempo=tempo, meters=meters)
