"""Least-squares fit of events to the waveform: coordinate descent, with births from the residual and deaths.

The host is asked for indices between sweeps. Within a sweep, events that lie apart are refitted as one batch.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad
from tqdm import tqdm

from mtlm.observation.sequencer.library import RELEASE_S
from mtlm.observation.sequencer.waveforms import CELL, HEAD, PHASES, REACH, ROW, Waveforms
from mtlm.systems.sequencer.dictionary import RATE, Dictionary
from mtlm.systems.sequencer.events import Events, relative_volume
from mtlm.systems.sequencer.methods import Pursuit

_LEAD = 3 * REACH  # samples of silence before the recording, for sounds that start at its very beginning
_SHORTEST = 6  # rows
_APART = RATE // 2 * PHASES  # the least distance between the events of one batch
_SAME = RATE // 30 * PHASES  # closer plays of one sound are taken for one
_GROWTH = 384  # rows by which any event may lengthen in one sweep
_BATCH_ROWS = 2**14
_SCAN_CELLS = 56 * 40
_MISFIT = 1e-2  # the share of the recording's power that counts as noise however well it is explained
_SURVIVAL, _BIRTH = 0.4, 0.27  # shares of the evidence asked of an event
_DOUBT = 0.25  # the share of the median evidence under which an event must be born again in each round
_FAINTEST = 0.02  # the least relative volume
_COHERENT = 400  # the median evidence that shows the library's own sounds to be in the recording


class _Plays(NamedTuple):
    """Events in the waveform model's units, with the energy of each one's head and the noise around it. All are [E]."""

    sound: Tensor
    position: Tensor
    held: Tensor
    release: Tensor
    volume: Tensor
    energy: Tensor
    noise: Tensor

    def take(self, index: Tensor) -> "_Plays":
        return _Plays(*(column[index] for column in self))

    def evidence(self) -> Tensor:
        return self.energy / self.noise


def pursue(samples: Tensor, seeds: Events, dictionary: Dictionary, settings: Pursuit, progress: bool) -> Events | None:
    """The events that explain the waveform, with their evidence as strength.

    The answer is None if the first round shows that the recording is not made of the library's own waveforms.
    """
    waveforms, least = dictionary.waveforms, _SURVIVAL * settings.evidence
    fit = _Fit(samples, waveforms, _BIRTH * settings.evidence)
    plays = fit.proposed(seeds.sound, ((seeds.onset_s * RATE + _LEAD) * PHASES).long(), seeds.volume)
    for round_ in tqdm(range(settings.rounds), "waveform", disable=not progress, leave=False):
        if round_:
            # Weak events are often patches on a misplaced strong one, which can move only once they are gone.
            plays = fit.swept(fit.pruned(plays, _DOUBT * plays.evidence().median()))
            plays = _Plays(*map(torch.cat, zip(plays, fit.births(), strict=True)))
        for _ in range(settings.sweeps):
            plays = fit.pruned(fit.swept(plays), least)
        if round_ == 0 and not plays.evidence().median() > _COHERENT:
            return None
    onset_s = (plays.position.double() / PHASES - _LEAD) / RATE
    # A release counts as held for as long as gives the same area under the envelope as the sequencer's own fade.
    held_s = (plays.held + waveforms.releases.sum(1)[plays.release].double()) * ROW / RATE - RELEASE_S / 2
    length_s = held_s.minimum(dictionary.seconds[plays.sound])
    audible = relative_volume(onset_s, plays.volume * dictionary.emphasis[plays.sound]) > _FAINTEST
    return Events(plays.sound, onset_s, length_s, plays.volume, plays.evidence() * audible)


class _Fit:
    """The filtered recording, and what is left of it when the events are taken away."""

    def __init__(self, samples: Tensor, waveforms: Waveforms, birth_evidence: float) -> None:
        self.waveforms, self.birth_evidence, self.end = waveforms, birth_evidence, _LEAD + len(samples)
        after = -self.end % CELL + (waveforms.longest + 2 * HEAD) * ROW
        self.recording = waveforms.flatten(pad(samples, (_LEAD, after)))
        self.residual = self.recording.clone()
        # Nothing is known outside the recording, so a sound may run over either end at no cost.
        row = torch.arange(len(self.residual) // ROW, device=samples.device)
        self.known = ((row >= _LEAD // ROW) & (row < self.end // ROW)).to(samples.dtype)
        self.residual.view(-1, ROW).mul_(self.known[:, None])

    def proposed(self, sound: Tensor, position: Tensor, priority: Tensor) -> _Plays:
        """Events that have not been taken from the residual yet. The first to be fitted have the highest `priority`."""
        silent, held = torch.zeros_like(priority), torch.full_like(sound, 24)
        return _Plays(sound, self._inside(position), held, torch.zeros_like(sound), silent, priority, silent)

    def swept(self, plays: _Plays) -> _Plays:
        """Each event refitted once to the residual, loudest first within each half second."""
        plays = _Plays(*(column.clone() for column in plays))
        for batch, span in self._batches(plays):
            for column, refitted in zip(plays, self._refit(plays.take(batch), span), strict=True):
                column[batch] = refitted
        return plays

    def pruned(self, plays: _Plays, evidence: float | Tensor) -> _Plays:
        """Without the events that explain too little, or double a louder one. They go back into the residual."""
        if len(plays.sound) == 0:
            return plays
        plays = plays.take((plays.sound * len(self.residual) * PHASES + plays.position).argsort())
        noises = [
            self.waveforms.noise(self.residual, *some) + _MISFIT * self.waveforms.noise(self.recording, *some)
            for some in zip(plays.sound.split(1024), plays.position.split(1024), strict=True)
        ]
        plays = plays._replace(noise=torch.cat(noises) + 1e-12)
        close, rising = (plays.sound.diff() == 0) & (plays.position.diff() < _SAME), plays.volume.diff() > 0
        dead = plays.energy <= evidence * plays.noise
        dead |= pad(close & rising, (0, 1)) | pad(close & ~rising, (1, 0))
        gone = plays.take(dead.nonzero()[:, 0])
        for batch, span in self._batches(gone):
            rows, _, samples = self._signal(gone.take(batch), span)
            self._add(rows, samples)
        return plays.take((~dead).nonzero()[:, 0])

    def births(self) -> _Plays:
        """Events for the few sounds that match the residual best around each instant."""
        found = []
        for start in range(_LEAD - 4 * CELL, self.end, _SCAN_CELLS * CELL):
            part = slice(start, min(start + _SCAN_CELLS * CELL, self.end) + 12 * CELL)
            residual = self.residual[part]
            noise = self.waveforms.noise_map(residual, broad=True) + _MISFIT * self.waveforms.noise_map(
                self.recording[part]
            )
            match = self.waveforms.scan(residual)[:, : noise.shape[1]]
            peaks = (match == max_pool1d(match, 9, 1, 4)) & (match.square() > self.birth_evidence * noise)
            rivals = max_pool1d(match * peaks, 17, 1, 8).topk(min(4, len(match)), dim=0).values
            sound, cell = (peaks & (match >= rivals[-1]) & (match > 0.4 * rivals[0])).nonzero().T
            position = (start + cell * CELL + CELL // 2) * PHASES
            found.append(self.proposed(sound, position, match[sound, cell].square()))
        return _Plays(*map(torch.cat, zip(*found, strict=True)))

    def _inside(self, position: Tensor) -> Tensor:
        return position.clamp(2 * REACH * PHASES, self.end * PHASES)

    def _batches(self, plays: _Plays) -> list[tuple[Tensor, int]]:
        """Indices of events that start far enough apart to be refitted together, and the rows to consider for them."""
        spans = (3 * plays.held + _GROWTH).minimum(self.waveforms.rows[plays.sound]).clamp(min=HEAD)
        order = plays.energy.argsort(descending=True, stable=True)
        columns = torch.stack([order, plays.position[order] // _APART, spans[order]], 1).tolist()
        filled: dict[int, int] = {}
        turns: dict[tuple[int, int], list[tuple[int, int]]] = {}
        for index, cell, span in columns:
            filled[cell] = filled.get(cell, 0) + 1
            turns.setdefault((filled[cell], cell % 2), []).append((span, index))
        batches = []
        for _, members in sorted(turns.items()):
            members.sort(reverse=True)
            while members:
                span = members[0][0]
                count = max(1, _BATCH_ROWS // span)
                batches.append((order.new_tensor([index for _, index in members[:count]]), span))
                members = members[count:]
        return batches

    def _signal(self, plays: _Plays, span: int) -> tuple[Tensor, Tensor, Tensor]:
        """The events as they stand: their rows and envelopes [E, span], and their samples [E, span, ROW]."""
        envelope = self.waveforms.envelope(plays.sound, plays.held, plays.release, span)
        rows, samples = self.waveforms.placed(plays.sound, plays.position, span)
        return rows, envelope, samples.mul_((envelope * plays.volume[:, None] * self.known[rows])[..., None])

    def _add(self, rows: Tensor, samples: Tensor, sign: int = 1) -> None:
        self.residual.view(-1, ROW).index_add_(0, rows.flatten(), samples.view(-1, ROW), alpha=sign)

    def _refit(self, plays: _Plays, span: int) -> _Plays:
        """The best position for each event, and then the best length, release and volume there."""
        waveforms, sound, margin = self.waveforms, plays.sound, REACH // ROW
        old_rows, envelope, old = self._signal(plays, span)
        # Each event gets its own copy of the residual with only itself put back, not the rest of the batch.
        around = old_rows[:, :1] + torch.arange(-margin, span + margin + 1, device=sound.device)
        own = self.residual.view(-1, ROW).index_select(0, around.flatten()).view(len(sound), -1, ROW)
        own[:, margin : margin + span] += old
        shift = around.shape[1] * torch.arange(len(sound), device=sound.device) - around[:, 0]
        steps = shift * ROW * PHASES
        position = self._inside(waveforms.locate(own.flatten(), sound, plays.position + steps, envelope) - steps)

        rows, samples = waveforms.placed(sound, position, span)
        row = torch.arange(span, device=sound.device)
        counted = self.known[rows] * (row < waveforms.rows[sound, None] - 1)
        heard = own.view(-1, ROW).index_select(0, (rows + shift[:, None]).flatten()).view_as(samples)
        energies = torch.linalg.vector_norm(samples, dim=2).square() * counted
        product, energy = waveforms.endings(heard.mul_(samples).sum(2) * counted, energies)
        # A small charge on length ends a sound where it sinks into the noise, and not at random after that.
        explained = product * product.abs() / energy - 0.05 * plays.noise[:, None, None] * row
        best = explained.masked_fill_(row < _SHORTEST, -torch.inf).flatten(1).argmax(1, keepdim=True)
        volume = (product.flatten(1).gather(1, best) / energy.flatten(1).gather(1, best)).clamp(min=0)
        held, release = best[:, 0] % span, best[:, 0] // span

        gains = waveforms.envelope(sound, held, release, span) * volume * counted
        self._add(old_rows, old)
        self._add(rows, samples.mul_(gains[..., None]), -1)
        head = (gains.square() * energies)[:, :HEAD].sum(1)
        return _Plays(sound, position, held, release, volume[:, 0], head, plays.noise)
