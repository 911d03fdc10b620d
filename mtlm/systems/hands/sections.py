"""Find the sections of a free take: where its metre changes (`meter_changes.py`), or else its tempo drops by far
(`slow_sections.py`). Each proposes stretches, which are read alone and compared with the reading of the whole take.

The sections become conditions, as those that a user gives do (`correcting.py`).
"""

from dataclasses import replace

import torch

from mtlm.language.hands import BarModel
from mtlm.systems.hands.correcting import Observer
from mtlm.systems.hands.decoding import HandsWeights
from mtlm.systems.hands.evidence import HandsEvidence
from mtlm.systems.hands.meter_changes import meter_sections, meter_stretches
from mtlm.systems.hands.section_readings import SectionReading, best_readings, read_alone
from mtlm.systems.hands.slow_sections import slow_sections, slow_stretches
from mtlm.systems.keyboard.conditions import Conditions
from mtlm.systems.keyboard.takes import PianoTake


@torch.no_grad()
def with_sections(
    evidence: HandsEvidence, observe: Observer, language: BarModel, weights: HandsWeights
) -> HandsEvidence:
    """`evidence` with the `changes` of those takes that have several sections."""
    wholes: list[SectionReading] = []  # decoded only if some take has stretches
    changes: list[Conditions | None] = [None] * len(evidence)
    for piece, take in enumerate(evidence.takes):
        if not _may_change(take):
            continue
        for stretches_of, sections_of in ((meter_stretches, meter_sections), (slow_stretches, slow_sections)):
            if changes[piece] is None and (spans := stretches_of(evidence, piece)):
                wholes = wholes or best_readings(evidence, language, weights)
                onset = evidence.onset[piece, : len(take.notes)].cpu().numpy()
                readings = [read_alone(take, onset, *span, observe, language, weights) for span in spans]
                changes[piece] = _as_conditions(sections_of(wholes[piece], readings, spans))
    return replace(evidence, changes=tuple(changes)) if any(changes) else evidence


def _may_change(take: PianoTake) -> bool:
    """Beats that are given for a part of it are counted in one metre."""
    return take.has_open_meter and take.some_taps is None and not take.is_melody


def _as_conditions(sections: dict[int, SectionReading]) -> Conditions | None:
    """From the reading that holds from each onset on; None if that is only one."""
    if len(sections) < 2:
        return None
    meters = {first: reading.meter for first, reading in sections.items()}
    tempi = {first: reading.tempo for first, reading in sections.items()}
    starts = tuple(sections)[1:]
    return Conditions(marks=starts, meters=meters, tempi=tempi, shortest=None, pickup_q=None, found=starts)
