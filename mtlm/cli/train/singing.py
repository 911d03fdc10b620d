"""`mtlm train singing`: a melody model from MIDI or MusicXML melodies."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from typing import TYPE_CHECKING

from mtlm.errors import InputError

if TYPE_CHECKING:
    from mtlm.cli.training import Training

HELP = "a melody model, from the top voice of every staff or track"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--kind",
        dest="family",
        choices=("patterns", "mixture", "markov", "gru"),
        default="patterns",
        help="a Markov chain of one-bar patterns (default), a mixture of them, plain bigrams, or a neural model",
    )
    parser.add_argument("--patterns", type=int, default=30, metavar="K", help="the number of patterns (default: 30)")
    parser.add_argument("--meter", metavar="N/D", help="learn from bars of this length (default: the most common)")
    parser.add_argument("--iterations", type=int, default=100, metavar="N", help="steps of EM (default: 100)")
    parser.add_argument("--steps", type=int, default=1400, metavar="N", help="gru: gradient steps (default: 1400)")
    for flag, text in (
        ("--rests", "model rests and empty bars"),
        ("--key-relative", "model pitch relative to the key"),
        ("--previous-pitch", "let a pattern's pitch depend on the previous one"),
    ):
        parser.add_argument(flag, action=BooleanOptionalAction, default=True, help=f"{text} (default: on)")


def training(args: Namespace) -> "Training":
    from mtlm.cli.training import MelodyTraining, NeuralMelodyTraining
    from mtlm.language.melody import MelodyMarkov, MelodyModel, SequentialPatterns
    from mtlm.music import Meter

    if args.family == "gru":
        if not (args.rests and args.key_relative):
            raise InputError("a gru always has rests, and pitches relative to the key")
        return NeuralMelodyTraining(args.steps, tatums=round(4 * Meter.parse(args.meter or "4/4").bar_q))

    shared = {"rests": args.rests, "key_relative": args.key_relative}
    language: MelodyModel
    if args.family == "markov":
        language = MelodyMarkov(**shared)
    else:
        language = SequentialPatterns(args.patterns, args.family == "patterns", args.previous_pitch, **shared)
    return MelodyTraining(language=language, meter=args.meter, iterations=args.iterations)
