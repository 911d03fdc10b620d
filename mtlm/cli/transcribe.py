"""The five transcription commands."""

import itertools
import sys
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mtlm import io
from mtlm.cli.build import TARGET, build, build_inference, target_of
from mtlm.cli.configs import HALVES, choices, composed, config_search
from mtlm.cli.halves import model_with_halves
from mtlm.cli.messages import BAD_INPUT, complain
from mtlm.cli.outputs import Files, plan_files
from mtlm.errors import InputError
from mtlm.music import Corrections, Transcription
from mtlm.music.corrections import FORMS
from mtlm.music.corrections import OPTIONS as CORRECTIONS
from mtlm.seeding import deterministic
from mtlm.systems import Transcriber
from mtlm.systems.batching import transcribe_in_batches
from mtlm.systems.devices import choose_command_device
from mtlm.systems.result import Result

_OPTIONS = ("meter", "tempo", "track", "key", "pickup", "alternatives", "library", "instrument")
_KEYS = ("model", "inference", "seed", "device", "batch_size", "memory_gb", "deterministic")


def run(args: Namespace) -> int:
    """Transcribe every input, in batches. A bad one is reported, and the others are still written."""
    plan = plan_files(args)
    config = _config(args.command, [f"seed={args.seed}", *args.set], args.config_dir)
    device = choose_command_device(args.device or config["device"], [files.source for files in plan])
    model = build(config["model"], "model").to(device)
    inference = build_inference(model, config["inference"])
    options = {name: value for name in _OPTIONS if (value := getattr(args, name, None)) is not None}
    options |= _corrections(args, len(plan))
    pieces = ((files.source, options | _given_files(files)) for files in plan)
    settings = {name: config[name] for name in ("seed", "batch_size", "memory_gb")}
    batches = transcribe_in_batches(model, pieces, inference, progress=sys.stderr.isatty(), **settings)
    status, faults = 0, []
    with deterministic(config["deterministic"]):
        for place, outcome in itertools.chain.from_iterable(batches):
            try:
                if isinstance(outcome, Exception):
                    raise outcome
                _write(model, outcome, args, plan[place])
            except (InputError, OSError) as error:
                complain(error)
                status = BAD_INPUT
            except Exception as error:  # a fault of ours, which must not cost the other pieces their results
                error.add_note(f"while transcribing {plan[place].source}")
                faults.append(error)
    if faults:
        raise faults[0]
    return status


def _corrections(args: Namespace, pieces: int) -> dict[str, Any]:
    """The options for the corrections that are given as flags."""
    corrections = Corrections()
    for kind in FORMS:
        for words in getattr(args, kind.replace("-", "_"), ()):
            try:
                corrections |= Corrections.parse(kind, words)
            except InputError as error:
                raise InputError(f"--{kind}: {error}") from error
    if pieces > 1 and replace(corrections, shortest=None):
        raise InputError("a correction at a time is for one input; for several, give --corrections a folder")
    return {name: value for name in CORRECTIONS if (value := getattr(corrections, name))}


def _given_files(files: Files) -> dict[str, Path]:
    given = {"beats": files.beats, "corrections": files.corrections}
    return {name: path for name, path in given.items() if path is not None}


def _write(model: Transcriber, transcription: Transcription, args: Namespace, files: Files) -> None:
    """Write one piece's outputs, and print their paths and its remarks."""
    result = transcription if isinstance(transcription, Result) else Result.of(transcription)

    # The review page's command must give this score again, so it has the flags that are no options of the piece.
    flags = [word for setting in args.set for word in ("--set", setting)]
    flags += ["--seed", str(args.seed)] if args.seed else []
    flags += ["--config-dir", str(args.config_dir)] if args.config_dir else []
    command = (*result.command, *flags) if result.command else ()
    for reading, path in zip((result, *result.alternatives), files.scores, strict=False):
        reading = replace(Result.of(reading, result.inputs), command=command, corrections=result.corrections)
        print(reading.save(path, sync=args.sync))

    if files.saved_beats is not None:
        io.write_beats(result.score_beats(), files.saved_beats)
        print(files.saved_beats)
    for remark in result.remarks:
        complain(f"{files.source}: {remark}")
    if files.chords is not None:
        io.write_chords(result.chords, files.chords)
        print(files.chords)
    if files.resynthesis is not None:
        io.write_audio(model.resynthesise(result, args.library), files.resynthesis)  # type: ignore[operator]
        print(files.resynthesis)
    if files.plot is not None:
        with io.atomic_write(files.plot) as temporary:
            result.plot().savefig(temporary, format=files.plot.suffix[1:], dpi=150)
        print(files.plot)


def _config(system: str, settings: Sequence[str], own: Path | None) -> dict[str, Any]:
    """The system's config under `--set`. Values are put in after Hydra has composed, so they may be any text."""
    groups = {"model": system}
    values: dict[str, str] = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        key = key.lstrip("+")
        if not equals or (key.split(".")[0] not in _KEYS and key not in HALVES):
            keys = f"starts with one of {', '.join(_KEYS)}, or is {' or '.join(HALVES)}"
            raise InputError(f"--set {setting}: give KEY=VALUE, where KEY {keys}")
        (groups if key in ("model", "inference", *HALVES) else values)[key] = text
    with config_search(own) as search:
        config = composed([*search, *(f"{group}={name}" for group, name in groups.items())])
        if _system_of(config["model"]) != system:
            names = [name for name in choices("model") if _system_of(composed([f"model={name}"])["model"]) == system]
            raise InputError(f"model {groups['model']} is not a {system} model; choose from {', '.join(names)}")
        config["model"] = model_with_halves(config, [])
    for key, text in values.items():
        *parents, name = key.split(".")
        node = config
        for parent in parents:
            node = node.setdefault(parent, {})
            if not isinstance(node, dict):
                raise InputError(f"--set {key}: {parent} is {node!r} in this config, and has no keys")
        node[name] = _value(text)
    if type(config["seed"]) is not int:
        raise InputError(f"seed must be a whole number, not {config['seed']!r}")
    if type(config["deterministic"]) is not bool:
        raise InputError(f"deterministic must be true or false, not {config['deterministic']!r}")
    return config


def _system_of(model: dict[str, Any]) -> str | None:
    return getattr(target_of(model, "model"), "system", None) if TARGET in model else None


def _value(text: str) -> Any:
    """A number, switch, list or mapping as YAML writes it. Anything else, and any file's name, stays text."""
    if "${" in text or Path(text).is_file():
        return text
    try:
        return OmegaConf.to_container(OmegaConf.from_dotlist([f"value={text}"]))["value"]  # type: ignore[index, call-overload]
    except (yaml.YAMLError, OmegaConfBaseException):
        return text
