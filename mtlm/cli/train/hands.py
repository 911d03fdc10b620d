"""`mtlm train hands`: the two-hand system's networks or its language model, from keyboard scores."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mtlm.cli.training import Training

HELP = "the models of two-hand scores, from keyboard music in MusicXML; name an input twice to count it twice"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--kind",
        dest="family",
        choices=("network", "bars", "language"),
        default="network",
        help="the network that predicts values and staves (default), the one that finds bars, or the language model",
    )
    parser.add_argument("--steps", type=int, default=5000, metavar="N", help="gradient steps (default: %(default)s)")
    parser.add_argument("--rate", type=float, metavar="X", help="the peak learning rate (default: 0.014)")
    parser.add_argument("--strikes", type=int, metavar="N", help="the most onsets in an excerpt (default: 160)")
    parser.add_argument("--bfloat16", action="store_true", help="compute the network in it: faster where it is native")
    parser.add_argument("--start", metavar="MODEL", help="a network to go on from, such as the shipped hands_network")
    parser.add_argument("--checkpoint", type=Path, metavar="FILE", help="keep the training's state here, and resume it")


def training(args: Namespace) -> "Training":
    from mtlm.cli.training import BarsTraining, HandsLanguageTraining, HandsTraining
    from mtlm.language.hands import BarModel

    if args.family == "language":
        args.checkpoint = None  # Counting has no state to keep.
        return HandsLanguageTraining(language=BarModel())
    given = {key: value for key in ("rate", "strikes", "bfloat16") if (value := getattr(args, key)) is not None}
    return (BarsTraining if args.family == "bars" else HandsTraining)(args.steps, start=args.start, **given)
