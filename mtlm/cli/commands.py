"""The commands and their arguments. Nothing heavy is imported until one of them runs."""

import argparse
import gc
import importlib
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from mtlm import __version__
from mtlm.cli import evaluate, train
from mtlm.cli.messages import BAD_INPUT, complain
from mtlm.errors import InputError

FORMATS = ("musicxml", "mid", "csv", "svg", "html", "wav")
_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `mtlm` command, and return its exit status: 0, or 2 for bad input."""
    argv = list(sys.argv[1:] if argv is None else argv)
    try:
        if argv[:1] == ["run"]:  # Hydra parses its own arguments
            return importlib.import_module("mtlm.cli.run").run(argv[1:])
        args = _parser().parse_args(argv)
        return importlib.import_module(f"mtlm.cli.{args.module}").run(args)
    except (InputError, OSError) as error:
        complain(error)
        return BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED


def program() -> int:
    """`main` in a process of its own, which may tune the garbage collector."""
    # Importing torch and numba makes a million lasting objects. Walking them, also at exit, is a fifth of a short run.
    gc.set_threshold(100_000)
    status = main()
    gc.freeze()
    return status


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="mtlm", description="Music transcription with language models.")
    parser.add_argument("--version", action="version", version=f"mtlm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def system(name: str, summary: str, inputs: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        command.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help=f"{inputs}, or folders of them")
        _add_transcription_arguments(command)
        return command

    rhythm = system("rhythm", "a piano performance or a played melody, to a score", "MIDI or audio files")
    rhythm.add_argument("--pickup", metavar="Q", help="the quarter notes before the first bar line: 1, 1/2, or 0")

    singing = system("singing", "singing on a beat grid, to a score", "f0 tables or audio files")

    voice = system("voice", "a hummed or sung tune with no beat, to a score", "audio files")

    multipitch = system("multipitch", "polyphonic audio, to notes and chords", "audio files (MIDI for chords alone)")
    multipitch.add_argument("--chords", type=Path, metavar="FILE", help="also write the chords, as a .lab file")

    sequencer = system("sequencer", "a recording, to the library sounds that play in it", "audio files")
    sequencer.add_argument("--library", type=Path, required=True, metavar="DIR", help="a folder of single sounds")
    sequencer.add_argument("--resynthesis", type=Path, metavar="FILE", help="also play the result from the library")

    for command in (rhythm, singing, voice, multipitch):
        command.add_argument(
            "--alternatives",
            type=int,
            nargs="?",
            const=2,
            metavar="N",
            help="write up to N probable scores, by default 2: OUT.csv, OUT.2.csv, ...",
        )
    for command in (rhythm, singing):
        command.add_argument(
            "--beats", type=Path, metavar="FILE", help="the beats, or a folder of NAME.beats.csv (default: found)"
        )
    for command in (rhythm, singing, voice):
        command.add_argument("--meter", metavar="3/4", help="the time signature (default: chosen by evidence)")
        command.add_argument("--tempo", type=_positive, metavar="BPM", help="the rough tempo, in quarters a minute")
        command.add_argument("--key", metavar="Eb", help="the key, such as Eb or F#m, or its sharps (2) or flats (-3)")
        command.add_argument(
            "--save-beats", type=Path, metavar="FILE", help="also write the score's beats, as --beats reads them"
        )
        _add_corrections(command)
    for command in (rhythm, multipitch):
        command.add_argument("--track", help="the MIDI track to read: its name, or its number from 1")

    commands.add_parser("run", help="an experiment, configured by Hydra")
    evaluator = commands.add_parser("evaluate", help="any system's files against their references")
    evaluate.add_arguments(evaluator)
    evaluator.set_defaults(module="evaluate")

    gather = commands.add_parser("gather", help="one table from the folders of runs and sweeps")
    gather.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
    gather.add_argument("-o", "--output", type=Path, metavar="FILE", help="also write the table as CSV")
    gather.add_argument("--by-seed", action="store_true", help="a row for each seed (default: seeds are pooled)")
    gather.set_defaults(module="gather")

    trainer = commands.add_parser("train", help="learn a model's tables from your own music")
    kinds = trainer.add_subparsers(dest="kind", required=True, metavar="MODEL")
    for name, module in train.trainers().items():
        command = kinds.add_parser(name, help=module.HELP, description=module.HELP)
        command.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="files, or folders of them")
        command.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="a .safetensors file")
        command.add_argument("--credit", default="", metavar="TEXT", help="whose music it is; kept in the file")
        _add_run_arguments(command)
        module.add_arguments(command)
        command.set_defaults(module="train")
    return parser


def _add_transcription_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="OUT",
        help="a .musicxml, .mid, .csv or .svg file, an .html review page or a .wav to hear; with --format, a folder",
    )
    command.add_argument(
        "--format",
        choices=FORMATS,
        help="write one file for each input into the folder OUT; the other outputs are then folders too",
    )
    command.add_argument(
        "--sync", action="store_true", help="give a MIDI file the tempo map with which it plays along with the input"
    )
    command.add_argument("--instrument", metavar="NAME", help="write a part for this instrument, such as 'alto sax'")
    command.add_argument("--plot", type=Path, metavar="FILE", help="also draw the notes (.png, .pdf or .svg)")
    command.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a config or a config key, such as inference=gibbs or inference.sweeps=200; may be repeated",
    )
    command.add_argument("--config-dir", type=Path, metavar="DIR", help="a folder with configs of your own")
    _add_run_arguments(command)
    command.set_defaults(module="transcribe")


def _add_corrections(command: argparse.ArgumentParser) -> None:
    """The flags of `mtlm.music.corrections.FORMS`, which is not imported here because it would bring torch."""
    group = command.add_argument_group("corrections", "Times are seconds of the input. Each flag may be repeated.")
    for flag, words, text in (
        ("--bar-at", ("TIME",), "a bar starts at the onset nearest this time"),
        ("--meter-from", ("TIME", "3/4"), "the metre from this time on"),
        ("--tempo-from", ("TIME", "BPM"), "the rough tempo from this time on"),
        ("--key-from", ("TIME", "KEY"), "the key from this time on"),
        ("--staff-at", ("TIME", "PITCH", "STAFF"), "the staff of a note, as in 12.3 C4 2; 1 is the upper"),
        ("--shortest", ("1/16",), "write no shorter value"),
    ):
        group.add_argument(flag, action="append", nargs=len(words), default=[], metavar=words, help=text)
    group.add_argument(
        "--corrections",
        type=Path,
        metavar="FILE",
        help="a file of them, one a line, as in 'bar-at 54.4'; or a folder of NAME.corrections.txt",
    )


def _add_run_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("--seed", type=int, default=0, help="fixes every random draw (default: %(default)s)")
    command.add_argument("--device", help="cpu, cuda or cuda:N (default: a GPU, unless the input is one small file)")


def _positive(text: str) -> float:
    try:
        if 0 < (number := float(text)) < float("inf"):
            return number
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
