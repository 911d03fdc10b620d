"""Build and validate the rhythm model's observations: inter-onset intervals, and the cue network's weights for them.

Shapes: B takes (performances), padded to T intervals between T + 1 onsets.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference.checks import holds
from mtlm.inference.ragged import inside, pad_ragged
from mtlm.language.rhythm.context import VALUES
from mtlm.music import Corrections, Meter
from mtlm.networks.rhythm_cues import CueNetwork
from mtlm.systems.keyboard.conditions import Conditions
from mtlm.systems.keyboard.predictions import PressCues
from mtlm.systems.keyboard.takes import PianoTake
from mtlm.systems.rhythm.correcting import evened_out, log_allowed_values, onset_beats, steadied
from mtlm.systems.rhythm.cues import weigh_values
from mtlm.systems.rhythm.lines import Line
from mtlm.systems.rhythm.onsets import Onsets
from mtlm.systems.stages import EvidenceBatch, PieceError, for_piece

USUAL_TEMPO = 100.0
"""Quarter notes a minute: the centre of the prior where no tempo is given. Set by hand."""
_SLOWEST = 10
_FASTEST = 600
"""The limits of a given tempo, in quarter notes a minute."""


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
        press_cues: the piano networks' input features for `lines`, if `observe` computed them, for `write` to reuse.
        corrected: each take's corrections or None, if any take has some. Given beats and tempi change `intervals` too.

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
    press_cues: PressCues | None = None
    corrected: tuple[Conditions | None, ...] = ()


def observe(lines: Sequence[Line], network: CueNetwork | None, like: Tensor) -> RhythmEvidence:
    """The B `lines` as one batch, with the `network`'s weights of values, on the device and in the dtype of `like`."""
    rows = []
    for index, line in enumerate(lines):
        with for_piece(index):
            rows.append(_row(line))
    onsets, rows_s, meters, tempi, conditions = zip(*rows, strict=True)

    intervals, lengths = pad_ragged(rows_s, 1)
    intervals = intervals.to(like)  # [B, T]
    lengths = lengths.to(like.device)
    pitch = pad_ragged([each.pitch.long() for each in onsets])[0].to(like.device)  # [B, T + 1]
    tempo = like.new_tensor([each or 0 for each in tempi])

    log_values = None
    if network is not None:
        # The network takes no tempo, so a take whose tempo is given is stretched to the usual one.
        stretch = (tempo / USUAL_TEMPO).where(tempo > 0, 1).unsqueeze(-1)
        log_values = weigh_values(network, intervals * stretch, pitch, lengths)
    if any(each and each.shortest for each in conditions):
        log_allowed = log_allowed_values(conditions, like).expand(-1, intervals.shape[1], -1)
        log_values = log_allowed if log_values is None else log_values + log_allowed

    corrected = conditions if any(conditions) else ()
    return RhythmEvidence(lengths, intervals, log_values, pitch, tempo, meters, onsets, tuple(lines), None, corrected)


def correct(
    evidence: RhythmEvidence, corrections: Sequence[Corrections], network: CueNetwork | None, like: Tensor
) -> RhythmEvidence:
    """`evidence` with each take's further `corrections`. Its ornaments stay, and only the cue network runs again."""
    if not evidence.lines:
        raise InputError("only evidence that observe has made can be corrected, as a correction needs the notes' times")
    lines = [
        line._replace(take=line.take.corrected(own)) for line, own in zip(evidence.lines, corrections, strict=True)
    ]
    return replace(observe(lines, network, like), press_cues=evidence.press_cues)


