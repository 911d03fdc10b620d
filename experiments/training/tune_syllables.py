"""Choose `CUE_WEIGHTS` of mtlm/features/syllables.py, and measure note F with each song left out of the choice.

python experiments/training/tune_syllables.py root=$MTLM_DATA/karaoke [finder=voice_finder]

Each recording NAME has NAME.notes.csv, and a row in lag.csv. A candidate is a syllable if it is the nearest to the
start of a labelled note, and within 100 ms of it.
"""

from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import torch
from torch import Tensor

from experiments.timing import settings
from mtlm import io
from mtlm.features.articulation import HOP_S
from mtlm.inference.solvers.logistic import logistic_regression
from mtlm.io.tables.index import read_lags
from mtlm.metrics import Pooled, summarise
from mtlm.metrics.notes import note_scores
from mtlm.music import Notes
from mtlm.pipelines import SingingTranscriber
from mtlm.seeding import seeded
from mtlm.systems.singing import SingingEvidence
from mtlm.systems.singing.song import Voice

TOLERANCE_S = 0.1


def examples(evidence: SingingEvidence, labels: Notes) -> tuple[Tensor, Tensor]:
    """The cues [K, 7] of one song's candidates, and whether [K] each is a syllable."""
    cues = evidence.settings[0].voice.band.syllable_cues.double()
    frames = cues[:, 0].nonzero()[:, 0]
    distance_s, nearest = (HOP_S * frames[:, None] - labels.onset_s).abs().min(0)
    is_syllable = cues.new_zeros(len(frames)).index_fill(0, nearest[distance_s < TOLERANCE_S], 1)
    return cues[frames], is_syllable


def fitted(songs: list[tuple[Tensor, Tensor]]) -> list[float]:
    return logistic_regression(*map(torch.cat, zip(*songs, strict=True))).tolist()


def note_f(model: SingingTranscriber, evidence: SingingEvidence, labels: Notes, weights: list[float]) -> float:
    """Of one song under other `weights`. The networks do not run again."""
    (setting,) = evidence.settings
    with patch("mtlm.features.syllables.CUE_WEIGHTS", weights):
        voice = Voice.of(setting.voice.contour, setting.voice.band)
    song = setting.song._replace(source=setting.voice._replace(onsets=voice.onsets))
    with seeded(0):
        (result,) = model.write(model(model.correct(replace(evidence, settings=(setting._replace(song=song),)))))
    return note_scores(replace(result.notes, cents=None), labels, onset_tolerance_s=TOLERANCE_S)["note_f"]


def main() -> None:
    options = settings(root=".", finder="voice_finder")
    model = SingingTranscriber(finder=options.finder).to(options.device)
    lags_s = read_lags(Path(options.root, "lag.csv"))

    songs = []
    for clip in sorted(path for path in Path(options.root).iterdir() if path.suffix in io.AUDIO_SUFFIXES):
        notes = io.read_notes(clip.with_suffix(".notes.csv"))
        lag_s = lags_s[clip.stem]
        labels = replace(notes, onset_s=notes.onset_s + lag_s, offset_s=notes.offset_s + lag_s)
        songs.append((model.observe([clip]), labels))

    data = [examples(*song) for song in songs]
    print("weights:", tuple(round(weight, 2) for weight in fitted(data)))

    held_out = [note_f(model, *song, fitted(data[:index] + data[index + 1 :])) for index, song in enumerate(songs)]
    as_found = [note_f(model, *song, [0, 1, 0, 0, 0, 0, 0]) for song in songs]
    gains = [own - other for own, other in zip(held_out, as_found, strict=True)]
    for name, figures in {"each song held out": held_out, "gain over the network's onsets": gains}.items():
        mean, error, _ = summarise([Pooled(figure) for figure in figures])
        print(f"{name:32} {mean:.3f} ± {error:.3f}")


if __name__ == "__main__":
    main()
