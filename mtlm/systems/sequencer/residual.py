"""What is left of B recordings when plays of library sounds are taken away, and how one play is fitted to it.

Times are in the units of `observation.sequencer.waveforms`, and count from `LEAD` samples before a recording starts.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from mtlm.inference.ragged import inside
from mtlm.inference.solvers.pursuit import Atoms, Residual
from mtlm.observation.sequencer.waveforms import CELL, HEAD, PHASES, REACH, RELEASE, ROW, Waveforms
from mtlm.systems.sequencer.dictionary import RATE

LEAD = 3 * REACH
"""Samples of silence before a recording, for sounds that start at its very beginning."""

_APART = RATE // 2 * PHASES
"""Plays that start this far apart may be fitted at once."""
_SAME = RATE // 30 * PHASES
"""Closer plays of one sound are taken for one."""
_SHORTEST, _FIRST_HELD, _GROWTH = 6, 24, 384
"""In rows: the least that a play is held, what a new one is taken to be held, and what any may gain in one fit."""
_LENGTH_CHARGE = 0.05
"""The noise powers that a row costs. It ends a sound where it sinks into the noise, and not at random after that."""
_MISFIT = 1e-2
"""The share of the recording's power that counts as noise however well it is explained."""
_RIVALS, _WEAKEST_RIVAL = 4, 0.4
"""How many sounds may be proposed around one instant, and the least match of each as a share of the best."""
_CALL_ROWS, _CALL_PLAYS, _SCAN_CELLS = 2**14, 1024, 56 * 40
"""How much is worked on at a time, which bounds the memory."""


