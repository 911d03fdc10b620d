"""`mtlm train chords`."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from mtlm.errors import InputError

if TYPE_CHECKING:
    from mtlm.saveable import Saveable

HELP = "a chord model, from MIDI files or folders of them, each with its labels in NAME.lab"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        choices=("labeller", "hmm", "unsupervised"),
        default="labeller",
        help="the default chord labeller, the paper's HMM, or the paper's HMM without labels (default: %(default)s)",
    )


def train(args: Namespace) -> "Saveable":
    from mtlm.io import MIDI_SUFFIXES, read_chords, read_midi
    from mtlm.language.chords import ChordHMM, ChordLabeller

    files = []
    for path in args.inputs:
        inside = (file for file in path.rglob("*") if file.suffix.lower() in MIDI_SUFFIXES and file.name[0] != ".")
        found = sorted(inside) if path.is_dir() else [path]
        if not found:
            raise InputError(f"{path}: holds no MIDI file")
        files += found
    pieces = [read_midi(file) for file in files]
    if args.model == "unsupervised":
        return ChordHMM().to(args.device).fit(pieces, progress=True)
    chords = [read_chords(file.with_suffix(".lab")) for file in files]
    return (ChordHMM() if args.model == "hmm" else ChordLabeller()).to(args.device).fit(pieces, chords)
