"""The observation model of the default multipitch system: what a spectrogram says about each key."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from mtlm.observation.piano.network import OUTPUTS, EvidenceNetwork
from mtlm.observation.piano.templates import KEYS, Templates
from mtlm.saveable import Saveable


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


class PianoModel(Saveable, kind="piano"):
    """NMF templates, and two read-outs trained on their activations: a network, and a linear filter over time.

    Args:
        width: the network's channels.

    Example:
        >>> model, spectra = PianoModel(width=8), torch.rand(1, 2, 288, 20)
        >>> model(*model.features(spectra / model.level(spectra))).onset.shape
        torch.Size([1, 88, 20])
    """

    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.width = width
        self.templates = Templates()
        self.network = EvidenceNetwork(width)
        self.linear = nn.Conv1d(2, OUTPUTS, 9, padding=4)

    @staticmethod
    def level(spectra: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The loudness [...] by which `spectra` [..., 2, BINS, T] are divided before `features`.

        Here and below, `lengths` [...] are the frames of each clip in a ragged batch, and the spectra are 0 after them.
        """
        energy = spectra[..., 0, :, :].square().sum((-2, -1))
        return (energy / (spectra.shape[-1] if lengths is None else lengths)).sqrt()

    def features(self, spectra: Tensor, lengths: Tensor | None = None, **switches: bool) -> tuple[Tensor, Tensor]:
        """The compressed `spectra` [..., 2, BINS, T] and activations [..., 2, KEYS, T]; see `Templates.forward`."""
        activations = self.templates(spectra[..., 0, :, :], lengths, **switches)
        return (1500 * spectra).log1p() / 2, (8 * activations).log1p() / 1.5

    def forward(
        self, spectra: Tensor, activations: Tensor, lengths: Tensor | None = None, *, network: bool = True
    ) -> KeyOdds:
        """The odds [clips, KEYS, T] in a batch of `features`, read by the network or by the linear filter."""
        pair = torch.arange(len(spectra) * KEYS, device=spectra.device)
        odds = self.read(spectra, activations, pair // KEYS, pair % KEYS, lengths, network=network)
        return KeyOdds(*(part.unflatten(0, (-1, KEYS)) for part in odds))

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
        """The odds [N, T] for N pairs of a `clip` in the batch and a `key`."""
        if network:
            outputs = self.network(spectra, activations, clip, key, lengths)
        else:
            outputs = self.linear(activations[clip, :, key])
        onset, sounding, release, force = outputs.unbind(1)
        # Starting from the events' rarity saves training its first steps.
        return KeyOdds(onset - 5, sounding - 3, release - 5, force / 4)
