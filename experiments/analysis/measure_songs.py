"""The singing system on real recordings with nothing given.

python experiments/analysis/measure_songs.py root=$MTLM_DATA

Each of `sets` (songs,vocals) holds NAME.flac, NAME.f0.csv and NAME.beats.csv. The figures are means over the clips:
mir_eval's overall accuracy of the contour, melody F, and mir_eval's F of the beats and of the downbeats. Melody F is
over the f0's frames, where a hit is a note within a semitone of a voiced frame. `melodia=true` adds Essentia's Melodia
in front of our model, and needs `pip install essentia`.
"""

from dataclasses import replace
from pathlib import Path

import mir_eval
import numpy as np
import torch

from experiments.timing import settings
from mtlm import io
from mtlm.features.audio import resample
from mtlm.language.melody import MelodyMarkov
from mtlm.metrics import contour_scores, melody_f
from mtlm.music import Contour, Transcription
from mtlm.music.beat_grid import on_the_grid
from mtlm.pipelines import SingingTranscriber
from mtlm.systems import Viterbi


def figures(result: Transcription, clip: Path) -> list[float]:
    f0 = io.read_contour(clip.with_suffix(".f0.csv"))
    beats = io.read_beats(clip.with_suffix(".beats.csv"))

    # The clips are short, so their first five seconds count too.
    lines = [(own.time_s.numpy(), own.time_s[own.beat_in_bar == 1].numpy()) for own in (beats, result.beats)]
    return [
        contour_scores(result.contour, f0)["overall_accuracy"],
        melody_f(result.notes, f0),
        *(mir_eval.beat.f_measure(*pair) for pair in zip(*lines, strict=True)),
    ]


def melodia(clip: Path) -> Contour:
    from essentia.standard import EqualLoudness, PredominantPitchMelodia

    hz = PredominantPitchMelodia()(EqualLoudness()(resample(io.read_audio(clip), 44100).samples.numpy()))[0]
    return Contour(torch.arange(len(hz)).double() * 128 / 44100, torch.from_numpy(hz))


def certain(clip: Path) -> Transcription:
    """From the contour alone, on the beats of the mix."""
    return model.transcribe(default[clip].contour, beats=default[clip].beats)


options = settings(root=".", sets="songs,vocals", finder="voice_finder", melodia=False, each=False)
model = SingingTranscriber(finder=options.finder).to(options.device)
flat = SingingTranscriber(MelodyMarkov(rests=True), finder=options.finder).to(options.device)
without_chords = SingingTranscriber(finder=options.finder, chords=False).to(options.device)
default: dict[Path, Transcription] = {}
for folder in options.sets.split(","):
    clips = sorted(Path(options.root, folder).glob("*.flac"))
    default.update({clip: model.transcribe(clip) for clip in clips})
    conditions = {
        "default": default.get,
        "no melody model": lambda clip: flat.transcribe(clip, Viterbi(), beats=default[clip].beats),
        "no chords": without_chords.transcribe,
        "one f0 candidate": certain,
        "the grid's times": lambda clip: replace(default[clip], notes=on_the_grid(default[clip])),
        "from the true f0": lambda clip: model.transcribe(clip.with_suffix(".f0.csv")),
    } | ({"from Melodia": lambda clip: model.transcribe(melodia(clip))} if options.melodia else {})
    print(f"{folder:24} contour melody_f beat_f downbeat_f")
    for name, transcribe in conditions.items():
        scores = np.array([figures(transcribe(clip), clip) for clip in clips])
        print(f"{name:24}", *(f"{mean:7.3f}" for mean in scores.mean(0)), flush=True)
        for clip, row in zip(clips, scores, strict=True) if options.each and name == "default" else ():
            print(f"  {clip.stem:22}", *(f"{value:7.3f}" for value in row))
