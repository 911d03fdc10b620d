"""Notes and rests as the tokens of a stepwise language model.

With W tatums in a bar, a token is `symbol * W + position`: a pitch or the rest, and where in the bar the next one
starts. That position gives the duration, and tells the model where it is in the bar.
"""

from collections.abc import Iterable

from torch import Tensor
from torch.nn.functional import pad

from mtlm.language.melody.events import MelodyEvents, symbols_of, to_events
from mtlm.music import Notes, Transcription


def melody_tokens(melodies: Iterable[Notes | Transcription], tatums: int = 16) -> list[Tensor]:
    """The notes and rests [T] of each melody, moved to C major or A minor, as tokens below 62 * `tatums`.

    Args:
        melodies: with score times that start at a bar line.
        tatums: the sixteenths in a bar.

    Example:
        >>> from mtlm.io import load_model
        >>> from mtlm.language.melody import MelodyModel
        >>> (tokens,) = melody_tokens([load_model("singing", MelodyModel).sample(2)])
        >>> int(tokens[-1] % 16)  # The last ends on a bar line.
        0
    """
    notes = (melody.notes if isinstance(melody, Transcription) else melody for melody in melodies)
    return [event_tokens(to_events(each, tatums, rests=True).in_c(), tatums) for each in notes]


def event_tokens(events: MelodyEvents, tatums: int) -> Tensor:
    """[T]: the token of each event. The last lasts until the bar line."""
    next_position = pad(events.position[1:], (0, 1))
    return symbols_of(events.pitch) * tatums + next_position
