"""Speed and memory of the singing system on a synthetic song, as shares of the song's length.

python experiments/benchmarks/benchmark_singing.py [device=cuda] [model=singing] [seconds=240] [sweeps=100] [few=10]
    [batch=4]

`recording=FILE` times a song with its band instead, from the audio with nothing given. It is repeated to the length.
"""

import torch

from experiments.timing import best_time, figure, peak_memory_gb, settings
from mtlm.datasets.singing import sing
from mtlm.io import load_model, read_audio
from mtlm.music import Audio, Beats, Contour
from mtlm.seeding import seeded
from mtlm.systems import Gibbs, Viterbi
from mtlm.systems.singing import SingingTranscriber

TEMPO = 120


def song(seconds, verses=1):
    """One melody, sung `verses` times: a longer draw would also have a wider range."""
    bars = round(seconds * TEMPO / 240)
    with seeded(0):
        contour = sing(load_model("singing_no_rests").sample(bars, tempo=TEMPO).notes)
    hz = torch.nn.functional.pad(contour.hz, (0, 100 * seconds - len(contour.hz))).repeat(verses)
    beat = torch.arange(4 * bars * verses + 1)
    return Contour(torch.arange(len(hz)).double() / 100, hz), Beats(beat.double() * 60 / TEMPO, beat % 4 + 1)


def time_recording(model, args):
    clip, times = read_audio(args.recording), []
    for seconds in (args.seconds, 10 * args.seconds):
        count = seconds * clip.sample_rate
        audio = Audio(clip.samples.repeat(count // len(clip.samples) + 1)[:count], clip.sample_rate)
        times.append(best_time(lambda audio=audio: model.transcribe(audio), args.device, 1))
        figure(f"{seconds} s", f"{times[-1] / seconds:.3f} of the length; peak {peak_memory_gb():.2f} GB")
    figure("ten times the length", f"{times[1] / times[0]:.1f} times the time")


def main():
    args = settings(model="singing", seconds=240, sweeps=100, few=10, batch=4, recording="")
    model = SingingTranscriber(args.model).to(args.device)
    if args.recording:
        return time_recording(model, args)
    (contour, beats), (long_contour, long_beats) = song(args.seconds), song(args.seconds, 10)
    model.transcribe(contour, Gibbs(1), beats=beats)

    def report(name, work, repeats=1):
        seconds = best_time(work, args.device, repeats)
        figure(name, f"{seconds:.2f} s, 1/{args.seconds / seconds:.0f} of the song; peak {peak_memory_gb():.2f} GB")
        return seconds

    viterbi = report("Viterbi", lambda: model.transcribe(contour, Viterbi(), beats=beats), 3)
    report(f"{args.sweeps} sweeps", lambda: model.transcribe(contour, Gibbs(args.sweeps), beats=beats))
    few = report(f"{args.few} sweeps", lambda: model.transcribe(contour, Gibbs(args.few), beats=beats))
    songs = [contour] * args.batch, [beats] * args.batch
    batched = best_time(lambda: model.transcribe_batch(*songs, Gibbs(args.few)), args.device, 1)
    figure(f"{args.few} sweeps, {args.batch} songs in a batch", f"{batched / few:.1f} times one song")
    for method, short in ((Viterbi(), viterbi), (Gibbs(args.few), few)):
        long = best_time(lambda method=method: model.transcribe(long_contour, method, beats=long_beats), args.device, 1)
        figure(
            f"{method.name}, ten times the length", f"{long / short:.1f} times the time; peak {peak_memory_gb():.2f} GB"
        )


if __name__ == "__main__":
    main()
