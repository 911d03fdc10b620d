"""`mtlm train hands`: the two-hand system's network or its language model, from keyboard scores."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from mtlm.errors import InputError

if TYPE_CHECKING:
    from mtlm.saveable import Saveable

HELP = "the models of two-hand scores, from keyboard music in MusicXML; name an input twice to count it twice"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--kind",
        dest="family",
        choices=("network", "bars"),
        default="network",
        help="the network that hears simulated performances (default), or the language model",
    )
    parser.add_argument("--steps", type=int, default=11000, metavar="N", help="gradient steps (default: %(default)s)")
    parser.add_argument("--start", metavar="MODEL", help="a network to go on from, such as the shipped hands_network")
    parser.add_argument("--checkpoint", type=Path, metavar="FILE", help="keep the training's state here, and resume it")


def train(args: Namespace) -> "Saveable":
    from mtlm.datasets.scores import read_keyboard_scores
    from mtlm.io import load_model
    from mtlm.language.hands import BarModel
    from mtlm.observation.hands import HandsNetwork
    from mtlm.paths import refuse_overwrite
    from mtlm.systems.hands.lessons import sections_of
    from mtlm.systems.hands.training import train_network

    if args.steps < 1:
        raise InputError(f"--steps must be at least 1, not {args.steps}")
    if args.checkpoint is not None:
        refuse_overwrite([args.checkpoint, args.output], [path for path in args.inputs if not path.is_dir()])
    scores = read_keyboard_scores(args.inputs, progress=True)
    if args.family == "bars":
        return BarModel().to(args.device).fit(scores)
    network = (HandsNetwork() if args.start is None else load_model(args.start, HandsNetwork)).to(args.device)
    settings = {"seed": args.seed, "checkpoint": args.checkpoint, "progress": True}
    return train_network(network, sections_of(scores), args.steps, **settings)
