"""Scores of a melody against its true f0: mir_eval's for an estimated f0, and an F-measure for estimated notes."""

import warnings

import numpy as np

from mtlm.music import Contour, Notes

_MIR_EVAL_NAMES = {
    "voicing_recall": "Voicing Recall",
    "voicing_false_alarm": "Voicing False Alarm",
    "raw_pitch_accuracy": "Raw Pitch Accuracy",
    "raw_chroma_accuracy": "Raw Chroma Accuracy",
    "overall_accuracy": "Overall Accuracy",
}
_GAP_HOPS = 1.5
"""A step of more than so many hops is a gap, in a file that lists its voiced frames alone. Set by hand."""
_SHORTEST_HOP_S = 0.001
"""Gaps are filled no more finely, which bounds the number of frames."""


def contour_scores(estimate: Contour, reference: Contour) -> dict[str, float]:
    """mir_eval's five melody measures, on the reference's frames. A pitch is right within 50 cents.

    Example:
        >>> import torch
        >>> time_s = torch.arange(4) / 100
        >>> true = Contour(time_s, torch.tensor([0.0, 220, 220, 220]))
        >>> contour_scores(Contour(time_s, torch.tensor([0.0, 220, 220, 440])), true)["overall_accuracy"]
        0.75
    """
    from mir_eval import melody

    true_s, true_hz = _frames(reference)
    found_s, found_hz = _frames(estimate) if len(estimate.hz) else (true_s, 0 * true_hz)
    with warnings.catch_warnings(action="ignore"):  # of silence, and of times that are rounded
        scores = melody.evaluate(true_s, true_hz, found_s, found_hz)
    return {name: float(scores[theirs]) for name, theirs in _MIR_EVAL_NAMES.items()}


def melody_f(estimate: Notes, reference: Contour) -> float:
    """The F-measure over the reference's frames, where a hit is a note within a semitone of a voiced frame.

    Example:
        >>> import torch
        >>> true = Contour(torch.arange(4) / 100, torch.tensor([0.0, 220, 220, 220]))
        >>> melody_f(Notes(torch.tensor([0.005]), torch.tensor([0.025]), torch.tensor([57])), true)
        0.8
    """
    time_s, hz = _frames(reference)
    is_voiced = hz > 0
    true_pitch = 69 + 12 * np.log2(np.maximum(hz, 1) / 440)

    estimate = estimate.to("cpu")
    is_hit = np.zeros(len(time_s), bool)
    sounding_frames = 0
    for pitch in estimate.pitch[estimate.pitch >= 0].unique().tolist():
        own = estimate[estimate.pitch == pitch]
        started = np.searchsorted(np.sort(own.onset_s.tolist()), time_s, side="right")
        stopped = np.searchsorted(np.sort(own.offset_s.tolist()), time_s, side="right")
        sounds = started > stopped
        sounding_frames += sounds.sum()
        is_hit |= sounds & is_voiced & (abs(true_pitch - pitch) <= 1)

    total = is_voiced.sum() + sounding_frames
    return float(2 * is_hit.sum() / total) if total else 1.0


def _frames(contour: Contour) -> tuple[np.ndarray, np.ndarray]:
    """The times [T] and the f0 [T] in Hz, from second 0 on, with unvoiced frames in any gap."""
    time_s = contour.time_s.detach().cpu().double().numpy()
    hz = contour.hz.detach().cpu().double().numpy()
    if len(time_s) < 2 or not hz.all():
        return time_s, hz

    hop_s = max(np.median(np.diff(time_s)), _SHORTEST_HOP_S)
    before_s = np.r_[-hop_s, time_s[:-1]]
    gaps = np.flatnonzero(time_s - before_s > _GAP_HOPS * hop_s)
    silent_s = [np.arange(before_s[gap] + hop_s, time_s[gap] - hop_s / 2, hop_s) for gap in gaps]
    time_s = np.concatenate([time_s, *silent_s])
    order = time_s.argsort()
    return time_s[order], np.pad(hz, (0, len(time_s) - len(hz)))[order]
