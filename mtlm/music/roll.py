"""Piano rolls: [frames, 128], indexed by MIDI number. Frame `t` is the instant `t * hop_s`."""

import torch
from torch import Tensor

from mtlm.music.notes import Notes


def frame_spans(notes: Notes, hop_s: float) -> tuple[Tensor, Tensor]:
    """Each note's first frame [N], and the frame after its last [N]."""
    # The margin keeps a time that lies on a frame from slipping to the next through rounding.
    start, stop = ((time / hop_s - 1e-4).ceil().long() for time in (notes.onset_s, notes.offset_s))
    return start, stop


def notes_to_roll(notes: Notes, hop_s: float = 0.01, frames: int | None = None) -> Tensor:
    """The boolean roll of the pitched notes: true from each onset up to, not including, its offset."""
    notes = notes[notes.pitch >= 0]
    start, stop = frame_spans(notes, hop_s)
    if frames is None:
        frames = max(0, int(stop.max())) if len(notes) else 0

    # The running sum of +1 at each onset and -1 at each offset counts the notes that sound.
    steps = torch.zeros(frames + 1, 128, dtype=torch.int32, device=start.device)
    for edge, sign in ((start, 1), (stop, -1)):
        steps.index_put_((edge.clamp(0, frames), notes.pitch), steps.new_full(edge.shape, sign), accumulate=True)
    return steps[:-1].cumsum(0, dtype=torch.int32) > 0


def roll_to_notes(roll: Tensor, hop_s: float = 0.01) -> Notes:
    """One note for each run of true frames."""
    steps = torch.nn.functional.pad(roll.T.to(torch.int8), (1, 1)).diff()  # [128, frames + 1]
    pitch, start = (steps > 0).nonzero().T
    _, stop = (steps < 0).nonzero().T
    return Notes(start.double() * hop_s, stop.double() * hop_s, pitch).sorted()
