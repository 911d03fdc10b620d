"""Which files a transcription command reads and writes, settled before any work is done."""

from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

from mtlm.cli.commands import FORMATS
from mtlm.datasets.folder import companion, find_sources
from mtlm.errors import InputError
from mtlm.io import MIDI_SUFFIXES
from mtlm.music import Meter
from mtlm.music.key import parse_key
from mtlm.paths import refuse_overwrite
from mtlm.systems.base import MOST_ALTERNATIVES

_ENDINGS = {  # the first is the one used in a folder
    "output": (*FORMATS, "midi", "xml"),
    "plot": ("png", "pdf", "svg", "jpg", "jpeg"),
    "chords": ("lab", "txt", "tsv", "csv"),
    "save_beats": ("beats.csv", "csv", "txt"),
    "resynthesis": ("flac", "wav", "ogg", "aiff", "mp3"),
}


@dataclass(frozen=True)
class Files:
    """The files of one piece. `scores` has one path for the result, then one for each alternative."""

    source: Path
    beats: Path | None
    corrections: Path | None
    scores: tuple[Path, ...]
    plot: Path | None
    chords: Path | None
    resynthesis: Path | None
    saved_beats: Path | None

    def outputs(self) -> list[Path]:
        return [*self.scores, *filter(None, (self.plot, self.chords, self.resynthesis, self.saved_beats))]


def plan_files(args: Namespace) -> list[Files]:
    """The files of every piece, or an error if an output is misnamed or would be written over an input."""
    if not any(getattr(args, flag, None) for flag in ("output", "chords", "save_beats")):
        raise InputError("give an output with -o, such as -o score.musicxml")
    if getattr(args, "meter", None) is not None:
        Meter.parse(args.meter)
    if getattr(args, "key", None) is not None:
        parse_key(args.key)
    sources = [file for path in args.inputs for file in (find_sources(path, args.command) if path.is_dir() else [path])]
    if len(sources) > 1 and args.format is None:
        raise InputError(f"with several inputs, give a folder and a format: -o DIR --format {'|'.join(FORMATS)}")
    # One input with `-o take.csv --format csv` means that file, not a folder of that name.
    names_a_file = len(sources) == 1 and args.output and args.output.suffix.lower() == f".{args.format}"
    in_folders = args.format is not None and not (names_a_file and not args.output.is_dir())
    plan = [_files(args, source, in_folders, len(sources)) for source in sources]
    if args.sync and not all(files.scores and files.scores[0].suffix.lower() in MIDI_SUFFIXES for files in plan):
        raise InputError("--sync is for a MIDI file; give an output such as -o take.mid")

    given = [path for files in plan for path in (files.beats, files.corrections)]
    inputs = [*sources, *given, getattr(args, "library", None)]
    refuse_overwrite([path for files in plan for path in files.outputs()], filter(None, inputs))
    return plan


def _files(args: Namespace, source: Path, in_folders: bool, pieces: int) -> Files:
    def output(flag: str) -> Path | None:
        path, endings = getattr(args, flag, None), _ENDINGS[flag]
        if path is None:
            return None
        named = path.suffix[1:].lower() in endings and not path.is_dir()
        if in_folders and (flag == "output" or pieces > 1 or not named):
            if path.is_file() or (named and flag != "output"):
                raise InputError(f"{path}: with --format, --{flag.replace('_', '-')} names a folder, not a file")
            return path / f"{source.stem}.{args.format if flag == 'output' else endings[0]}"
        if path.is_dir():
            raise InputError(f"{path}: is a folder; name a file, or add --format")
        if not named:
            raise InputError(f"{path}: the name after --{flag.replace('_', '-')} must end in .{', .'.join(endings)}")
        return path

    count = 1 if getattr(args, "alternatives", None) is None else args.alternatives
    if not 1 <= count <= MOST_ALTERNATIVES:
        raise InputError(f"--alternatives takes 1 to {MOST_ALTERNATIVES}, not {count}")
    best = output("output")
    scores = () if best is None else (best, *(best.with_stem(f"{best.stem}.{rank + 1}") for rank in range(1, count)))
    return Files(
        source,
        _beats(args, source, pieces),
        _corrections(args, source, pieces),
        scores,
        *map(output, ("plot", "chords", "resynthesis", "save_beats")),
    )


def _corrections(args: Namespace, source: Path, pieces: int) -> Path | None:
    """The file of corrections for `source`. In a folder of them, a piece may have none."""
    path = getattr(args, "corrections", None)
    if path is not None and path.is_dir():
        return companion(path / source.name, "corrections")
    if path is not None and pieces > 1:
        raise InputError(f"{path}: with several inputs, --corrections names a folder of NAME.corrections.txt")
    return path


def _beats(args: Namespace, source: Path, pieces: int) -> Path | None:
    beats = getattr(args, "beats", None)
    if beats is None or (pieces == 1 and not beats.is_dir()):
        return beats
    if not beats.is_dir():
        raise InputError(f"{beats}: with several inputs, --beats names a folder that holds NAME.beats.csv for each")
    if (found := companion(beats / source.name, "beats")) is None:
        raise InputError(f"{beats}: holds no beats for {source.name}; name them NAME.beats.csv")
    return found
