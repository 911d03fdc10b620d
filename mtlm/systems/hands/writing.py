"""A reading of the onsets, and the network's beliefs about each press, as a score on two staves."""

from dataclasses import replace

import numpy as np
import torch

from mtlm.inference.ragged import map_tensors
from mtlm.music import Mark, Meter, Notes, Transcription
from mtlm.music.keypress import GRACE
from mtlm.music.pulse import TICKS, VALUES, Pulse, ticks_per_quarter
from mtlm.networks.hands.network import NoteLogits
from mtlm.systems.hands.parts import Beliefs, rolled, staves, with_ending, within_figures, written_lengths
from mtlm.systems.hands.posterior import HandsPosterior, HandsReading
from mtlm.systems.keyboard.editing import edited, metre_remarks
from mtlm.systems.keyboard.ornaments import crushed, with_ornaments
from mtlm.systems.keyboard.takes import PianoTake
from mtlm.systems.stages import for_piece

_FERMATA, _FERMATA_S = 1.8, 0.8
"""An onset that is held so many times its value, and so much longer, has a fermata."""
_CONFIDENCE = (0.49, 0.3)
"""On the log odds of a value, of which the network is too sure in real playing; from `tune_hands.py`."""
_AMONG_CLASSES = ("kind", "passed", "share", "length")


def write(posterior: HandsPosterior, reading: HandsReading) -> list[Transcription]:
    """Each take's score."""
    evidence, rows = posterior.evidence, torch.arange(len(reading.rank), device=reading.rank.device)
    guesses: NoteLogits = map_tensors(lambda part: part[rows, reading.rank], evidence.notes)
    guesses = guesses._replace(**{name: getattr(guesses, name).log_softmax(-1) for name in _AMONG_CLASSES})
    symbols = torch.searchsorted(rows.new_tensor(VALUES), reading.ticks.diff()).clamp_max(len(VALUES) - 1)
    sureness = evidence.log_value[rows, reading.rank].softmax(-1).gather(-1, symbols[..., None])[..., 0]
    sureness = (_CONFIDENCE[0] * sureness.logit(1e-4) + _CONFIDENCE[1]).sigmoid()
    tensors = (evidence.intervals, evidence.period_s[rows, reading.rank], sureness)
    intervals, period_s, sure = torch.stack(tensors).cpu().numpy()
    all_ticks, onset = reading.ticks.cpu().numpy(), evidence.onset.cpu().numpy()
    parts = np.split(torch.cat(guesses, -1).cpu().numpy(), np.cumsum([part.shape[-1] for part in guesses])[:-1], -1)
    shares, lengths, ranks = posterior.log_meter.exp().tolist(), evidence.lengths.tolist(), reading.rank.tolist()
    scores = []
    for row, (take, rank, steps) in enumerate(zip(evidence.takes, ranks, lengths, strict=True)):
        meter, ticks, count = evidence.meters[row][rank], all_ticks[row, : steps + 1], len(take.notes)
        played_s, due_s = intervals[row, :steps], period_s[row, :steps] * np.diff(ticks) / TICKS
        held = np.r_[(played_s > _FERMATA * due_s) & (played_s > due_s + _FERMATA_S) & (due_s > 0), False]
        beliefs = Beliefs(*(part[row, :count] for part in parts))
        notes = _notes(
            take,
            onset[row, :count],
            ticks,
            held,
            float(period_s[row, max(steps - 1, 0)]),
            np.r_[1.0, sure[row, :steps]],
            beliefs,
            meter,
        )
        in_time = ~held[:-1] | held[:-1].all()
        tempo = 60 * np.diff(ticks)[in_time].sum() / ticks_per_quarter(meter) / max(played_s[in_time].sum(), 1e-3)
        score = Transcription(
            notes,
            meter=meter,
            meter_changes=() if take.taps is None else take.taps.meter_changes(meter),
            tempo=float(tempo) or None,
            log_prob=float(np.log(max(shares[row][rank], 1e-30))),
            diagnostics={"meter_probability": shares[row][rank]},
            remarks=metre_remarks(evidence.meters[row], shares[row]) if rank == 0 else (),
        )
        with for_piece(row):
            scores.append(edited(score, take))
    return scores


def _notes(
    take: PianoTake,
    onset: np.ndarray,
    ticks: np.ndarray,
    held: np.ndarray,
    last_period_s: float,
    sureness: np.ndarray,
    beliefs: Beliefs,
    meter: Meter,
) -> Notes:
    """The written notes. `onset` [N] indexes `ticks`, `held` and `sureness` [T + 1], and is -1 for an ornament's."""
    main, pulse = onset >= 0, Pulse.of(meter)
    staff = staves(take.notes, beliefs.lower[:, 0], take.is_melody)
    played = replace(take.notes, staff=torch.from_numpy(staff))
    graces = crushed(played, np.where(main, 2 * onset + staff, -1))
    main, kind = main & ~graces, np.where(graces[:, None], np.arange(3) == GRACE, beliefs.kind)
    onset = onset[np.maximum.accumulate(np.where(main, np.arange(len(main)), main.argmax()))]
    place = ticks[onset] if take.taps is None else take.taps.anchor(ticks[onset], meter)
    onset_s, pitch = played.onset_s.double().numpy(), played.pitch.numpy()
    end_s = take.presses.sounding_s.numpy() + onset_s.min()
    last, held_s = place[main].argmax(), (take.presses.release_s - take.presses.onset_s).numpy()
    reach = place[main][last] + (end_s - onset_s[main][last]) / last_period_s * TICKS
    length, marks = np.zeros(len(main)), Mark.FERMATA.value * held[onset]
    for own in (main & (staff == 1), main & (staff == 2)):
        if own.any():
            length[own] = written_lengths(
                place[own], pitch[own], held_s[own], Beliefs(*(part[own] for part in beliefs)), pulse
            )
            length[own] = with_ending(length[own], place[own], reach[own], pulse)
            marks[own] |= Mark.ROLLED.value * rolled(place[own], onset_s[own], pitch[own], beliefs.marks[own, 3])
    length[main] = within_figures(length[main], place[main], onset_s[main], held_s[main])
    scale = ticks_per_quarter(meter)
    columns = {
        "score_onset_q": place / scale,
        "score_duration_q": length / scale,
        "confidence": sureness[onset],
        "marks": marks,
    }
    written = replace(played, **{name: torch.from_numpy(column) for name, column in columns.items()})  # type: ignore[arg-type]
    return written if take.quantised else with_ornaments(played, main, kind, written[torch.from_numpy(main)])