def _row(line: Line) -> tuple[Onsets, Tensor, Meter | None, float | None, Conditions | None]:
    """One line's onsets, its intervals [T], the metre and the tempo that it starts in if known, and its conditions."""
    take = line.take
    onsets = Onsets.of(line.notes())
    meter, tempo = meter_and_tempo(take)
    if not take.has_conditions:
        return onsets, onsets.onset_s.diff(), meter, tempo, None

    press_onset = line.press_onsets(onsets)
    conditions = Conditions.of(take, press_onset)
    meter = conditions.meters.get(0, meter)
    tempo = conditions.tempi.get(0, tempo)
    beats = onset_beats(take.some_taps, press_onset)
    intervals_s = steadied(onsets.onset_s.diff(), conditions, tempo or USUAL_TEMPO, beats)
    if conditions.shortest and tempo:
        intervals_s = evened_out(intervals_s, float(4 * conditions.shortest) * 60 / tempo)
    return onsets, intervals_s, meter, tempo, conditions


def meter_and_tempo(take: PianoTake) -> tuple[Meter | None, float | None]:
    """The metre, and the quarter notes a minute, on which the rhythm model is conditioned; None where unknown."""
    # A file's own metre may be one that the model lacks, so it is applied only to the finished score.
    meter = None if take.given.meter else take.hints.meter
    tempo = take.given.tempo or take.hints.tempo
    return meter, tempo and min(max(tempo, _SLOWEST), _FASTEST)


def checked(evidence: RhythmEvidence, like: Tensor) -> RhythmEvidence:
    """Validate a user's evidence, fill in `tempo`, `meters` and the padding, and give it `like`'s device and dtype."""
    if not isinstance(evidence, RhythmEvidence):
        raise InputError(f"the rhythm system needs a RhythmEvidence, not a {type(evidence).__name__}")
    evidence = evidence.to(like.device)
    _check_shapes(evidence)

    batch, steps = evidence.intervals.shape
    is_interval = inside(evidence.lengths, steps)  # [B, T]
    intervals = evidence.intervals.to(like.dtype).where(is_interval, 1)
    tempo = like.new_zeros(batch) if evidence.tempo is None else evidence.tempo.to(like.dtype)
    log_values = evidence.log_values
    if log_values is not None:
        log_values = log_values.to(like.dtype).where(is_interval.unsqueeze(-1), 0)
    _check_values(evidence.lengths, intervals, tempo, log_values)

    meters = tuple(None if meter is None else Meter.parse(meter) for meter in evidence.meters or [None] * batch)
    return replace(evidence, intervals=intervals, log_values=log_values, tempo=tempo, meters=meters)


def _check_shapes(evidence: RhythmEvidence) -> None:
    batch = len(evidence)
    steps = evidence.intervals.shape[-1]
    shapes = {
        "intervals": [batch, steps],
        "log_values": [batch, steps, len(VALUES)],
        "pitch": [batch, steps + 1],
        "tempo": [batch],
    }
    for name, shape in shapes.items():
        field = getattr(evidence, name)
        if field is not None and list(field.shape) != shape:
            raise InputError(f"{name} must have shape {shape}, not {list(field.shape)}")
    if len(evidence.meters) not in (0, batch) or evidence.lengths.is_floating_point() or not batch:
        raise InputError("the evidence needs whole lengths, and one metre for each piece or none at all")


def _check_values(lengths: Tensor, intervals: Tensor, tempo: Tensor, log_values: Tensor | None) -> None:
    """Raise a `PieceError` for the first piece that breaks a rule. Each rule is a message and a mask [B]."""
    steps = intervals.shape[1]
    is_usable_tempo = (tempo >= _SLOWEST) & (tempo <= _FASTEST)
    rules = {
        f"its length must be from 1 to {steps}": (lengths >= 1) & (lengths <= steps),
        "its intervals must be finite and above 0": ((intervals > 0) & intervals.isfinite()).all(-1),
        f"its tempo must be 0, or from {_SLOWEST} to {_FASTEST}": (tempo == 0) | is_usable_tempo,
    }
    if log_values is not None:
        rules["its log_values must allow a value, and not be NaN or +inf"] = log_values.amax(-1).isfinite().all(-1)

    for cause, valid in rules.items():
        if not holds(valid, unknown=True):
            raise PieceError(valid.tolist().index(False), cause)