@dataclass(frozen=True, eq=False)
class Plays(Atoms):
    """Library sounds in the recordings. The `energy` is that of each one's first `HEAD` rows.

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
    """Recordings through the library's flattening filter, less their plays, as `values` [B, n].

    Args:
        samples, lengths: [B, N] with zeros past each end, and [B].
        waveforms: the library's sounds.
        birth_evidence: what a proposed play must promise.
    """

    def __init__(self, samples: Tensor, lengths: Tensor, waveforms: Waveforms, birth_evidence: float) -> None:
        self.waveforms, self.birth_evidence, self.capacity = waveforms, birth_evidence, _CALL_ROWS
        self._ends = LEAD + lengths
        after = -(LEAD + samples.shape[1]) % CELL + (waveforms.longest + 2 * HEAD) * ROW
        self._recording = waveforms.flatten(pad(samples, (LEAD, after))).contiguous()
        # Nothing is known outside a recording, so a sound may run over either end at no cost.
        known = inside(self._ends // ROW, self._recording.shape[1] // ROW).to(samples.dtype)
        known[:, : LEAD // ROW] = 0
        self._known = known.flatten()
        self.values = (self._recording.unflatten(1, (-1, ROW)) * known[..., None]).flatten(1)

    def new_plays(self, signal: Tensor, sound: Tensor, position: Tensor, priority: Tensor) -> Plays:
        """Silent plays, of which those with the highest `priority` are fitted first. All arguments are [E]."""
        silent, held = torch.zeros_like(priority), torch.full_like(sound, _FIRST_HELD)
        return Plays(signal, priority, silent, sound, self._inside(signal, position), held, 0 * held, silent)

    def cell(self, atoms: Plays) -> Tensor:
        return atoms.position // _APART

    def extent(self, atoms: Plays) -> Tensor:
        return (_most_held(atoms) + RELEASE).minimum(self.waveforms.rows[atoms.sound]).clamp(min=HEAD)

    def refit(self, atoms: Plays, width: int, seen: Tensor) -> Plays:
        """The best position for each play, and then the best length, release and volume there."""
        old_rows, envelope, old = self._sounding(atoms, width)
        # Each play gets its own copy of the residual around it, with only itself put back.
        margin = REACH // ROW
        around = old_rows[:, :1] + torch.arange(-margin, width + margin + 1, device=seen.device)
        own = _take_rows(seen, around)
        own[:, margin : margin + width] += old
        to_own = around.shape[1] * torch.arange(len(atoms), device=seen.device) - around[:, 0]

        steps = self._offset(atoms) + to_own * ROW * PHASES
        position = self.waveforms.locate(own.flatten(), atoms.sound, atoms.position + steps, envelope) - steps
        moved = replace(atoms, position=self._inside(atoms.signal, position))
        rows, samples = self._placed(moved, width)
        fitted, gains = self._shaped(moved, _take_rows(own, rows + to_own[:, None]), samples, self._known[rows])
        self._add(old_rows, old)
        self._add(rows, samples.mul_(-gains[..., None]))
        return fitted

    def restore(self, atoms: Plays, width: int) -> None:
        rows, _, samples = self._sounding(atoms, width)
        self._add(rows, samples)

    def assess(self, atoms: Plays) -> tuple[Plays, Tensor]:
        """The plays by sound and time with the noise in their own bands, and the softer of any two that coincide."""
        atoms = atoms[(atoms.sound * self.values.numel() * PHASES + self._offset(atoms) + atoms.position).argsort()]
        position, noise = self._offset(atoms) + atoms.position, self.waveforms.noise
        powers = [
            noise(self.values.flatten(), *some) + _MISFIT * noise(self._recording.flatten(), *some)
            for some in zip(atoms.sound.split(_CALL_PLAYS), position.split(_CALL_PLAYS), strict=True)
        ]
        close, rising = (atoms.sound.diff() == 0) & (position.diff() < _SAME), atoms.volume.diff() > 0
        doubles = pad(close & rising, (0, 1)) | pad(close & ~rising, (1, 0))
        return replace(atoms, noise=torch.cat(powers) + 1e-12), doubles

    def propose(self, signals: list[int]) -> Plays:
        """Plays of the few sounds that match the residual best around each instant."""
        first, chosen = LEAD - 4 * CELL, self._ends.new_tensor(signals)
        cells = (self._ends[chosen] - first) // CELL
        most = int(cells.max())
        places, strengths = [], []
        for start in range(0, most, _SCAN_CELLS):
            stop = min(start + _SCAN_CELLS, most)
            part = slice(first + start * CELL, first + (stop + 12) * CELL)
            match = self._matches(self.values[chosen, part], self._recording[chosen, part], cells - start)
            places.append(match.nonzero() + chosen.new_tensor([0, 0, start]))
            strengths.append(match[match > 0])
        which, sound, cell = torch.cat(places).T
        position = (first + cell * CELL + CELL // 2) * PHASES
        return self.new_plays(chosen[which], sound, position, torch.cat(strengths).square())

    def _matches(self, residual: Tensor, recording: Tensor, cells: Tensor) -> Tensor:
        """[B, S, C]: each sound's match in each of the first `cells` [B] cells where it is worth a play, or else 0."""
        noise = self.waveforms.noise_map(residual, broad=True) + _MISFIT * self.waveforms.noise_map(recording)
        match = self.waveforms.scan(residual)[..., : noise.shape[-1]] * inside(cells, noise.shape[-1])[:, None]
        peaks = match * ((match == max_pool1d(match, 9, 1, 4)) & (match.square() > self.birth_evidence * noise))
        rivals = max_pool1d(peaks, 17, 1, 8).topk(min(_RIVALS, peaks.shape[1]), dim=1).values
        return peaks * ((peaks >= rivals[:, -1:]) & (peaks > _WEAKEST_RIVAL * rivals[:, :1].clamp(min=0)))

    def _shaped(self, plays: Plays, heard: Tensor, samples: Tensor, known: Tensor) -> tuple[Plays, Tensor]:
        """The plays whose `samples` fit `heard` [E, width, ROW] best by least squares, and their gains [E, width]."""
        width, row = heard.shape[1], torch.arange(heard.shape[1], device=heard.device)
        counted = known * (row < self.waveforms.rows[plays.sound, None] - 1)
        energies = torch.linalg.vector_norm(samples, dim=2).square() * counted
        product, energy = self.waveforms.endings(heard.mul_(samples).sum(2) * counted, energies)
        explained = product * product.abs() / energy - _LENGTH_CHARGE * plays.noise[:, None, None] * row
        # A play's own limit, and not the call's width, bounds its length: the others in the call must not matter.
        barred = (row < _SHORTEST) | (row >= _most_held(plays).minimum(self.extent(plays))[:, None])
        best = explained.masked_fill_(barred[:, None], -torch.inf).flatten(1).argmax(1, keepdim=True)
        volume = (product.flatten(1).gather(1, best) / energy.flatten(1).gather(1, best)).clamp(min=0)
        held, release = best[:, 0] % width, best[:, 0] // width
        gains = self.waveforms.envelope(plays.sound, held, release, width) * volume * counted
        head = (gains.square() * energies)[:, :HEAD].sum(1)
        return replace(plays, held=held, release=release, volume=volume[:, 0], energy=head), gains

    def _sounding(self, plays: Plays, width: int) -> tuple[Tensor, Tensor, Tensor]:
        """The plays as they stand: their rows and envelopes [E, width], and their samples [E, width, ROW]."""
        envelope = self.waveforms.envelope(plays.sound, plays.held, plays.release, width)
        rows, samples = self._placed(plays, width)
        return rows, envelope, samples.mul_((envelope * plays.volume[:, None] * self._known[rows])[..., None])

    def _placed(self, plays: Plays, width: int) -> tuple[Tensor, Tensor]:
        return self.waveforms.placed(plays.sound, self._offset(plays) + plays.position, width)

    def _offset(self, plays: Plays) -> Tensor:
        """Where each play's recording starts when all are laid end to end."""
        return plays.signal * (self.values.shape[1] * PHASES)

    def _inside(self, signal: Tensor, position: Tensor) -> Tensor:
        return position.clamp(min=2 * REACH * PHASES).minimum(self._ends[signal] * PHASES)

    def _add(self, rows: Tensor, samples: Tensor) -> None:
        self.values.view(-1, ROW).index_add_(0, rows.flatten(), samples.view(-1, ROW))


def _most_held(plays: Plays) -> Tensor:
    return 3 * plays.held + _GROWTH


def _take_rows(signals: Tensor, rows: Tensor) -> Tensor:
    """The `rows` [E, width] of signals laid end to end: [E, width, ROW]."""
    return signals.view(-1, ROW).index_select(0, rows.flatten()).view(*rows.shape, ROW)
