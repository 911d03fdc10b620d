"""The sequencer's events as notes, with times inside the recording and volumes as MIDI velocities.

Shapes: B recordings with up to E events each.
"""

import torch
from torch.nn.functional import pad

from mtlm.music import Notes, Transcription
from mtlm.systems.sequencer.posterior import SequencerPosterior, SequencerReading

_MIN_LENGTH_S = 0.01
"""The least length of a note, set by hand."""
_NO_EVENTS = "is silent, or holds none of the library's sounds: no event was found"


def write_events(posterior: SequencerPosterior, reading: SequencerReading) -> list[Transcription]:
    """Each piece's notes. The `gain` in its diagnostics is the factor on a library file at velocity 127."""
    evidence = posterior.evidence
    end_s = evidence.duration_s[:, None]  # [B, 1]
    onset_s = reading.onset_s.clamp(min=0).minimum(end_s)  # [B, E]
    offset_s = (reading.onset_s + reading.length_s).minimum(end_s).maximum(onset_s + _MIN_LENGTH_S)

    # General MIDI's square law: volume = loudest * (velocity / 127)^2. The padding gives E = 0 a maximum.
    loudest = pad(reading.volume, (0, 1)).amax(1).where(reading.counts > 0, 1)  # [B]
    velocity = 127 * (reading.volume / loudest[:, None]).sqrt()
    velocity = velocity.round().clamp(1, 127).long()  # [B, E]

    counts = reading.counts.tolist()
    sound_indices = reading.sound.tolist()
    gain = loudest * evidence.level
    diagnostic_rows = torch.stack((gain, evidence.duration_s, posterior.waveform_fit), 1).tolist()

    transcriptions = []
    for piece, (dictionary, count) in enumerate(zip(evidence.dictionaries, counts, strict=True)):
        library = dictionary.library
        sounds = [library.sounds[index] for index in sound_indices[piece][:count]]
        has_names = any(sound.name for sound in library.sounds)
        notes = Notes(
            onset_s[piece, :count],
            offset_s[piece, :count],
            velocity.new_tensor([sound.pitch for sound in sounds]),
            confidence=reading.confidence[piece, :count],
            velocity=velocity[piece, :count],
            sound=tuple(sound.name for sound in sounds) if has_names else None,
        )
        diagnostics = dict(zip(("gain", "duration_s", "waveform_fit"), diagnostic_rows[piece], strict=True))
        remarks = () if count else (_NO_EVENTS,)
        transcriptions.append(Transcription(notes.sorted(), diagnostics=diagnostics, remarks=remarks))
    return transcriptions
