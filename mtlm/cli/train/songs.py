"""`mtlm train songs`: the network that finds the singer and the beats in a mix, from songs that it generates."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from mtlm.errors import InputError

if TYPE_CHECKING:
    from mtlm.saveable import Saveable

HELP = "the network that finds a song's singer and beats, from melodies that it sings over a band"


def add_arguments(parser: ArgumentParser) -> None:
    sounds = {"--speech": "a recording of one speaker, or a folder of them", "--font": "a General MIDI sound font"}
    for flag, text in sounds.items():
        parser.add_argument(flag, type=Path, action="append", required=True, metavar="PATH", help=f"{text}; repeatable")
    parser.add_argument(
        "--takes", type=int, default=500, help="of the band, each in three mixes (default: %(default)s)"
    )
    parser.add_argument("--steps", type=int, default=3000, help="how many training steps (default: %(default)s)")
    parser.add_argument("--checkpoint", type=Path, metavar="FILE", help="keep the training's state here, and resume it")
    parser.add_argument("--bfloat16", action="store_true", help="compute the network in it: faster where it is native")


def train(args: Namespace) -> "Saveable":
    from mtlm.datasets.scores import read_scores
    from mtlm.music.melody import top_voice
    from mtlm.paths import refuse_overwrite
    from mtlm.simulation.songs.session import Session
    from mtlm.simulation.songs.speech import read_speech
    from mtlm.training.loop import Schedule
    from mtlm.training.voice_finder import train_on_generated

    if min(args.takes, args.steps) < 1:
        raise InputError("--takes and --steps must be at least 1")
    for font in args.font:
        if not font.is_file():
            raise InputError(f"{font}: no such sound font")
    sources = [path for path in (*args.inputs, *args.speech, *args.font) if not path.is_dir()]
    refuse_overwrite([args.output, *filter(None, [args.checkpoint])], sources)
    melodies = [top_voice(score.notes) for score in read_scores(args.inputs, progress=True)]
    session = Session(melodies, [read_speech(path) for path in args.speech], args.font)
    schedule = Schedule(args.steps, (0.01, 0.003), args.checkpoint, progress=True)
    return train_on_generated(session, args.takes, schedule, args.seed, args.device, args.bfloat16)
