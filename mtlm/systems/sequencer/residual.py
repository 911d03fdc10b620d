"""The residual of a matching pursuit with library sounds, and the least-squares fit of one sound to it.

    residual = recording - sum over plays of volume * envelope * (the library's sound, delayed)

`mtlm.inference.solvers.pursuit` decides which plays to fit, drop and add; this module does each of those steps.

Units: a position counts `PHASES` steps a sample, from `LEAD` samples before a recording starts. An envelope is constant
within a row of `ROW` samples. New plays are sought on a grid of cells of `CELL` samples.

Shapes: B recordings, S library sounds, E plays, W = `width` rows for each play, R release shapes, C cells.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from mtlm.inference.ragged import inside
from mtlm.inference.solvers.pursuit import Atoms, Residual
from mtlm.observation.sequencer.waveforms import CELL, HEAD, NOISE_CELLS, PHASES, REACH, RELEASE, ROW, Waveforms
from mtlm.systems.sequencer.dictionary import RATE

LEAD = 3 * REACH
"""Samples of silence before a recording, for sounds that start at its very beginning."""

# These numbers were set by hand.
_INDEPENDENT_GAP = RATE // 2 * PHASES
"""Plays that start this far apart (0.5 s) may be fitted at once."""
_DUPLICATE_GAP = RATE // 30 * PHASES
"""Plays of one sound that are closer than this (33 ms) are taken for one."""
_MIN_HELD = 6
"""The fewest rows for which a play is held."""
_FIRST_HELD = 24
"""The rows for which a new play is held until it is fitted."""
_GROWTH_FACTOR = 3
"""One fit may lengthen a play to this many times its rows, plus `_GROWTH_ROWS`."""
_GROWTH_ROWS = 384
_ROW_PENALTY = 0.05
"""The cost of a held row, in noise powers. It ends a sound where it sinks into the noise, and not at random later."""
_MISFIT = 1e-2
"""The share of the recording's power that counts as noise however well it is explained."""
_SCAN_LEAD_CELLS = 4
"""The search for new plays begins this many cells before the recording."""
_PEAK_CELLS = 4
"""A proposal is its sound's best match within this many cells either way."""
_COMPETING_CELLS = 8
"""Proposals of different sounds compete within this many cells either way."""
_MAX_PROPOSALS = 4
"""How many competing sounds may be proposed."""
_MIN_MATCH_SHARE = 0.4
"""The least match of a proposal, as a share of its best competitor's."""

# How many rows, plays and cells are worked on at a time, which bounds the memory.
_CALL_ROWS = 2**14
_CALL_PLAYS = 1024
_SCAN_CELLS = 56 * 40


@dataclass(frozen=True, eq=False)
class Plays(Atoms):
    """Library sounds placed in the recordings. Every field is [E]. The `energy` is that of the first `HEAD` rows.

    Attributes:
        sound: the index in the library.
        position: where it starts, in `PHASES` steps a sample.
        held, release: the rows for which it is held, and which of `Waveforms.releases` then ends it.
        volume: the factor on the sound.
    """

    sound: Tensor
    position: Tensor
    held: Tensor
    release: Tensor
    volume: Tensor


