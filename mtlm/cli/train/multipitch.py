"""`mtlm train multipitch`: the piano model or the note context, from performances that it generates."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from mtlm.errors import InputError

if TYPE_CHECKING:
    from mtlm.saveable import Saveable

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


def train(args: Namespace) -> "Saveable":
    from mtlm.datasets.scores import read_pieces
    from mtlm.networks.note_context import NoteContext
    from mtlm.paths import refuse_overwrite
    from mtlm.training.loop import Schedule
    from mtlm.training.note_context import train_context
    from mtlm.training.piano.generated import train_on_generated

    if min(args.clips, args.steps) < 1:
        raise InputError("--clips and --steps must be at least 1")
    for path in (*args.piano, *args.instrument):
        if not path.exists():
            raise InputError(f"{path}: no such sound font or folder")
    if args.checkpoint is not None:
        sources = (*args.inputs, *args.piano, *args.instrument)
        refuse_overwrite([args.checkpoint, args.output], [path for path in sources if not path.is_dir()])
    pieces = read_pieces(args.inputs, progress=True)
    rates = (0.006, 0.002) if args.family == "context" else (0.01, 0.003)
    schedule = Schedule(args.steps, rates, args.checkpoint, progress=True)
    if args.family == "context":
        return train_context(NoteContext().to(args.device), pieces, schedule, args.seed)
    return train_on_generated(
        pieces, args.piano, args.instrument, args.clips, schedule, args.seed, args.device, args.bfloat16
    )
