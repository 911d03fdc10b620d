"""`mtlm train multipitch`: the piano model or the note context, from performances that it generates."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mtlm.cli.training import Training

HELP = "the piano model or the note context, from scores (MusicXML or MIDI files, or folders of them)"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--kind",
        dest="family",
        choices=("piano", "context"),
        default="piano",
        help="the model that detects the keys (default), or the language model of which notes go with which",
    )
    parser.add_argument(
        "--piano",
        type=Path,
        action="append",
        default=[],
        metavar="PATH",
        help="a General MIDI sound font, or a folder of single notes named like 60.flac, or 60_80.flac with its "
        "velocity. Repeat it for more; one named twice has a double share. Pianos built from partials are always added",
    )
    parser.add_argument(
        "--instrument", type=Path, action="append", default=[], metavar="PATH", help="likewise, for all but pianos"
    )
    parser.add_argument(
        "--clips", type=int, default=400, help="how many 27 s recordings to make (default: %(default)s)"
    )
    parser.add_argument("--steps", type=int, default=2800, help="how many training steps (default: %(default)s)")
    parser.add_argument("--checkpoint", type=Path, metavar="FILE", help="keep the training's state here, and resume it")
    parser.add_argument("--bfloat16", action="store_true", help="compute the network in it: faster where it is native")


def training(args: Namespace) -> "Training":
    from mtlm.cli.training import ContextTraining, GeneratedPianoTraining

    if args.family == "context":
        return ContextTraining(args.steps)
    return GeneratedPianoTraining(
        args.steps, bfloat16=args.bfloat16, pianos=args.piano, instruments=args.instrument, recordings=args.clips
    )
