"""`mtlm train multipitch`: the piano model, from recordings that it generates."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from mtlm.errors import InputError

if TYPE_CHECKING:
    from mtlm.observation.piano import PianoModel

HELP = "the piano model, from scores (MusicXML or MIDI files, or folders of them) played on sampled pianos"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--piano",
        type=Path,
        action="append",
        default=[],
        metavar="PATH",
        help="a General MIDI sound font, or a folder of single notes named like 60.flac; repeat it for more, and name "
        "one twice to double its share. Pianos built from partials are always among them",
    )
    parser.add_argument(
        "--clips", type=int, default=400, help="how many 20 s recordings to make (default: %(default)s)"
    )
    parser.add_argument("--steps", type=int, default=2800, help="how many training steps (default: %(default)s)")


def train(args: Namespace) -> "PianoModel":
    from mtlm.datasets.generated_piano.lessons import teach

    if min(args.clips, args.steps) < 1:
        raise InputError("--clips and --steps must be at least 1")
    for path in args.piano:
        if not path.exists():
            raise InputError(f"{path}: no such sound font or folder")
    return teach(args.inputs, args.piano, args.clips, args.steps, args.device, progress=True)
