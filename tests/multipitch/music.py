import torch

from mtlm.music import Notes


def notes_of(*rows):
    """Notes from rows of onset, offset, pitch and velocity."""
    onset, offset, pitch, velocity = torch.tensor(rows, dtype=torch.float64).T
    return Notes(onset, offset, pitch.long(), velocity=velocity.long()).sorted()


SECONDS = 4.4
TRIADS = [(48, 64, 67), (45, 60, 64), (53, 57, 72), (43, 59, 62)]
CADENCE = notes_of(*((0.3 + bar, 1.2 + bar, pitch, 60) for bar, triad in enumerate(TRIADS) for pitch in triad))
