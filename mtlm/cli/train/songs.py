"""`mtlm train songs`: the network that finds the singer and the beats in a mix, from songs that it generates."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mtlm.cli.training import Training

HELP = "the network that finds a song's singer and beats, from melodies that it sings over a band"


def add_arguments(parser: ArgumentParser) -> None:
    sounds = {"--speech": "a recording of one speaker, or a folder of them", "--font": "a General MIDI sound font"}
    for flag, text in sounds.items():
        parser.add_argument(flag, type=Path, action="append", required=True, metavar="PATH", help=f"{text}; repeatable")
    parser.add_argument("--takes", type=int, default=500, help="of the band, each in four mixes (default: %(default)s)")
    parser.add_argument("--steps", type=int, default=3000, help="how many training steps (default: %(default)s)")
    parser.add_argument("--checkpoint", type=Path, metavar="FILE", help="keep the training's state here, and resume it")
    parser.add_argument("--bfloat16", action="store_true", help="compute the network in it: faster where it is native")


def training(args: Namespace) -> "Training":
    from mtlm.cli.training import VoiceFinderTraining

    return VoiceFinderTraining(
        args.steps, speech=args.speech, fonts=args.font, takes=args.takes, bfloat16=args.bfloat16
    )
