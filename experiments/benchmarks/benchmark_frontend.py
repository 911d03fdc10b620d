"""NMF beside scikit-learn and torchnmf, the front end beside librosa, and the paper's sampler beside the clip.

    python experiments/benchmarks/benchmark_frontend.py [device=cuda] [audio=piano.flac] [part=nmf|front|sampler]

Without `audio` the input is `seconds=30` of generated tones. scikit-learn and librosa always run on the CPU.
torchnmf is left out if it is not installed.
"""

import warnings
from bisect import bisect_left
from importlib.util import find_spec

import librosa
import torch
from sklearn.decomposition import non_negative_factorization
from torch import Tensor

from experiments.timing import best_time, figure, race, settings
from mtlm.features.audio import resample
from mtlm.features.hpss import HarmonicPercussive
from mtlm.features.vqt import VariableQ
from mtlm.inference.solvers.nmf import kl_divergence, kl_nmf
from mtlm.io import read_audio
from mtlm.music import Audio
from mtlm.systems import Gibbs
from mtlm.systems.multipitch import MaskedNMFTranscriber, MultiplicativeUpdates

RATE, HOP, BINS, BINS_PER_OCTAVE, RANK = 16000, 160, 926, 120, 85


def tones(seconds: int) -> Tensor:
    time = torch.arange(2 * RATE) / RATE
    harmonic = torch.arange(1, 6)[:, None]
    samples = 1e-3 * torch.randn((seconds + 2) * RATE)
    for start in range(0, seconds * RATE, RATE // 8):
        hz = 440 * 2 ** (torch.randint(-33, 16, ()) / 12)
        partials = torch.sin(2 * torch.pi * hz * harmonic * time) / harmonic**2
        samples[start : start + len(time)] += 0.1 * partials.sum(0) * torch.exp(-3 * time)
    return samples[: seconds * RATE]


def compare_nmf(data: Tensor, iterations: int, budget_s: float) -> None:
    """The same updates from the same start in float32, so all three reach the same divergence.

    The accelerated updates run for the fewest iterations that reach that divergence too.
    """
    bases, activations = 0.2 * torch.rand(len(data), RANK), 0.2 * torch.rand(RANK, data.shape[1])
    host, start = data.cpu(), (bases.to(data), activations.to(data))

    def scikit_learn() -> tuple[Tensor, ...]:
        options = {"init": "custom", "solver": "mu", "beta_loss": "kullback-leibler", "tol": 0, "max_iter": iterations}
        found = non_negative_factorization(host.numpy(), bases.numpy().copy(), activations.numpy().copy(), **options)
        return tuple(map(torch.from_numpy, found[:2]))

    def torch_nmf() -> tuple[Tensor, ...]:
        from torchnmf.nmf import NMF

        model = NMF(W=bases, H=activations.T).to(data.device)
        model.fit(data.T, beta=1, tol=-torch.inf, max_iter=iterations)
        return model.W.detach(), model.H.detach().T

    def divergence(factors: tuple[Tensor, ...]) -> float:
        return float(kl_divergence(host, torch.matmul(*factors).cpu()))

    def accelerated(count: int) -> tuple[Tensor, ...]:
        return kl_nmf(data, *start, iterations=count, accelerate=True)

    def ours() -> tuple[Tensor, ...]:
        return kl_nmf(data, *start, iterations=iterations)

    solvers = {"ours": ours, "scikit-learn": scikit_learn} | ({"torchnmf": torch_nmf} if find_spec("torchnmf") else {})
    reached = {name: divergence(solve()) for name, solve in solvers.items()}
    count = bisect_left(range(iterations), True, key=lambda n: divergence(accelerated(n)) <= reached["scikit-learn"])
    name = f"ours, {count} accelerated"
    reached[name], solvers[name] = divergence(accelerated(count)), lambda: accelerated(count)
    seconds = dict(zip(solvers, race(list(solvers.values()), data.device, budget_s), strict=True))
    for name, time in seconds.items():
        speed = f"{seconds['scikit-learn'] / time:.2f} times scikit-learn's speed, divergence {reached[name]:.5g}"
        figure(f"{iterations} KL-NMF updates of {list(data.shape)} at rank {RANK}, {name}", speed)


def compare_front_end(samples: Tensor, transform: VariableQ, repeats: int) -> None:
    separate, host = HarmonicPercussive(), samples.cpu().numpy()

    def peer() -> None:
        options = {"fmin": 27.5, "n_bins": BINS, "bins_per_octave": BINS_PER_OCTAVE, "hop_length": HOP}
        librosa.decompose.hpss(abs(librosa.vqt(host, sr=RATE, **options)), kernel_size=(50, 40))

    ours = best_time(lambda: separate(transform(samples, RATE)), samples.device, repeats)
    theirs = best_time(peer, repeats=2)
    name = f"transform and separation of {len(samples) / RATE:.0f} s into {BINS} bins, speed over librosa's"
    figure(name, theirs / ours)


def time_sampler(audio: Audio, sweeps: int) -> None:
    """The joint model from samples to notes and chords, after a short run that does the imports."""
    model, results = MaskedNMFTranscriber().to(audio.samples.device), []
    model.transcribe(Audio(audio.samples[:RATE], RATE), Gibbs(sweeps=1))
    for name, method in (("multiplicative updates", MultiplicativeUpdates()), ("Gibbs sampling", Gibbs(sweeps))):
        seconds = best_time(lambda method=method: results.append(model.transcribe(audio, method)), model.device, 1)
        figure(
            f"the paper's joint model, {name}",
            f"{seconds:.1f} s, {seconds / audio.duration_s:.2f} of the clip's length",
        )
    print(f"  sampling stopped after {results[-1].diagnostics['sweeps']} sweeps")


if __name__ == "__main__":
    options = settings(audio="", seconds=30, part="all", iterations=100, sweeps=300, repeats=2)
    warnings.filterwarnings("ignore", module="sklearn")
    torch.manual_seed(0)
    signal = resample(read_audio(options.audio), RATE).samples if options.audio else tones(options.seconds)
    signal = signal.to(options.device)
    variable_q = VariableQ(BINS_PER_OCTAVE, BINS, hop_s=HOP / RATE).to(options.device)
    if options.part in ("all", "nmf"):
        spectrogram = variable_q(signal, RATE)
        compare_nmf(spectrogram / spectrogram.mean(), options.iterations, options.repeats * options.iterations / 30)
    if options.part in ("all", "front"):
        compare_front_end(signal, variable_q, options.repeats)
    if options.part in ("all", "sampler"):
        time_sampler(Audio(signal, RATE), options.sweeps)
