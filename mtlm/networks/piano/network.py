"""The network of piano models of depth 0, as releases 0.1 and 0.2 saved them: spectrograms to logits for each key.

A convolution finds local features in each semitone. Each key gathers those of its related semitones, and then dilated
convolutions and an LSTM run along time for each key alone, with weights shared by the keys.

Shapes: N pairs of a clip and a key, C channels, T frames, KEYS = 88, and BINS = 288 bins in R = 96 semitones.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad, relu

from mtlm.inference.ragged import inside
from mtlm.networks.piano.layers import Convolution, cleared, stop_input, with_slopes
from mtlm.networks.piano.templates import BINS_PER_KEY, KEYS

OUTPUTS = 4
"""For each key and frame: onset, sounding, release and velocity."""

# The sizes were set by hand, and saved weights depend on them.
_RELATIVES = (-28, -24, -19, -12, -7, -2, -1, 0, 1, 2, 12, 19, 24, 28, 31, 36)
"""Semitones from a key to its partials, to its neighbours, and to the keys that share its partials."""
_SHAPES = 16
"""The channels of the first convolution."""
_LOCAL = _SHAPES + 4
"""A semitone's features: those channels, and its two activations with their slopes."""
_REGISTERS = 4
"""The equal parts of the pitch range over which features are averaged for all keys to see."""

_TILE_CELLS = {"cpu": 16_000}
_ACCELERATOR_TILE_CELLS = 400_000
"""Keys times frames that are computed at once. Each takes 3 kB, and a CPU is fastest when it can reuse that memory."""
_LEAST_ROWS = 8
"""The fewest pairs in a tile."""


class EvidenceNetwork(nn.Module):
    """A convolutional and recurrent network with `width` channels, in which the keys do not interact."""

    relatives: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("relatives", torch.tensor(_RELATIVES) - _RELATIVES[0], persistent=False)
        gathered = 3 * width // 2
        self.shapes = Convolution(4, _SHAPES, rows=5)
        self.gather = Convolution(_LOCAL, gathered, rows=len(_RELATIVES), taps=1)
        self.ensemble = Convolution(_LOCAL, gathered, rows=_REGISTERS, taps=1)
        self.register = nn.Parameter(torch.zeros(1, gathered, 8))  # a position embedding at 8 points of the keyboard
        self.narrow = Convolution(gathered, width)
        self.context = nn.ModuleList(Convolution(width, width, dilation=step) for step in (2, 4))
        self.memory = nn.LSTM(width, width // 2, batch_first=True, bidirectional=True)
        self.merge = Convolution(width, width)
        self.read = nn.Linear(width, OUTPUTS)

    def forward(
        self, spectra: Tensor, activations: Tensor, clip: Tensor, key: Tensor, lengths: Tensor | None = None
    ) -> Tensor:
        """Outputs [N, OUTPUTS, T] for N pairs of a `clip` and a `key`.

        Args:
            spectra: compressed, [clips, 2, BINS, T].
            activations: compressed, [clips, 2, KEYS, T].
            clip, key: indices [N].
            lengths: [clips], the frames of each clip. What follows them changes no output before it.
        """
        frames = spectra.shape[-1]
        padding = None if lengths is None else ~inside(lengths, frames)[:, None, None]  # [clips, 1, 1, T]
        local = self._local_features(spectra, activations, padding)  # [clips, R, T, _LOCAL]

        # Dampers fall together when the pedal lifts, and the notes of a chord start together.
        registers = local.unflatten(1, (_REGISTERS, -1)).mean(2)
        ensemble = self.ensemble(registers.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)  # [clips, 1, T, C]

        # The rows of each pair's related semitones, among those of all clips.
        local = pad(local, (0, 0, 0, 0, -_RELATIVES[0], _RELATIVES[-1]))
        rows = (clip * local.shape[1] + key)[:, None] + self.relatives  # [N, relatives]
        position = interpolate(self.register, KEYS, mode="linear")[0].T[key, :, None, None]  # [N, C, 1, 1]
        stop = None if lengths is None else stop_input(self.memory)

        cells = _TILE_CELLS.get(spectra.device.type, _ACCELERATOR_TILE_CELLS)
        pairs_per_tile = max(_LEAST_ROWS, cells // frames)
        ends = [frames] * len(key) if lengths is None else lengths[clip].tolist()
        outputs = []
        for start in range(0, len(key), pairs_per_tile):
            tile = slice(start, start + pairs_per_tile)
            end = max(ends[tile])
            related = local.flatten(0, 1)[:, :end].index_select(0, rows[tile].flatten())
            related = related.unflatten(0, rows[tile].shape)  # [pairs, relatives, end, _LOCAL]
            x = self.gather(related.permute(0, 3, 1, 2))  # [pairs, C, 1, end]
            x = x.add_(position[tile])
            x = x.add_(ensemble[:, :, :end].index_select(0, clip[tile]).permute(0, 3, 1, 2))

            # Clips of one length need no mask.
            tile_padding = None if padding is None or min(ends[tile]) == end else padding[clip[tile], ..., :end]
            outputs.append(pad(self._along_time(x, tile_padding, stop), (0, frames - end)))
        return torch.cat(outputs)

    def _local_features(self, spectra: Tensor, activations: Tensor, padding: Tensor | None) -> Tensor:
        """[clips, R, T, _LOCAL]: for each semitone, a convolution of the spectra, and its key's activations."""
        image = cleared(with_slopes(spectra - 1), padding)
        image = pad(image, (0, 0, 1, 1))  # [clips, 4, BINS + 2, T]
        shapes = relu(self.shapes(image.contiguous(memory_format=torch.channels_last), BINS_PER_KEY))
        keys = pad(with_slopes(activations), (0, 0, 0, shapes.shape[2] - KEYS))  # [clips, 4, R, T]
        return torch.cat([shapes.permute(0, 2, 3, 1), keys.permute(0, 2, 3, 1)], -1)

    def _along_time(self, x: Tensor, padding: Tensor | None, stop: Tensor | None) -> Tensor:
        """Outputs [N, OUTPUTS, T] from each key's features [N, C, 1, T]. The LSTM reads `stop` [C] in the `padding`."""
        x = self.narrow(cleared(x.relu_(), padding))
        for layer in self.context:
            x = x + layer(cleared(relu(x), padding))

        sequence = x.squeeze(2).mT  # [N, T, C]
        if padding is not None and stop is not None:
            sequence = torch.where(padding[:, 0].mT, stop, sequence)
        hidden, _ = self.memory(sequence)
        x = x.add(hidden[:, None].permute(0, 3, 1, 2), alpha=2)

        x = x + self.merge(cleared(relu(x), padding))
        return self.read(relu(x).squeeze(2).mT).mT
