"""`mtlm train hands`: the two-hand system's networks or its language model, from keyboard scores."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mtlm.errors import InputError

if TYPE_CHECKING:
    from mtlm.saveable import Saveable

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
    parser.add_argument("--start", metavar="MODEL", help="a network to go on from, such as the shipped hands_network")
    parser.add_argument("--checkpoint", type=Path, metavar="FILE", help="keep the training's state here, and resume it")


def train(args: Namespace) -> "Saveable":
    from mtlm.datasets.scores import read_keyboard_scores
    from mtlm.io import load_model
    from mtlm.language.hands import BarModel
    from mtlm.networks.hands import BarNetwork, HandsNetwork
    from mtlm.paths import refuse_overwrite
    from mtlm.training.hands.examples import sections_of
    from mtlm.training.hands.train import train_network

    if args.steps < 1:
        raise InputError(f"--steps must be at least 1, not {args.steps}")
    if args.checkpoint is not None:
        refuse_overwrite([args.checkpoint, args.output], [path for path in args.inputs if not path.is_dir()])
    scores = read_keyboard_scores(args.inputs, progress=True)
    if args.family == "language":
        return BarModel().to(args.device).fit(scores)
    kind: Any = BarNetwork if args.family == "bars" else HandsNetwork
    network = (kind() if args.start is None else load_model(args.start, kind)).to(args.device)
    sections = sections_of(scores)
    return train_network(network, sections, args.steps, seed=args.seed, checkpoint=args.checkpoint, progress=True)
