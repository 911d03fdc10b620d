"""A convolutional and recurrent network from a spectrogram to logits for each piano key, with weights shared by keys.

1. A small convolution finds local shapes in the spectrogram, which has one row for each semitone.
2. Harmonic stacking: each key gathers the rows of its partials.
3. Residual stages convolve along time and mix features across related keys. An LSTM comes before the last stage.
4. A linear layer gives each key's outputs.

Shapes: B clips, C channels (`width`), KEYS = 88, T frames. Inside, two frames make one step: S = ceil(T / 2).
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad, relu

from mtlm.inference.ragged import inside
from mtlm.networks.piano.layers import Convolution, cleared, side_by_side, stop_input, with_slopes
from mtlm.networks.piano.templates import BINS_PER_KEY, KEYS

OUTPUTS = 6
"""For each key and frame: onset, sounding, release, velocity, key held, and pedal down."""

# The intervals follow the harmonic series. Their choice, and the sizes below, were set by hand.
_PARTIALS = (-28, -24, -19, -12, -7, -5, -2, 0, 2, 7, 12, 19, 24, 28, 31, 34, 36, 38)
"""Semitones from a key to its partials, to its neighbours, and to the keys that share its partials."""
_RELATED_KEYS = (-28, -24, -19, -12, -7, -2, -1, 1, 2, 7, 12, 19)
"""Semitones to the keys that could explain its sound away, or that it takes over from."""
_REGISTERS = 4
"""The equal parts of the keyboard over which features are averaged for all keys to see."""

_TILE_CELLS = {"cpu": 100_000}
_ACCELERATOR_TILE_CELLS = 2_000_000
"""Keys times frames that are computed at once, which bounds the memory. A clip is never cut."""
_GATHERS = 4
"""Stacked rows take several times a tile's own memory, so they are gathered in this many parts."""


