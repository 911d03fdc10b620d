"""`mtlm train singing`: a melody model from MIDI or MusicXML melodies."""

import itertools
import math
import warnings
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from mtlm.errors import InputError

if TYPE_CHECKING:
    from mtlm.music import Notes, Transcription
    from mtlm.saveable import Saveable

HELP = "a melody model, from the top voice of every staff or track"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--kind",
        dest="family",
        choices=("patterns", "mixture", "markov"),
        default="patterns",
        help="a Markov chain of one-bar patterns (default), a mixture of them, or plain bigrams",
    )
    parser.add_argument("--patterns", type=int, default=30, metavar="K", help="the number of patterns (default: 30)")
    parser.add_argument("--meter", metavar="N/D", help="learn from bars of this length (default: the most common)")
    parser.add_argument("--iterations", type=int, default=100, metavar="N", help="steps of EM (default: 100)")
    for flag, text in (
        ("--rests", "model rests and empty bars"),
        ("--key-relative", "model pitch relative to the key"),
        ("--previous-pitch", "let a pattern's pitch depend on the previous one"),
    ):
        parser.add_argument(flag, action=BooleanOptionalAction, default=True, help=f"{text} (default: on)")


def train(args: Namespace) -> "Saveable":
    from mtlm.datasets.scores import read_scores
    from mtlm.language.melody import MelodyMarkov, SequentialPatterns
    from mtlm.music import Meter

    wanted = None if args.meter is None else Meter.parse(args.meter).bar_q * 4
    by_length: dict[float, list[Notes]] = defaultdict(list)
    for score in read_scores(args.inputs, progress=True):
        for tatums, notes in _stretches(score):
            by_length[tatums].append(notes)
    sizes = {tatums: sum(map(len, melodies)) for tatums, melodies in by_length.items()}
    tatums = max(sizes, key=sizes.__getitem__, default=16) if wanted is None else wanted
    if tatums not in sizes or tatums % 1:
        raise InputError(f"{args.inputs[0]}: no melody lies on a grid of {tatums:g} sixteenth notes a bar")
    if others := sum(sizes.values()) - sizes[tatums]:
        warnings.warn(f"left out {others} notes in bars that do not have {tatums:g} sixteenths", stacklevel=1)

    shared = {"tatums": int(tatums), "rests": args.rests, "key_relative": args.key_relative}
    if args.family == "markov":
        return MelodyMarkov(**shared).to(args.device).fit(by_length[tatums])
    model = SequentialPatterns(args.patterns, args.family == "patterns", args.previous_pitch, **shared)
    return model.to(args.device).fit(by_length[tatums], iterations=args.iterations, progress=True)


def _stretches(score: "Transcription") -> Iterator[tuple[float, "Notes"]]:
    """The top voice in each stretch of one metre, timed from the stretch's start, with the sixteenths in its bar."""
    from mtlm.music import Meter
    from mtlm.music.melody import top_voice

    line = top_voice(score.notes)
    onset = line.score_onset_q
    assert onset is not None
    meters = [(0.0, score.meter or Meter(4, 4)), *score.meter_changes]
    bounds = itertools.pairwise([-math.inf, *(start for start, _ in meters[1:]), math.inf])
    for (start, meter), (low, high) in zip(meters, bounds, strict=True):
        if len(notes := replace(line, score_onset_q=onset - start)[(onset >= low) & (onset < high)]):
            yield meter.bar_q * 4, notes
