"""The observation model of the default multipitch system: what a spectrogram says about each key."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from mtlm.networks.piano.keyboard import KeyboardNetwork
from mtlm.networks.piano.network import OUTPUTS, EvidenceNetwork
from mtlm.networks.piano.templates import KEYS, Templates
from mtlm.saveable import Saveable, upgrades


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
        depth: its stages, in each of which the keys confer. With 0 they never do, and the pedal is not heard.

    Example:
        >>> model, spectra = PianoModel(width=8, depth=1), torch.rand(1, 2, 288, 20)
        >>> model(*model.features(spectra / model.level(spectra))).onset.shape
        torch.Size([1, 88, 20])
    """

    def __init__(self, width: int = 48, depth: int = 0) -> None:
        super().__init__()
        self.width, self.depth = width, depth
        self.templates = Templates()
        self.network = KeyboardNetwork(width, depth) if depth else EvidenceNetwork(width)
        self.linear = nn.Conv1d(2, OUTPUTS, 9, padding=4)
        upgrades(self, _as_saved)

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
        return self.hear(spectra, activations, lengths, network=network)[0]

    def hear(
        self, spectra: Tensor, activations: Tensor, lengths: Tensor | None = None, *, network: bool = True
    ) -> tuple[KeyOdds, DamperOdds | None]:
        """`forward`, and the dampers if this read-out hears them."""
        if not network:
            outputs = self.linear(activations.transpose(1, 2).flatten(0, 1)).unflatten(0, (-1, KEYS))
        elif self.depth:
            outputs = self.network(spectra, activations, lengths)
        else:
            pair = torch.arange(len(spectra) * KEYS, device=spectra.device)
            outputs = self.network(spectra, activations, pair // KEYS, pair % KEYS, lengths).unflatten(0, (-1, KEYS))
        onset, sounding, release, force, *rest = outputs.to(spectra.dtype).unbind(2)
        # Starting from the events' rarity saves training its first steps.
        odds = KeyOdds(onset - 5, sounding - 3, release - 5, force / 4)
        return odds, DamperOdds(rest[0] - 3, 2 * rest[1].mean(1)) if rest else None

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
        return KeyOdds(*(part[clip, key] for part in self(spectra, activations, lengths, network=network)))


def _as_saved(model: PianoModel, state: dict[str, Tensor]) -> None:
    """Before release 0.3 every network had no stages. A state of such a one brings its own kind back."""
    if model.depth and (narrow := state.get("network.narrow.weight")) is not None:
        like, model.width, model.depth = model.linear.weight, len(narrow), 0
        model.network = EvidenceNetwork(model.width).to(like).requires_grad_(like.requires_grad)
