"""`mtlm train chords`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from mtlm.errors import InputError

if TYPE_CHECKING:
    from mtlm.cli.training import Training

HELP = "a chord model, from MIDI files or folders of them, each with its labels in NAME.lab"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        choices=("labeller", "hmm", "unsupervised", "network"),
        default="labeller",
        help="the labeller of triads (default), the paper's HMM with or without labels, or the network of all chords",
    )
    parser.add_argument("--steps", type=int, default=2500, metavar="N", help="network: gradient steps (default: 2500)")


def training(args: Namespace) -> "Training":
    from mtlm.cli.training import ChordNetworkTraining, ChordTraining
    from mtlm.language.chords import ChordHMM, ChordLabeller

    if args.model == "network":
        return ChordNetworkTraining(args.steps)
    language = ChordLabeller() if args.model == "labeller" else ChordHMM()
    return ChordTraining(language=language, labels=args.model != "unsupervised")


def files(args: Namespace) -> list[Path]:
    """The MIDI files among the inputs, each of which must be readable."""
    from mtlm.io import MIDI_SUFFIXES

    files = []
    for path in args.inputs:
        inside = (file for file in path.rglob("*") if file.suffix.lower() in MIDI_SUFFIXES and file.name[0] != ".")
        found = sorted(inside) if path.is_dir() else [path]
        if not found:
            raise InputError(f"{path}: holds no MIDI file")
        files += found
    return files
