"""Supervised training of the piano model's read-outs."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from tqdm import trange

from mtlm.music import Notes
from mtlm.observation.piano.model import KeyOdds, PianoModel
from mtlm.observation.piano.templates import KEYS, LOWEST_PITCH

_CLIPS, _FRAMES, _ROWS = 5, 128, 80
"""A step takes excerpts of this many clips and frames, and this many of their keys in all."""


class PianoLesson(NamedTuple):
    """One clip's features and its `targets` [4, KEYS, T], in half precision so that hours of them fit in memory."""

    spectra: Tensor
    activations: Tensor
    targets: Tensor


def make_example(model: PianoModel, spectra: Tensor, notes: Notes, hop_s: float, **switches: bool) -> PianoLesson:
    """An example from levelled `spectra` [2, BINS, T] and the notes in them, which need velocities."""
    assert notes.velocity is not None
    notes = notes.to(spectra.device)
    frame = torch.arange(spectra.shape[-1], device=spectra.device)
    since_onset, since_offset = (frame - (time / hop_s).float()[:, None] for time in (notes.onset_s, notes.offset_s))
    onset = (1.5 - since_onset.abs()).clamp(0, 1)
    sounding = (since_onset + 0.5).clamp(0, 1) - (since_offset + 0.5).clamp(0, 1)
    release = (2.5 - since_offset.abs()).clamp(0, 1)
    force = notes.velocity.float().log()  # type: ignore[union-attr]
    rows = torch.stack([onset, sounding, release, (onset > 0) * (force - force.mean())[:, None]])
    targets = rows.new_zeros(4, KEYS, len(frame)).index_add_(1, notes.pitch - LOWEST_PITCH, rows).clamp(max=1)
    return PianoLesson(*(part.half() for part in (*model.features(spectra, None, **switches), targets)))


def fit_read_outs(
    model: PianoModel, examples: Sequence[PianoLesson], steps: int, progress: bool = False
) -> list[float]:
    """Train on random excerpts. Returns the network's loss at every hundredth step, averaged since the last."""
    hidden = {p for name, p in model.network.named_parameters() if p.ndim == 2 and not name.startswith("read")}
    optimisers = [
        torch.optim.Muon([p for p in model.parameters() if p in hidden], 0.012, 0.01, momentum=0.9, ns_steps=4),
        torch.optim.Adam([p for p in model.network.parameters() if p not in hidden], 0.004),
        torch.optim.Adam(model.linear.parameters(), 0.03),
    ]
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: min((step + 1) / 30, 1.01 - step / steps))
        for optimiser in optimisers
    ]
    losses = []
    for _ in trange(steps, desc="training", disable=not progress, mininterval=1):
        spectra, activations, targets = _batch(examples)
        clip, key, weight = _choose_keys(activations, targets)
        loss, linear_loss = (
            weight @ _loss(model.read(spectra, activations, clip, key, network=network), targets[clip, :, key])
            for network in (True, False)
        )
        model.zero_grad()
        (loss + linear_loss).backward()
        torch.nn.utils.clip_grad_norm_(model.network.parameters(), 1.0)
        for optimiser, schedule in zip(optimisers, schedules, strict=True):
            optimiser.step()
            schedule.step()
        losses.append(loss.detach())
    return [float(part.mean()) for part in torch.stack(losses).split(100)]


def _batch(examples: Sequence[PianoLesson]) -> list[Tensor]:
    excerpts = []
    for choice, place in torch.rand(_CLIPS, 2, device="cpu").tolist():
        example = examples[int(choice * len(examples))]
        start = int(place * max(0, example.targets.shape[-1] - _FRAMES))
        excerpts.append([part[..., start : start + _FRAMES] for part in example])
    return [torch.stack(parts).float() for parts in zip(*excerpts, strict=True)]


def _choose_keys(activations: Tensor, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Clips, keys and importance weights [rows]: mostly keys that sound, or that the templates take to sound."""
    need = (0.03 + targets[:, 1].amax(-1) + 0.4 * activations.sum(1).amax(-1).clamp(max=1.5).square()).flatten()
    # Systematic sampling: each key's expected count is its share of the need, with the least variance.
    share = need / need.sum()
    marks = (torch.arange(_ROWS, device=need.device) + torch.rand((), device=need.device)) / _ROWS
    pair = torch.searchsorted(share.cumsum(0), marks).clamp(max=len(need) - 1)
    return pair // KEYS, pair % KEYS, 1 / (share[pair] * _ROWS * len(need))


def _loss(evidence: KeyOdds, targets: Tensor) -> Tensor:
    """The loss [rows] of each key."""
    onset, sounding, release, force = targets.unbind(1)
    return (
        30 * binary_cross_entropy_with_logits(evidence.onset, onset, reduction="none")
        + 8 * binary_cross_entropy_with_logits(evidence.sounding, sounding, reduction="none")
        + 5 * binary_cross_entropy_with_logits(evidence.release, release, reduction="none")
        + 100 * onset * (evidence.force - force).square()
    ).mean(-1)
