"""The two-hand system's bar network, as evidence for the bar lines of a single line whose values are estimated.

A *take* is one performance. Its *line* says which of its key presses are written notes, and which are ornaments. The
*evidence* holds, for take b, that line as `lines[b]`, the grouping of its written notes into onsets as `onsets[b]`, and
the number of values as `lengths[b]`. `values[b, t]` is the score time from onset t to onset t + 1.

The network scores candidate bar lengths (*periods*) by how the music repeats at each distance. Given a period and a
metre, it then puts each onset in one of 5 classes: on the first, second, third or fourth beat, or on none. For each
metre, every onset and class gets the weight

    log_beat = is_tune * (0.3 * log(P(class | onset) / P(class)) + 0.1 * max(log_meter, -8)),
    log_meter = log of the sum of P(the metre's bar length, m) over the metres m of the same pulse.

A *pulse* is a number of beats and their division in two or three. P(class) is the mean over the take's onsets. If no
period is the metre's bar, the first term is 0 and log_meter is -inf. `is_tune` is 0 for a line that is short or has
one pitch, and else 1.

The network reads key presses, ornaments included, so `Line.press_onsets` tells it the onset of each.

Shapes: B takes of up to T values between T + 1 onsets. Values are in ticks, `TICKS` = 24 to a quarter note. The
network's ticks are finer: `pulse.TICKS` = 120 to a beat, which here is a quarter note.
"""

from collections.abc import Hashable
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.ragged import pad_ragged
from mtlm.language.rhythm import TICKS
from mtlm.music import Meter, pulse
from mtlm.networks.hands.periods import find_periods
from mtlm.systems.keyboard.barring import beat_ratios
from mtlm.systems.keyboard.predictions import PressCues, cues_of
from mtlm.systems.rhythm.bars import PianoNetworks
from mtlm.systems.rhythm.evidence import RhythmEvidence

# Set by hand.
_BEAT_WEIGHT = 0.3
_METER_WEIGHT = 0.1
"""The factors on the bar network's log ratios of beats and on its log probability of the metre, at each note."""
_LEAST_LOG_METER = -8.0
"""A floor on that log probability. It is also the value for a bar that is none of the network's candidate lengths."""


class BeatPredictor:
    """Runs the bar network on the lines of one batch: once for each sequence of values, however often it is drawn."""

    def __init__(self, networks: PianoNetworks, evidence: RhythmEvidence) -> None:
        self.networks = networks
        self.evidence = evidence
        self._predicted: dict[Hashable, dict[Meter, Tensor]] = {}

    def log_beat(self, values: Tensor, meters: frozenset[Meter]) -> dict[Meter, Tensor]:
        """The `log_beat` [B, T + 1, 5] of `place_bars` for `values` [B, T], in those `meters` that the network has."""
        key = (values.cpu().numpy().tobytes(), meters)
        if key not in self._predicted:
            self._predicted[key] = self._predict(values, meters)
        return self._predicted[key]

    @cached_property
    def _press_cues(self) -> PressCues:
        """The network's input features, which the search for ornaments may have computed already."""
        known = self.evidence.press_cues
        if known is not None and known.cues.notes.dtype == self.networks.presses.read_note.weight.dtype:
            return known
        return cues_of([line.take for line in self.evidence.lines], self.networks.presses)

    @cached_property
    def _press_onsets(self) -> Tensor:
        """[B, presses]: the index of each key press's onset, or -1 for an ornament."""
        pairs = zip(self.evidence.lines, self.evidence.onsets, strict=True)
        rows = [torch.from_numpy(line.press_onsets(onsets)) for line, onsets in pairs]
        return pad_ragged(rows, -1)[0].to(self.evidence.lengths.device)

    def _predict(self, values: Tensor, meters: frozenset[Meter]) -> dict[Meter, Tensor]:
        network = self.networks.bars
        assert network is not None
        presses, cues = self._press_cues
        ticks = pad(values, (1, 0)).cumsum(-1) * (pulse.TICKS // TICKS)  # [B, T + 1], in the bar network's ticks
        periods = find_periods(presses, cues, self._press_onsets, ticks, self.evidence.lengths + 1)
        logits = network(cues, periods)
        log_joint = logits.meter.flatten(1).log_softmax(-1).view_as(logits.meter)  # [B, bar lengths, METERS]

        # The network relies on repeated figures, so a line that is short or has one pitch gets no weight.
        is_tune = periods.ticks.new_tensor([[[line.is_tune]] for line in self.evidence.lines])  # [B, 1, 1]

        log_beat = {}
        for meter in meters.intersection(pulse.METERS):
            is_bar = (periods.ticks - pulse.TICKS * meter.bar_q).abs() < 0.5  # [B, bar lengths]
            has_bar, bar = is_bar.max(1)
            has_bar = has_bar[:, None, None]
            ratios = beat_ratios(network, logits, periods, bar, torch.full_like(bar, pulse.METERS.index(meter)))

            # The probability of this bar length, summed over the metres with the same beats, as 3/4 and 3/8.
            same_pulse = is_tune.new_tensor([pulse.Pulse.of(other) == pulse.Pulse.of(meter) for other in pulse.METERS])
            at_bar = log_joint.take_along_dim(bar[:, None, None], 1)  # [B, 1, METERS]
            log_meter = (at_bar + same_pulse.log()).logsumexp(-1, keepdim=True)
            log_meter = log_meter.where(has_bar, -torch.inf).clamp_min(_LEAST_LOG_METER)
            log_beat[meter] = is_tune * (_BEAT_WEIGHT * ratios * has_bar + _METER_WEIGHT * log_meter)
        return log_beat
