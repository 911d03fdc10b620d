"""The read-out of piano models of depth 0, as releases 0.1 and 0.2 saved them: each key is followed alone."""

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad, relu

from mtlm.inference.ragged import inside
from mtlm.networks.piano.layers import Convolution, cleared, stop_input, with_slopes
from mtlm.networks.piano.templates import BINS_PER_KEY, KEYS

OUTPUTS = 4

_RELATIVES = (-28, -24, -19, -12, -7, -2, -1, 0, 1, 2, 12, 19, 24, 28, 31, 36)
"""Semitones from a key to its partials, to its neighbours, and to the keys that share its partials."""

_SHAPES, _LOCAL = 16, 20

_TILE_CELLS, _ACCELERATOR_TILE_CELLS, _LEAST_ROWS = {"cpu": 16_000}, 400_000, 8
"""Keys times frames that are followed at once. Each takes 3 kB, and a CPU is fastest when it can reuse that memory."""


class EvidenceNetwork(nn.Module):
    """Local shapes in the spectrograms, gathered over each key's relatives and then followed through time."""

    relatives: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("relatives", torch.tensor(_RELATIVES) - _RELATIVES[0], persistent=False)
        self.shapes = Convolution(4, _SHAPES, rows=5)
        self.gather = Convolution(_LOCAL, 3 * width // 2, rows=len(_RELATIVES), taps=1)
        self.ensemble = Convolution(_LOCAL, 3 * width // 2, rows=4, taps=1)
        self.register = nn.Parameter(torch.zeros(1, 3 * width // 2, 8))
        self.narrow = Convolution(3 * width // 2, width)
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
        outside = None if lengths is None else ~inside(lengths, frames)[:, None, None]
        image = pad(cleared(with_slopes(spectra - 1), outside), (0, 0, 1, 1))
        shapes = relu(self.shapes(image.contiguous(memory_format=torch.channels_last), BINS_PER_KEY))
        keys = pad(with_slopes(activations), (0, 0, 0, shapes.shape[2] - KEYS))
        local = torch.cat([shapes.permute(0, 2, 3, 1), keys.permute(0, 2, 3, 1)], -1)
        # Dampers fall together when the pedal lifts, and the notes of a chord start together.
        ensemble = self.ensemble(local.unflatten(1, (4, -1)).mean(2).permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        local = pad(local, (0, 0, 0, 0, -_RELATIVES[0], _RELATIVES[-1]))
        rows = (clip * local.shape[1] + key)[:, None] + self.relatives
        register = interpolate(self.register, KEYS, mode="linear")[0].T[key, :, None, None]
        stop = None if lengths is None else stop_input(self.memory)

        size = max(_LEAST_ROWS, _TILE_CELLS.get(spectra.device.type, _ACCELERATOR_TILE_CELLS) // frames)
        starts = range(0, len(key), size)
        ends = [frames] * len(key) if lengths is None else lengths[clip].tolist()
        outputs = []
        for tile in (slice(start, start + size) for start in starts):
            end = max(ends[tile])
            near = local.flatten(0, 1)[:, :end].index_select(0, rows[tile].flatten()).unflatten(0, rows[tile].shape)
            x = self.gather(near.permute(0, 3, 1, 2)).add_(register[tile])
            x = x.add_(ensemble[:, :, :end].index_select(0, clip[tile]).permute(0, 3, 1, 2))
            past = None if outside is None or min(ends[tile]) == end else outside[clip[tile], ..., :end]
            outputs.append(pad(self._follow(x, past, stop), (0, frames - end)))
        return torch.cat(outputs)

    def _follow(self, x: Tensor, outside: Tensor | None, stop: Tensor | None) -> Tensor:
        """Outputs [N, OUTPUTS, T] from each key's gathered shapes [N, C, 1, T]; `outside` marks the padding."""
        x = self.narrow(cleared(x.relu_(), outside))
        for layer in self.context:
            x = x + layer(cleared(relu(x), outside))
        heard = x.squeeze(2).mT
        if outside is not None and stop is not None:
            heard = torch.where(outside[:, 0].mT, stop, heard)
        x = x.add(self.memory(heard)[0][:, None].permute(0, 3, 1, 2), alpha=2)
        x = x + self.merge(cleared(relu(x), outside))
        return self.read(relu(x).squeeze(2).mT).mT
