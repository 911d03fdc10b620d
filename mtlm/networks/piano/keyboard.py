"""A network, shared by all keys, in which each key hears its partials and then what its relatives make of theirs."""

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad, relu

from mtlm.inference.ragged import inside
from mtlm.networks.piano.layers import Convolution, cleared, side_by_side, stop_input, with_slopes
from mtlm.networks.piano.templates import BINS_PER_KEY, KEYS

OUTPUTS = 6

_PARTIALS = (-28, -24, -19, -12, -7, -5, -2, 0, 2, 7, 12, 19, 24, 28, 31, 34, 36, 38)
"""Semitones from a key to its partials, to its neighbours, and to the keys that share its partials."""
_RIVALS = (-28, -24, -19, -12, -7, -2, -1, 1, 2, 7, 12, 19)
"""Semitones to the keys that could explain its sound away, or that it takes over from."""

_TILE_CELLS, _ACCELERATOR_TILE_CELLS = {"cpu": 100_000}, 2_000_000
"""Keys times frames that are followed at once. A clip is never cut."""
_GATHERS = 4
"""The relatives' channels take several times a tile's own memory, so they are gathered in this many parts."""


class _Stage(nn.Module):
    """A step through time, a look at the other keys, and a longer step."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.near, self.far = Convolution(width, width), Convolution(width, width, dilation=dilation)
        self.tell = Convolution(width, width // 4, taps=1)
        self.rivals = Convolution(len(_RIVALS) * (width // 4), width, taps=1)
        self.ensemble = Convolution(width // 4, width, rows=4, taps=1)

    def forward(self, x: Tensor, outside: Tensor | None) -> Tensor:
        x = self.near(cleared(relu(x), outside)).add_(x)
        told = self.tell(x).relu_()
        # Dampers fall together when the pedal lifts, and the notes of a chord start together.
        registers = told.permute(0, 2, 3, 1).unflatten(1, (4, -1)).mean(2).permute(0, 3, 1, 2)
        x = _gathered(self.rivals, told, _RIVALS).add_(x).add_(self.ensemble(2 * registers))
        return self.far(cleared(relu(x), outside)).add_(x)


class KeyboardNetwork(nn.Module):
    """It works on pairs of frames, which halves the cost, and gives its outputs for each frame."""

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        local = max(width // 3, 4)
        self.shapes = Convolution(3 * (2 * BINS_PER_KEY + 2), local, rows=3)
        self.gather = Convolution(len(_PARTIALS) * local, width, taps=1)
        self.register = nn.Parameter(torch.zeros(1, width, 12))
        self.stages = nn.ModuleList(_Stage(width, 2 ** ((index + 1) % depth)) for index in range(depth))
        self.memory = nn.LSTM(width, width // 2, batch_first=True, bidirectional=True)
        self.read = Convolution(width, 2 * OUTPUTS, taps=1)

    def forward(self, spectra: Tensor, activations: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Outputs [clips, KEYS, OUTPUTS, T].

        Args:
            spectra: compressed, [clips, 2, BINS, T].
            activations: compressed, [clips, 2, KEYS, T].
            lengths: [clips], the frames of each clip. What follows them changes no output before it.
        """
        frames = spectra.shape[-1]
        size = max(1, _TILE_CELLS.get(spectra.device.type, _ACCELERATOR_TILE_CELLS) // (KEYS * frames))
        ends, outputs = [frames] * len(spectra) if lengths is None else lengths.tolist(), []
        for tile in (slice(start, start + size) for start in range(0, len(spectra), size)):
            end = max(ends[tile])
            own = None if lengths is None or min(ends[tile]) == end else lengths[tile]
            heard = self.follow(spectra[tile, ..., :end], activations[tile, ..., :end], own)
            outputs.append(pad(heard, (0, frames - end)))
        return torch.cat(outputs)

    def follow(self, spectra: Tensor, activations: Tensor, lengths: Tensor | None = None) -> Tensor:
        """`forward` in one tile."""
        frames, rows = spectra.shape[-1], spectra.shape[2] // BINS_PER_KEY
        bins = (spectra - 1).unflatten(2, (rows, -1)).transpose(2, 3).flatten(1, 2)
        image = with_slopes(torch.cat([bins, pad(activations, (0, 0, 0, rows - KEYS))], 1))
        image = cleared(image, None if lengths is None else ~inside(lengths, frames)[:, None, None])
        values, slopes = pad(image, (0, frames % 2, 1, 1)).unflatten(-1, (-1, 2)).chunk(2, 1)
        image = torch.cat([values.mean(-1), *slopes.unbind(-1)], 1).contiguous(memory_format=torch.channels_last)
        outside = None if lengths is None else ~inside((lengths + 1) // 2, image.shape[-1])[:, None, None]

        x = _gathered(self.gather, relu(self.shapes(image)), _PARTIALS)
        x = x.add_(interpolate(self.register, KEYS, mode="linear")[..., None].to(x.dtype))
        for stage in self.stages[:-1]:
            x = stage(x, outside)
        x = self.stages[-1](x.add(self._remember(x, outside), alpha=2), outside)
        pairs = self.read(relu(x)).unflatten(1, (OUTPUTS, 2))
        return pairs.permute(0, 3, 1, 4, 2).flatten(3)[..., :frames]

    def _remember(self, x: Tensor, outside: Tensor | None) -> Tensor:
        """The LSTM's output. It is the dearest layer, so it steps over pairs again."""
        steps = x.shape[-1]
        heard = pad(cleared(x, outside).permute(0, 2, 3, 1), (0, 0, 0, steps % 2)).unflatten(2, (-1, 2))
        heard = (heard[..., 0, :] + heard[..., 1, :]) / 2
        if outside is not None:
            heard = torch.where(outside[..., ::2].permute(0, 2, 3, 1), stop_input(self.memory), heard)
        kept = self.memory(heard.flatten(0, 1))[0].unflatten(0, (-1, KEYS))
        return torch.stack([kept, kept], 3).flatten(2, 3)[:, :, :steps].permute(0, 3, 1, 2)


def _gathered(layer: Convolution, x: Tensor, steps: tuple[int, ...]) -> Tensor:
    """`layer` over each key's relatives in `x` [B, C, rows, T]."""
    if torch.is_grad_enabled() or not x.is_cpu:
        return layer(side_by_side(x, steps, KEYS))
    return torch.cat([layer(side_by_side(part, steps, KEYS)) for part in x.chunk(_GATHERS, -1)], -1)