class WaveformResidual(Residual[Plays]):
    """Recordings through the library's whitening filter, less their plays, as `values` [B, padded samples].

    Args:
        samples, lengths: [B, N] with zeros past each end, and [B].
        waveforms: the library's sounds.
        birth_evidence: the least squared match of a proposed play, over the noise power in its bands.
    """

    def __init__(self, samples: Tensor, lengths: Tensor, waveforms: Waveforms, birth_evidence: float) -> None:
        self.waveforms = waveforms
        self.birth_evidence = birth_evidence
        self.capacity = _CALL_ROWS
        self._ends = LEAD + lengths  # [B], in samples

        # Pad to whole cells, and leave room for the longest sound to start at the very end.
        tail = -(LEAD + samples.shape[1]) % CELL + (waveforms.longest + 2 * HEAD) * ROW
        self._recording = waveforms.flatten(pad(samples, (LEAD, tail))).contiguous()

        # Nothing is known outside a recording, so a sound may run over either end at no cost.
        known = inside(self._ends // ROW, self._recording.shape[1] // ROW).to(samples.dtype)
        known[:, : LEAD // ROW] = 0
        self._known = known.flatten()  # [B * rows]: 1 within a recording, and 0 outside
        self.values = (self._recording.unflatten(1, (-1, ROW)) * known[..., None]).flatten(1)

    def new_plays(self, signal: Tensor, sound: Tensor, position: Tensor, priority: Tensor) -> Plays:
        """Silent plays, of which those with the highest `priority` are fitted first. All arguments are [E]."""
        zero = torch.zeros_like(priority)
        held = torch.full_like(sound, _FIRST_HELD)
        return Plays(
            signal,
            energy=priority,
            noise=zero,
            sound=sound,
            position=self._clamp_position(signal, position),
            held=held,
            release=torch.zeros_like(held),
            volume=zero,
        )

    def cell(self, atoms: Plays) -> Tensor:
        """[E]: the half second in which each play starts. This is the solver's cell, and not one of `CELL` samples."""
        return atoms.position // _INDEPENDENT_GAP

    def extent(self, atoms: Plays) -> Tensor:
        """[E]: the rows that each play may cover after its next fit."""
        longest = _max_held(atoms) + RELEASE
        return longest.minimum(self.waveforms.rows[atoms.sound]).clamp(min=HEAD)

    def refit(self, atoms: Plays, width: int, seen: Tensor) -> Plays:
        """Fit each play to the residual `seen` plus itself: first its position, then its length, release and volume."""
        old_rows, envelope, old_samples = self._render(atoms, width)

        # Each play gets its own excerpt of the residual, with only itself put back.
        margin = REACH // ROW
        excerpt_rows = old_rows[:, :1] + torch.arange(-margin, width + margin + 1, device=seen.device)
        excerpts = _take_rows(seen, excerpt_rows)  # [E, W + 2 * margin + 1, ROW]
        excerpts[:, margin : margin + width] += old_samples

        # What to add to a row of the residual, or to a position, to find it in the excerpts laid end to end.
        row_shift = excerpt_rows.shape[1] * torch.arange(len(atoms), device=seen.device) - excerpt_rows[:, 0]  # [E]
        position_shift = self._offset(atoms) + row_shift * ROW * PHASES  # [E]

        located = self.waveforms.locate(excerpts.flatten(), atoms.sound, atoms.position + position_shift, envelope)
        moved = replace(atoms, position=self._clamp_position(atoms.signal, located - position_shift))

        rows, samples = self._placed(moved, width)
        shifted_rows = rows + row_shift[:, None]
        fitted, gains = self._fit_envelope(moved, _take_rows(excerpts, shifted_rows), samples, self._known[rows])

        # The new play takes the old one's place.
        self._add(old_rows, old_samples)
        self._add(rows, samples.mul_(-gains[..., None]))
        return fitted

    def restore(self, atoms: Plays, width: int) -> None:
        """Add the plays back to the residual."""
        rows, _, samples = self._render(atoms, width)
        self._add(rows, samples)

    def assess(self, atoms: Plays) -> tuple[Plays, Tensor]:
        """The plays in order of sound and time with their `noise` measured, and which of them [E] are duplicates."""
        sort_key = atoms.sound * self.values.numel() * PHASES + self._offset(atoms) + atoms.position
        atoms = atoms[sort_key.argsort()]
        position = self._offset(atoms) + atoms.position

        noise = []
        for sounds, positions in zip(atoms.sound.split(_CALL_PLAYS), position.split(_CALL_PLAYS), strict=True):
            residual_power = self.waveforms.noise(self.values.flatten(), sounds, positions)
            recording_power = self.waveforms.noise(self._recording.flatten(), sounds, positions)
            noise.append(residual_power + _MISFIT * recording_power)

        # Of two plays of one sound that coincide, the softer is the duplicate.
        coincide = (atoms.sound.diff() == 0) & (position.diff() < _DUPLICATE_GAP)  # [E - 1]
        next_is_louder = atoms.volume.diff() > 0
        is_duplicate = pad(coincide & next_is_louder, (0, 1)) | pad(coincide & ~next_is_louder, (1, 0))
        return replace(atoms, noise=torch.cat(noise) + 1e-12), is_duplicate

    def propose(self, signals: list[int]) -> Plays:
        """New plays in the recordings `signals`: the few sounds that match the residual best around each instant."""
        chosen = self._ends.new_tensor(signals)
        first_sample = LEAD - _SCAN_LEAD_CELLS * CELL
        cells = (self._ends[chosen] - first_sample) // CELL
        most_cells = int(cells.max())

        places = []  # each row is (index into `chosen`, sound, cell)
        strengths = []
        for start in range(0, most_cells, _SCAN_CELLS):
            stop = min(start + _SCAN_CELLS, most_cells)
            part = slice(first_sample + start * CELL, first_sample + (stop + NOISE_CELLS) * CELL)
            match = self._matches(self.values[chosen, part], self._recording[chosen, part], cells - start)
            places.append(match.nonzero() + chosen.new_tensor([0, 0, start]))
            strengths.append(match[match > 0])

        which, sound, cell = torch.cat(places).T
        position = (first_sample + cell * CELL + CELL // 2) * PHASES
        return self.new_plays(chosen[which], sound, position, torch.cat(strengths).square())

    def _matches(self, residual: Tensor, recording: Tensor, cells: Tensor) -> Tensor:
        """[B, S, C]: each sound's correlation with `residual` where that is worth a proposal, and elsewhere 0.

        `residual` and `recording` are [B, (C + `NOISE_CELLS`) * `CELL`]. Only the first `cells` [B] cells count.
        """
        noise = self.waveforms.noise_map(residual, broad=True) + _MISFIT * self.waveforms.noise_map(recording)
        count = noise.shape[-1]
        match = self.waveforms.scan(residual)[..., :count] * inside(cells, count)[:, None]

        is_peak = match == _sliding_max(match, _PEAK_CELLS)
        is_above_noise = match.square() > self.birth_evidence * noise
        peaks = match * (is_peak & is_above_noise)

        most = min(_MAX_PROPOSALS, peaks.shape[1])
        leaders = _sliding_max(peaks, _COMPETING_CELLS).topk(most, dim=1).values  # [B, most, C], the best first
        is_leader = peaks >= leaders[:, -1:]
        is_near_best = peaks > _MIN_MATCH_SHARE * leaders[:, :1].clamp(min=0)
        return peaks * (is_leader & is_near_best)

    def _fit_envelope(self, plays: Plays, target: Tensor, samples: Tensor, known: Tensor) -> tuple[Plays, Tensor]:
        """The plays with the length, release and volume that fit best by least squares, and their gains [E, W].

        Args:
            plays: at their new positions.
            target: [E, W, ROW], the signal to explain. It is overwritten.
            samples: [E, W, ROW], the library's sounds at those positions.
            known: [E, W], 1 for a row that lies within its recording.
        """
        width = target.shape[1]
        row = torch.arange(width, device=target.device)
        counted = known * (row < self.waveforms.rows[plays.sound, None] - 1)  # [E, W]
        row_energy = torch.linalg.vector_norm(samples, dim=2).square() * counted
        row_product = target.mul_(samples).sum(2) * counted

        # For the sound x under each envelope, the best volume is <target, x> / |x|^2, and explains the energy
        # <target, x>^2 / |x|^2. That keeps the product's sign here, because a volume cannot be negative.
        product, energy = self.waveforms.endings(row_product, row_energy)  # each [E, R, W]
        score = product * product.abs() / energy - _ROW_PENALTY * plays.noise[:, None, None] * row

        # A play's own limit, and not the call's width, bounds its length: the others in the call must not matter.
        limit = _max_held(plays).minimum(self.extent(plays))  # [E]
        is_barred = (row < _MIN_HELD) | (row >= limit[:, None])
        score.masked_fill_(is_barred[:, None], -torch.inf)
        best = score.flatten(1).argmax(1, keepdim=True)  # [E, 1], an index into R * W
        release = best[:, 0] // width
        held = best[:, 0] % width
        volume = (product.flatten(1).gather(1, best) / energy.flatten(1).gather(1, best)).clamp(min=0)  # [E, 1]

        gains = self.waveforms.envelope(plays.sound, held, release, width) * volume * counted
        head_energy = (gains.square() * row_energy)[:, :HEAD].sum(1)
        return replace(plays, held=held, release=release, volume=volume[:, 0], energy=head_energy), gains

    def _render(self, plays: Plays, width: int) -> tuple[Tensor, Tensor, Tensor]:
        """The plays' rows [E, W] in the residual, their envelopes [E, W], and their scaled samples [E, W, ROW]."""
        envelope = self.waveforms.envelope(plays.sound, plays.held, plays.release, width)
        rows, samples = self._placed(plays, width)
        gains = envelope * plays.volume[:, None] * self._known[rows]
        return rows, envelope, samples.mul_(gains[..., None])

    def _placed(self, plays: Plays, width: int) -> tuple[Tensor, Tensor]:
        """The plays' rows [E, W] in the residual, and their sounds' unscaled samples [E, W, ROW]."""
        return self.waveforms.placed(plays.sound, self._offset(plays) + plays.position, width)

    def _offset(self, plays: Plays) -> Tensor:
        """The position [E] at which each play's recording starts when all are laid end to end."""
        return plays.signal * (self.values.shape[1] * PHASES)

    def _clamp_position(self, signal: Tensor, position: Tensor) -> Tensor:
        """`position` [E], at most `REACH` samples before its recording starts, and not after it ends."""
        return position.clamp(min=(LEAD - REACH) * PHASES).minimum(self._ends[signal] * PHASES)

    def _add(self, rows: Tensor, samples: Tensor) -> None:
        """Add `samples` [E, W, ROW] to the residual's `rows` [E, W]."""
        self.values.view(-1, ROW).index_add_(0, rows.flatten(), samples.view(-1, ROW))


def _max_held(plays: Plays) -> Tensor:
    """The most rows [E] for which each play may be held after its next fit."""
    return _GROWTH_FACTOR * plays.held + _GROWTH_ROWS


def _sliding_max(values: Tensor, reach: int) -> Tensor:
    """The maximum of `values` [B, S, C] within `reach` cells either way."""
    return max_pool1d(values, 2 * reach + 1, stride=1, padding=reach)


def _take_rows(signals: Tensor, rows: Tensor) -> Tensor:
    """The `rows` [E, W] of signals laid end to end: [E, W, ROW]."""
    return signals.view(-1, ROW).index_select(0, rows.flatten()).view(*rows.shape, ROW)
