"""Compare `track_f0` with other trackers on labelled singing, clean and under noise.

    pip install librosa pesto-pitch swift-f0 torchcrepe
    python experiments/analysis/compare_f0.py root=DATA/ssvd clips=8 seconds=10

`root` holds NAME.flac and NAME.notes.csv. The labels are notes and not contours, so the measures are the share of
frames in the middle of a note that are voiced and within a semitone of it, the share of notes whose median f0 is
within 50 cents, and the share of frames well inside rests that are called voiced.
"""

import time
from pathlib import Path

import numpy as np
import torch

from experiments.timing import settings
from mtlm.features.audio import resample
from mtlm.features.f0 import track_f0
from mtlm.io import read_audio
from mtlm.music import Audio

RATE = 16000


def ours(samples):
    contour = track_f0(Audio(samples, RATE))
    return contour.time_s.numpy(), contour.hz.numpy()


def swift(samples):
    from swift_f0 import SwiftF0

    result = SwiftF0(threads=torch.get_num_threads()).detect(samples.numpy(), RATE)
    return result.timestamps, result.pitch_hz * (result.confidence >= 0.5)


def pesto(samples):
    from pesto import predict

    time_ms, hz, confidence, _ = predict(samples, RATE)
    return time_ms.numpy() / 1000, (hz * (confidence >= 0.5)).numpy()


def crepe_tiny(samples):
    import torchcrepe

    hz, periodicity = torchcrepe.predict(samples[None], RATE, 160, 55, 1900, "tiny", return_periodicity=True)
    return np.arange(hz.shape[1]) / 100, (hz * (periodicity >= 0.21))[0].numpy()


def librosa_pyin(samples):
    import librosa

    hz, _, _ = librosa.pyin(samples.numpy(), fmin=55, fmax=1100, sr=RATE, frame_length=1024, hop_length=160)
    return np.arange(len(hz)) / 100, np.nan_to_num(hz)


def measure(time_s, hz, notes):
    pitch = 69 + 12 * np.log2(np.maximum(hz, 1) / 440)
    frames, medians, rest = [], [], np.ones(len(hz), bool)
    for onset, offset, truth in notes:
        rest &= (time_s < onset - 0.15) | (time_s > offset + 0.15)
        middle = abs(time_s - (onset + offset) / 2) < 0.35 * (offset - onset)
        if offset < time_s[-1] and middle.any():
            frames.extend(abs(pitch[middle] - truth) < 1)
            voiced = pitch[middle & (hz > 0)]
            medians.append(len(voiced) > 0 and abs(np.median(voiced) - truth) < 0.5)
    return frames, medians, list(hz[rest] > 0)


def main():
    options = settings(root="", clips=8, seconds=10, trackers="ours,swift,pesto,crepe_tiny,librosa_pyin")
    files = sorted(Path(options.root).glob("*.flac"))
    files = files[:: max(1, len(files) // options.clips)][: options.clips]
    clips = [resample(read_audio(file), RATE).samples[: options.seconds * RATE].float() for file in files]
    labels = [np.loadtxt(file.with_suffix(".notes.csv"), delimiter=",", skiprows=1)[:, :3] for file in files]
    torch.manual_seed(0)
    noisy = [clip + torch.randn_like(clip) * clip.std() * 10 ** (-10 / 20) for clip in clips]
    print("| tracker | audio | frames right | notes right | rests voiced | CPU time / length |")
    for name in options.trackers.split(","):
        tracker = globals()[name]
        tracker(clips[0][:RATE])
        for condition, signals in (("clean", clips), ("white noise at 10 dB", noisy)):
            start = time.process_time()
            contours = [tracker(signal) for signal in signals]
            cost = (time.process_time() - start) * RATE / sum(map(len, signals))
            results = [measure(*contour, notes) for contour, notes in zip(contours, labels, strict=True)]
            shares = " | ".join(f"{np.concatenate(column).mean():.3f}" for column in zip(*results, strict=True))
            print(f"| {name} | {condition} | {shares} | {cost:.3f} |", flush=True)


if __name__ == "__main__":
    main()