class _Stage(nn.Module):
    """Three residual steps: a convolution along time, a mixing of keys, and a dilated convolution along time."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.near = Convolution(width, width)
        self.far = Convolution(width, width, dilation=dilation)
        self.tell = Convolution(width, width // 4, taps=1)
        self.rivals = Convolution(len(_RELATED_KEYS) * (width // 4), width, taps=1)
        self.ensemble = Convolution(width // 4, width, rows=_REGISTERS, taps=1)

    def forward(self, x: Tensor, padding: Tensor | None) -> Tensor:
        """[B, C, KEYS, S] from `x` of that shape. `padding` [B, 1, 1, S] is true past the end of each clip."""
        x = self.near(cleared(relu(x), padding)).add_(x)

        # What each key shows to the others, and its mean in each register: dampers fall together when the pedal
        # lifts, and the notes of a chord start together.
        messages = self.tell(x).relu_()  # [B, C / 4, KEYS, S]
        by_register = messages.permute(0, 2, 3, 1).unflatten(1, (_REGISTERS, -1))
        registers = by_register.mean(2).permute(0, 3, 1, 2)  # [B, C / 4, registers, S]
        x = _over_stacked_rows(self.rivals, messages, _RELATED_KEYS).add_(x)
        x = x.add_(self.ensemble(2 * registers))  # [B, C, 1, S], the same for every key

        return self.far(cleared(relu(x), padding)).add_(x)


class KeyboardNetwork(nn.Module):
    """It works on pairs of frames, which halves the cost, and gives its outputs for each frame.

    Args:
        width: C, the channels of each key.
        depth: the number of stages. Their dilations are 2, 4, 8, ... steps, and 1 in the last.
    """

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        row_channels = 2 * BINS_PER_KEY + 2  # a semitone's bins in both spectra, and its two activations
        shape_channels = max(width // 3, 4)
        self.shapes = Convolution(3 * row_channels, shape_channels, rows=3)
        self.gather = Convolution(len(_PARTIALS) * shape_channels, width, taps=1)
        self.register = nn.Parameter(torch.zeros(1, width, 12))  # a position embedding at 12 points of the keyboard
        self.stages = nn.ModuleList(_Stage(width, 2 ** ((index + 1) % depth)) for index in range(depth))
        self.memory = nn.LSTM(width, width // 2, batch_first=True, bidirectional=True)
        self.read = Convolution(width, 2 * OUTPUTS, taps=1)

    def forward(self, spectra: Tensor, activations: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Outputs [B, KEYS, OUTPUTS, T], computed a tile of clips at a time.

        Args:
            spectra: log-compressed, [B, 2, BINS, T], with long and with short windows.
            activations: log-compressed, [B, 2, KEYS, T], of each key's attack and decay templates.
            lengths: [B], the frames of each clip. What follows them changes no output before it.
        """
        clips = len(spectra)
        frames = spectra.shape[-1]
        cells = _TILE_CELLS.get(spectra.device.type, _ACCELERATOR_TILE_CELLS)
        clips_per_tile = max(1, cells // (KEYS * frames))
        ends = [frames] * clips if lengths is None else lengths.tolist()

        outputs = []
        for start in range(0, clips, clips_per_tile):
            tile = slice(start, start + clips_per_tile)
            end = max(ends[tile])
            # Clips of one length need no mask.
            tile_lengths = None if lengths is None or min(ends[tile]) == end else lengths[tile]
            output = self._forward_tile(spectra[tile, ..., :end], activations[tile, ..., :end], tile_lengths)
            outputs.append(pad(output, (0, frames - end)))
        return torch.cat(outputs)

    def _forward_tile(self, spectra: Tensor, activations: Tensor, lengths: Tensor | None) -> Tensor:
        """`forward` for clips that fit in memory together."""
        frames = spectra.shape[-1]
        image = _input_image(spectra, activations, lengths)  # [B, 24, semitones + 2, S]
        padding = None if lengths is None else _padding_mask((lengths + 1) // 2, image.shape[-1])

        shapes = relu(self.shapes(image))  # [B, shape channels, semitones, S]
        x = _over_stacked_rows(self.gather, shapes, _PARTIALS)  # [B, C, KEYS, S]
        position = interpolate(self.register, KEYS, mode="linear")  # [1, C, KEYS]
        x = x.add_(position[..., None].to(x.dtype))

        for stage in self.stages[:-1]:
            x = stage(x, padding)
        x = x.add(self._recurrent(x, padding), alpha=2)
        x = self.stages[-1](x, padding)

        # Each step gives the outputs of both its frames.
        pairs = self.read(relu(x)).unflatten(1, (OUTPUTS, 2))  # [B, OUTPUTS, 2, KEYS, S]
        outputs = pairs.permute(0, 3, 1, 4, 2).flatten(3)  # [B, KEYS, OUTPUTS, 2 S]
        return outputs[..., :frames]

    def _recurrent(self, x: Tensor, padding: Tensor | None) -> Tensor:
        """[B, C, KEYS, S]: the LSTM along each key of `x`. It is the costliest layer, so it runs at half the rate."""
        steps = x.shape[-1]
        x = cleared(x, padding).permute(0, 2, 3, 1)  # [B, KEYS, S, C]
        pairs = pad(x, (0, 0, 0, steps % 2)).unflatten(2, (-1, 2))
        inputs = (pairs[..., 0, :] + pairs[..., 1, :]) / 2  # [B, KEYS, S / 2, C]
        if padding is not None:
            # The backward direction must reach the end of each clip with an empty state.
            is_padding = padding[..., ::2].permute(0, 2, 3, 1)
            inputs = torch.where(is_padding, stop_input(self.memory), inputs)

        hidden, _ = self.memory(inputs.flatten(0, 1))
        hidden = hidden.unflatten(0, (-1, KEYS))  # [B, KEYS, S / 2, C]
        repeated = torch.stack([hidden, hidden], 3).flatten(2, 3)
        return repeated[:, :, :steps].permute(0, 3, 1, 2)


def _input_image(spectra: Tensor, activations: Tensor, lengths: Tensor | None) -> Tensor:
    """[B, 3 * 8, semitones + 2, S]: for each pair of frames, the mean of a row's 8 values and their slope in each."""
    frames = spectra.shape[-1]
    semitones = spectra.shape[2] // BINS_PER_KEY

    # The bins of a semitone become channels. The spectra reach above the highest key, where activations are 0.
    bins = (spectra - 1).unflatten(2, (semitones, -1))
    bins = bins.transpose(2, 3).flatten(1, 2)  # [B, 6, semitones, T]
    activations = pad(activations, (0, 0, 0, semitones - KEYS))
    image = with_slopes(torch.cat([bins, activations], 1))  # [B, 16, semitones, T]
    if lengths is not None:
        image = cleared(image, _padding_mask(lengths, frames))

    # The first convolution spans three rows, so it needs one more at each edge.
    pairs = pad(image, (0, frames % 2, 1, 1)).unflatten(-1, (-1, 2))
    values, slopes = pairs.chunk(2, 1)  # each [B, 8, semitones + 2, S, 2]
    image = torch.cat([values.mean(-1), *slopes.unbind(-1)], 1)
    return image.contiguous(memory_format=torch.channels_last)


def _padding_mask(lengths: Tensor, size: int) -> Tensor:
    """[B, 1, 1, size]: true past `lengths` [B]."""
    return ~inside(lengths, size)[:, None, None]


def _over_stacked_rows(layer: Convolution, x: Tensor, semitones: tuple[int, ...]) -> Tensor:
    """[B, C, KEYS, S]: `layer` on the rows of `x` [B, channels, rows, S] that lie `semitones` above each key."""
    if torch.is_grad_enabled() or not x.is_cpu:
        return layer(side_by_side(x, semitones, KEYS))
    parts = [layer(side_by_side(part, semitones, KEYS)) for part in x.chunk(_GATHERS, -1)]
    return torch.cat(parts, -1)
