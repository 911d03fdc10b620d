"""Keep the unit that the user has seen, when they correct a score whose values were doubled (`keyboard/unit.py`).

The *unit* is the note value in which the beat is written: 3/8 with its values doubled is 3/4. A *take* is one
performance. A *mark* is an onset at which the user says that a bar starts.

A shortest value, a later metre or tempo, and a pick-up beside marks are all counted in written values, and inference
has to meet them. So such a take is told the metre and the tempo of its uncorrected score, and is read again in those.
"""

from collections.abc import Callable
from dataclasses import replace

from mtlm.music import Corrections, Transcription
from mtlm.systems.corrections import opening_meter
from mtlm.systems.hands.correcting import Observer
from mtlm.systems.hands.evidence import HandsEvidence
from mtlm.systems.keyboard.unit import WEIGHTS, counts_in_unit, doubled_meter, is_free


def in_unit_as_seen(
    evidence: HandsEvidence, best_scores: Callable[[HandsEvidence], list[Transcription]], observe: Observer
) -> HandsEvidence:
    """`evidence`, or else that of the same takes with the metre and tempo told that their corrections refer to."""
    pieces = [piece for piece in range(len(evidence.takes)) if _may_be_doubled(evidence, piece)]
    if not pieces:
        return evidence
    plain_takes = tuple(take.with_hints(corrections=Corrections(), pickup=None) for take in evidence.takes)
    scores = best_scores(replace(evidence, takes=plain_takes, corrected=()))

    doubled = [piece for piece in pieces if scores[piece].meter != evidence.meters[piece][0]]
    takes = list(evidence.takes)
    for piece in doubled:
        takes[piece] = takes[piece].with_hints(meter=scores[piece].meter, tempo=scores[piece].tempo)
    return observe(takes) if doubled else evidence


def _may_be_doubled(evidence: HandsEvidence, piece: int) -> bool:
    """Whether a take's corrections count in the unit, and leave its opening in a metre that may have been doubled."""
    take = evidence.takes[piece]
    found = evidence.meters[piece][0]
    if found not in WEIGHTS or not counts_in_unit(take) or not is_free(take) or evidence.found_changes(piece):
        return False
    if (earlier := evidence.conditions(piece)) is not None and (earlier.meters or earlier.tempi):
        return False  # It was settled when those were given.

    # If the metre that was found is said to begin later, the opening is in another, which `correcting.py` estimates.
    corrections = take.hints.corrections
    begins_later = {found, doubled_meter(found)} & set(corrections.meter_from.values())
    return not begins_later and opening_meter(corrections, take.notes.onset_s.double().numpy()) is None
