"""The waveform fit: events from the spectrogram seed a pursuit, and its plays become events again."""

from torch import Tensor

from mtlm.inference.solvers.pursuit import pursue
from mtlm.observation.sequencer.library import RELEASE_S
from mtlm.observation.sequencer.waveforms import PHASES, ROW
from mtlm.systems.sequencer.dictionary import RATE, Dictionary
from mtlm.systems.sequencer.events import SoundEvents, relative_volume
from mtlm.systems.sequencer.methods import Pursuit
from mtlm.systems.sequencer.residual import LEAD, Plays, WaveformResidual

_SEED = 0.25
"""The least strength of an event that seeds the fit."""
_SURVIVAL, _BIRTH = 0.4, 0.27
"""The shares of the method's `evidence` that a play needs to stay during the fit, and to be proposed."""
_COHERENT = 400
"""The median evidence that shows the library's own sounds to be in a recording."""
_FAINTEST = 0.02
"""The least volume of an event, as a share of the loud events around it."""


def fit_waveforms(
    samples: Tensor, lengths: Tensor, candidates: SoundEvents, dictionary: Dictionary, method: Pursuit, progress: bool
) -> tuple[SoundEvents, Tensor]:
    """The events that explain each waveform, and whether each recording [B] is made of the library's own sounds.

    An event's strength is its evidence. A recording that is made of other sounds gets no events.

    Args:
        samples, lengths: the recordings [B, N] at `RATE`, and their numbers of samples [B].
        candidates: what `read_events` found in them.
        dictionary: the library.
        method: the settings.
        progress: show a progress bar on standard error.
    """
    residual = WaveformResidual(samples, lengths, dictionary.waveforms, _BIRTH * method.evidence)
    seeds = candidates.above(_SEED)
    position = ((seeds.onset_s * RATE + LEAD) * PHASES).long()
    plays, explained = pursue(
        residual,
        residual.new_plays(seeds.piece, seeds.sound, position, seeds.volume),
        rounds=method.rounds,
        sweeps=method.sweeps,
        least=_SURVIVAL * method.evidence,
        coherent=_COHERENT,
        progress=progress,
    )
    return _as_events(plays, dictionary).above(method.evidence), explained


def _as_events(plays: Plays, dictionary: Dictionary) -> SoundEvents:
    onset_s = (plays.position.double() / PHASES - LEAD) / RATE
    # A release counts as held for as long as gives the same area under the envelope as the sequencer's own fade.
    rows = plays.held + dictionary.waveforms.releases.sum(1)[plays.release].double()
    length_s = (rows * ROW / RATE - RELEASE_S / 2).minimum(dictionary.seconds[plays.sound])
    audible = relative_volume(plays.signal, onset_s, plays.volume * dictionary.emphasis[plays.sound]) > _FAINTEST
    return SoundEvents(plays.signal, plays.sound, onset_s, length_s, plays.volume, plays.evidence * audible)
