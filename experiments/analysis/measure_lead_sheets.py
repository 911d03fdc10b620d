"""The singing system on songs with a band, with nothing given, and with each link of its model left out in turn.

python experiments/analysis/measure_lead_sheets.py root=$MTLM_DATA [sets=karaoke,mir1k,spcup] [ablate=false]

A recording NAME has NAME.f0.csv for melody F, or else NAME.notes.csv for note F at 100 ms, or else NAME.beats.csv for
beat F. A folder's lag.csv has the milliseconds by which each recording is behind its notes. Figures are means over the
recordings, and an ablation's are paired differences; each has its standard error.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from experiments.timing import settings
from mtlm import io
from mtlm.io.tables.index import read_lags
from mtlm.metrics import Pooled, beat_scores, melody_f, summarise
from mtlm.metrics.notes import note_scores
from mtlm.music import Transcription
from mtlm.pipelines import SingingTranscriber
from mtlm.seeding import seeded
from mtlm.systems.singing import SingingEvidence
from mtlm.systems.singing.song import Voice


def without_onsets(voice: Voice) -> Voice:
    """`voice` with the syllables and the `Trust` of a voice alone."""
    if voice.band is None or not len(voice.sung_s):
        return voice
    plain = Voice.of(voice.contour, voice.band._replace(onsets=None))
    return plain._replace(chords=voice.chords, band_tuning=voice.band_tuning)


ABLATIONS: dict[str, Callable[[Voice], Voice]] = {
    "no band's tuning": lambda voice: voice._replace(band_tuning=None),
    "no chords": lambda voice: voice._replace(chords=()),
    "no learned onsets": without_onsets,
}


def figure_of(result: Transcription, clip: Path) -> float:
    if (f0 := clip.with_suffix(".f0.csv")).exists():
        return melody_f(result.notes, io.read_contour(f0))
    if (notes := clip.with_suffix(".notes.csv")).exists():
        lags = clip.with_name("lag.csv")
        lag_s = read_lags(lags).get(clip.stem, 0) if lags.exists() else 0
        written = replace(result.notes, cents=None)
        return note_scores(written, io.read_notes(notes), lag_s=lag_s, onset_tolerance_s=0.1)["note_f"]
    return beat_scores(result.beats, io.read_beats(clip.with_suffix(".beats.csv")))["beat_f"]


def with_voice(evidence: SingingEvidence, change: Callable[[Voice], Voice]) -> SingingEvidence:
    """The evidence of one song with its voice changed, which takes effect when it is corrected."""
    (setting,) = evidence.settings
    song = setting.song._replace(source=change(setting.voice))
    return replace(evidence, settings=(setting._replace(song=song),))


def figures_of(clip: Path) -> dict[str, float]:
    """By condition. The networks run once, and `correct` lays their output on a new grid."""
    evidence = model.observe([clip])
    conditions = {"default": evidence}
    if options.ablate:
        conditions |= {name: model.correct(with_voice(evidence, change)) for name, change in ABLATIONS.items()}
        conditions["no returns"] = without_returns.correct(evidence)

    figures = {}
    for name, own in conditions.items():
        with seeded(0):
            figures[name] = figure_of(model.write(model(own))[0], clip)
    return figures


options = settings(root=".", sets="karaoke,mir1k,spcup", finder="voice_finder", ablate=True)
model = SingingTranscriber(finder=options.finder).to(options.device)
without_returns = SingingTranscriber(returns=False).to(options.device)
for folder in options.sets.split(","):
    clips = sorted(path for path in Path(options.root, folder).iterdir() if path.suffix in io.AUDIO_SUFFIXES)
    rows = [figures_of(clip) for clip in clips]
    for name in rows[0]:
        mean, error, _ = summarise([Pooled(row[name] - (name != "default") * row["default"]) for row in rows])
        print(f"{folder:10} {name:20} {mean:6.3f} ± {error:.3f}", flush=True)
