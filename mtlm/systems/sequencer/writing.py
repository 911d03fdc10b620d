"""Events to notes."""

import torch

from mtlm.music import Notes, Transcription
from mtlm.systems.sequencer.posterior import SequencerPosterior, SequencerReading


def write_events(posterior: SequencerPosterior, reading: SequencerReading) -> list[Transcription]:
    """Each piece's notes. Its `gain` is the factor on a library file that velocity 127 stands for."""
    evidence, end_s = posterior.evidence, posterior.evidence.duration_s[:, None]
    loudest = torch.nn.functional.pad(reading.volume, (0, 1)).amax(1).where(reading.counts > 0, 1)
    onset_s = reading.onset_s.clamp(min=0).minimum(end_s)
    offset_s = (reading.onset_s + reading.length_s).minimum(end_s).maximum(onset_s + 0.01)
    velocity = (127 * (reading.volume / loudest[:, None]).sqrt()).round().clamp(1, 127).long()
    counts, indices = reading.counts.tolist(), reading.sound.tolist()
    facts = torch.stack((loudest * evidence.level, evidence.duration_s, posterior.waveform_fit), 1).tolist()
    written = []
    for piece, dictionary in enumerate(evidence.dictionaries):
        own, library = (piece, slice(counts[piece])), dictionary.library
        sounds = [library.sounds[index] for index in indices[piece][: counts[piece]]]
        notes = Notes(
            onset_s[own],
            offset_s[own],
            velocity.new_tensor([sound.pitch for sound in sounds]),
            confidence=reading.confidence[own],
            velocity=velocity[own],
            sound=tuple(sound.name for sound in sounds) if any(sound.name for sound in library.sounds) else None,
        )
        diagnostics = dict(zip(("gain", "duration_s", "waveform_fit"), facts[piece], strict=True))
        written.append(Transcription(notes.sorted(), diagnostics=diagnostics))
    return written
