"""`mtlm train voice`."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mtlm.cli.training import Training

HELP = "learn note values, intervals and scale degrees from the melodic parts of MusicXML or MIDI scores"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--states", type=int, metavar="K", help="hidden states of the duration model")


def training(args: Namespace) -> "Training":
    from mtlm.cli.training import VoiceTraining
    from mtlm.language.voice import MelodyModel

    return VoiceTraining(language=MelodyModel() if args.states is None else MelodyModel(args.states))
