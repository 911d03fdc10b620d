"""`mtlm train voice`."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mtlm.saveable import Saveable

HELP = "learn note values, intervals and scale degrees from the melodic parts of MusicXML or MIDI scores"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--states", type=int, metavar="K", help="hidden states of the duration model")


def train(args: Namespace) -> "Saveable":
    from mtlm.datasets.scores import read_scores
    from mtlm.language.voice import MelodyModel

    model = MelodyModel() if args.states is None else MelodyModel(args.states)
    return model.to(args.device).fit(read_scores(args.inputs, progress=True))
