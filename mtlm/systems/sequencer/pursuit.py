"""Matching pursuit of library sounds in the waveform, started from the events found in the spectrogram.

A play is one atom of the pursuit: a library sound with a delay, a length and a volume. Its evidence is the energy that
it explains over the noise power in its bands. Shapes: B recordings of up to N samples, E events or plays.
"""

from torch import Tensor

from mtlm.inference.solvers.pursuit import pursue
from mtlm.observation.sequencer.library import RELEASE_S
from mtlm.observation.sequencer.waveforms import PHASES, ROW
from mtlm.systems.sequencer.dictionary import RATE, Dictionary
from mtlm.systems.sequencer.events import SoundEvents, gain_at, relative_volume
from mtlm.systems.sequencer.methods import Pursuit
from mtlm.systems.sequencer.residual import LEAD, Plays, WaveformResidual

# These numbers were set by hand.
_SEED_STRENGTH = 0.25
"""The least relative volume of a spectrogram event that seeds the fit."""
_SURVIVAL_SHARE = 0.4
"""The share of the method's `evidence` that a play needs to stay during the fit."""
_BIRTH_SHARE = 0.27
"""The share of the method's `evidence` that a play needs to be proposed."""
_COHERENT_EVIDENCE = 400
"""The median evidence that shows the library's own sounds to be in a recording."""
_MIN_VOLUME = 0.02
"""The least volume of an event, as a share of the loud events around it."""


def fit_waveforms(
    samples: Tensor,
    lengths: Tensor,
    gain: Tensor,
    candidates: SoundEvents,
    dictionary: Dictionary,
    method: Pursuit,
    progress: bool,
) -> tuple[SoundEvents, Tensor]:
    """The events that explain each waveform, and whether each recording [B] is made of the library's own sounds.

    An event's strength is its evidence. A recording that is made of other sounds gets no events.

    Args:
        samples, lengths: the recordings [B, N] at `RATE`, and their numbers of samples [B].
        gain: that of `SequencerEvidence`. The waveforms are fitted without it.
        candidates: what `read_events` found in them.
        dictionary: the library.
        method: the settings.
        progress: show a progress bar on standard error.
    """
    residual = WaveformResidual(samples, lengths, dictionary.waveforms, _BIRTH_SHARE * method.evidence)
    seeds = candidates.above(_SEED_STRENGTH)
    position = ((seeds.onset_s * RATE + LEAD) * PHASES).long()  # [E], in `PHASES` steps a sample
    plays, explained = pursue(
        residual,
        residual.new_plays(seeds.piece, seeds.sound, position, seeds.volume),
        rounds=method.rounds,
        sweeps=method.sweeps,
        least=_SURVIVAL_SHARE * method.evidence,
        coherent=_COHERENT_EVIDENCE,
        progress=progress,
    )
    return _as_events(plays, gain, dictionary).above(method.evidence), explained


def _as_events(plays: Plays, gain: Tensor, dictionary: Dictionary) -> SoundEvents:
    """The plays with times in seconds. Their strength is their evidence, or 0 if they are too soft to be audible."""
    onset_s = (plays.position.double() / PHASES - LEAD) / RATE

    # The length at which the sequencer's own fade of `RELEASE_S` gives the same area under the envelope.
    release_rows = dictionary.waveforms.releases.sum(1)[plays.release].double()
    length_s = (plays.held + release_rows) * ROW / RATE - RELEASE_S / 2
    length_s = length_s.minimum(dictionary.seconds[plays.sound])

    emphasised = plays.volume * dictionary.emphasis[plays.sound] * gain_at(gain, plays.signal, onset_s, dictionary)
    is_audible = relative_volume(plays.signal, onset_s, emphasised) > _MIN_VOLUME
    return SoundEvents(plays.signal, plays.sound, onset_s, length_s, plays.volume, plays.evidence * is_audible)
