"""The observation model of the default multipitch system: onset, frame and release logits for each piano key.

    spectra [clips, 2, BINS, T] --NMF--> activations [clips, 2, KEYS, T] --network--> logits [clips, KEYS, T]

The two spectra are variable-Q magnitudes with long and with short windows, in BINS = 288 bins, three to a semitone.
The two activations are those of each key's attack and decay templates. There are KEYS = 88 keys and T frames.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from mtlm.networks.piano.keyboard import KeyboardNetwork
from mtlm.networks.piano.network import OUTPUTS, EvidenceNetwork
from mtlm.networks.piano.templates import KEYS, Templates
from mtlm.saveable import Saveable, upgrades

# Each feature is log(1 + gain * x) / scale. These numbers and those below were set by hand, and the shipped
# weights were trained with them.
_SPECTRUM_GAIN = 1500
_SPECTRUM_SCALE = 2
_ACTIVATION_GAIN = 8
_ACTIVATION_SCALE = 1.5

# Log odds added to the outputs. Starting from the events' rarity saves training its first steps.
_EVENT_BIAS = -5
"""Of an onset or a release, which fill about 1 frame in 150 at these odds."""
_STATE_BIAS = -3
"""Of a sounding note or a held key: about 1 frame in 20."""

_LINEAR_TAPS = 9
"""The length of the linear filter, in frames."""


class KeyOdds(NamedTuple):
    """Each field is [..., KEYS, T]; the first three are log odds.

    Attributes:
        onset: that the key is struck within about a frame of this one.
        sounding: that its note sounds.
        release: that its note ends within about two frames.
        force: at an onset, the log of the note's velocity over the passage's typical velocity.
    """

    onset: Tensor
    sounding: Tensor
    release: Tensor
    force: Tensor


class DamperOdds(NamedTuple):
    """Why a note goes on sounding, as log odds.

    Attributes:
        held: [..., KEYS, T], that the key is down.
        pedal: [..., T], that the sustain pedal is.
    """

    held: Tensor
    pedal: Tensor


class PianoModel(Saveable, kind="piano"):
    """NMF templates, and two read-outs trained on their activations: a network, and a linear filter over time.

    Args:
        width: the network's channels.
        depth: its stages, each of which mixes features across keys. With 0 the keys are read independently, and
            the pedal is not predicted.

    Example:
        >>> model, spectra = PianoModel(width=8, depth=1), torch.rand(1, 2, 288, 20)
        >>> model(*model.features(spectra / model.level(spectra))).onset.shape
        torch.Size([1, 88, 20])
    """

    def __init__(self, width: int = 48, depth: int = 0) -> None:
        super().__init__()
        self.width = width
        self.depth = depth
        self.templates = Templates()
        self.network = KeyboardNetwork(width, depth) if depth else EvidenceNetwork(width)
        self.linear = nn.Conv1d(2, OUTPUTS, _LINEAR_TAPS, padding=_LINEAR_TAPS // 2)
        upgrades(self, _as_saved)

    @staticmethod
    def level(spectra: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The loudness [...] by which `spectra` [..., 2, BINS, T] are divided before `features`.

        It is the root of the long-window spectrum's mean energy per frame.

        Here and below, `lengths` [...] are the frames of each clip in a ragged batch, and the spectra are 0 after them.
        """
        energy = spectra[..., 0, :, :].square().sum((-2, -1))
        frames = spectra.shape[-1] if lengths is None else lengths
        return (energy / frames).sqrt()

    def features(self, spectra: Tensor, lengths: Tensor | None = None, **switches: bool) -> tuple[Tensor, Tensor]:
        """The compressed `spectra` [..., 2, BINS, T] and activations [..., 2, KEYS, T]; see `Templates.forward`."""
        activations = self.templates(spectra[..., 0, :, :], lengths, **switches)
        log_spectra = (_SPECTRUM_GAIN * spectra).log1p() / _SPECTRUM_SCALE
        log_activations = (_ACTIVATION_GAIN * activations).log1p() / _ACTIVATION_SCALE
        return log_spectra, log_activations

    def forward(
        self, spectra: Tensor, activations: Tensor, lengths: Tensor | None = None, *, network: bool = True
    ) -> KeyOdds:
        """The log odds [clips, KEYS, T] for a batch of `features`, from the network or from the linear filter."""
        return self.predict(spectra, activations, lengths, network=network)[0]

    def predict(
        self, spectra: Tensor, activations: Tensor, lengths: Tensor | None = None, *, network: bool = True
    ) -> tuple[KeyOdds, DamperOdds | None]:
        """`forward`, and the log odds of held keys and of the pedal: None unless a network with `depth` gives them."""
        # Each branch gives outputs [clips, KEYS, channels, T].
        if not network:
            by_key = activations.transpose(1, 2).flatten(0, 1)  # [clips * KEYS, 2, T]
            outputs = self.linear(by_key).unflatten(0, (-1, KEYS))
        elif self.depth:
            outputs = self.network(spectra, activations, lengths)
        else:
            pair = torch.arange(len(spectra) * KEYS, device=spectra.device)  # every pair of a clip and a key
            outputs = self.network(spectra, activations, pair // KEYS, pair % KEYS, lengths)
            outputs = outputs.unflatten(0, (-1, KEYS))

        onset, sounding, release, force, *dampers = outputs.to(spectra.dtype).unbind(2)
        odds = KeyOdds(onset + _EVENT_BIAS, sounding + _STATE_BIAS, release + _EVENT_BIAS, force / 4)
        if not dampers:
            return odds, None

        # There is one pedal, so its logit is averaged over the keys.
        held, pedal_by_key = dampers
        return odds, DamperOdds(held + _STATE_BIAS, 2 * pedal_by_key.mean(1))

    hear = predict  # its released name

    def read(
        self,
        spectra: Tensor,
        activations: Tensor,
        clip: Tensor,
        key: Tensor,
        lengths: Tensor | None = None,
        *,
        network: bool,
    ) -> KeyOdds:
        """The log odds [N, T] for N pairs of indices, `clip` [N] and `key` [N]."""
        odds = self(spectra, activations, lengths, network=network)
        return KeyOdds(*(part[clip, key] for part in odds))


def _as_saved(model: PianoModel, state: dict[str, Tensor]) -> None:
    """Before release 0.3 no network had stages. If `state` is of such a one, give `model` that architecture."""
    old_weight = state.get("network.narrow.weight")
    if model.depth and old_weight is not None:
        like = model.linear.weight
        model.width = len(old_weight)
        model.depth = 0
        model.network = EvidenceNetwork(model.width).to(like).requires_grad_(like.requires_grad)
