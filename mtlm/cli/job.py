"""One job of `mtlm run`: every condition on its share of every data set."""

import inspect
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from mtlm.cli.build import TARGET, build, build_inference, target_of, with_defaults
from mtlm.cli.condition import Condition, ConditionRun
from mtlm.cli.configs import GROUPS, HALVES, choices, composed, key_of, own_keys
from mtlm.cli.gather import format_table, write_summary
from mtlm.cli.halves import model_with_halves
from mtlm.cli.presets import generated_remark, sets_and_conditions
from mtlm.cli.records import CACHE, RunFolder
from mtlm.cli.tasks import Task
from mtlm.datasets import Corpus
from mtlm.errors import InputError
from mtlm.io.files import write_bytes
from mtlm.seeding import deterministic, seeded
from mtlm.systems import Transcriber
from mtlm.systems.batching import check_batching
from mtlm.systems.devices import choose_device
from mtlm.training import processes


def run_job(config: DictConfig, overrides: Sequence[str], path: Path, out: Path, files: Mapping[str, str]) -> None:
    """Run what is not finished yet in the folder at `path`, then write and print its tables.

    Under `torchrun`, all the processes train, and the first does the rest.

    Args:
        config, overrides: the job's, from Hydra.
        path: the job's folder.
        out: the same, or the folder of its sweep.
        files: further texts to keep in the job's folder, by their names.
    """
    _check_settings(config)
    set_overrides, condition_overrides = sets_and_conditions(config, overrides)

    # Everything is built first, so that a mistake in the last condition does not wait for the others to run.
    conditions = [
        _build_condition(data, name, _merged(overrides, [*of_set, *of_condition]))
        for data, of_set in set_overrides.items()
        for name, of_condition in condition_overrides.items()
    ]
    device = choose_device(config.device)
    if any(condition.train for condition in conditions):
        device = processes.join(device)
    path, out = processes.by_first(lambda: (path, out))
    folder = RunFolder(path)

    with ExitStack() as stack, deterministic(config.deterministic):

        def claim() -> None:
            configs = [(one.data, one.name, one.config) for one in conditions]
            stack.enter_context(folder.claimed(overrides, config.seed, configs, config.shard, config.shards))
            for name, text in files.items():
                write_bytes(text.encode(errors="replace"), path / name)

        processes.by_first(claim)
        failures = 0
        for condition in conditions:
            condition = _trained(condition, folder, out / CACHE, config.seed, device)
            if processes.rank() == 0:
                share = condition.names[: config.limit][config.shard :: config.shards]
                run = ConditionRun(condition, folder, config.seed, device)
                failures += run.run(share, config.batch_size, config.memory_gb)
        if processes.rank() == 0:
            with folder.lock("tables"):
                _write_tables(config, conditions, folder, failures)


def _trained(condition: Condition, folder: RunFolder, cache: Path, seed: int, device: torch.device) -> Condition:
    """`condition` after any training. Of shards that share a folder, one trains, and the others find its checkpoint."""
    if condition.train is None:
        return condition
    with ExitStack() as stack:

        def lock() -> None:
            stack.enter_context(folder.lock("training"))

        processes.by_first(lock)
        task = condition.train(folder.of_condition(condition.data, condition.name), cache, seed, device)
    return replace(condition, task=task)


def _write_tables(config: DictConfig, conditions: Sequence[Condition], folder: RunFolder, failures: int) -> None:
    trials = folder.trials()
    if failures and not trials:
        raise InputError(f"no piece could be measured; the causes are in {folder.path}")
    folder.write_metrics()
    write_summary({config.seed: trials}, folder.path / "summary.csv")
    if trials:
        conditions[0].task.report(trials, folder.path)
    print(format_table({config.seed: trials}, folder.failures()))
    if any(one.corpus.generated for one in conditions):
        print(generated_remark(conditions))
    print(folder.path)


def _check_settings(config: DictConfig) -> None:
    for key, least in (("seed", 0), ("shards", 1), ("shard", 0), ("limit", 1)):
        value = config[key]
        if (type(value) is not int or value < least) and not (key == "limit" and value is None):
            raise InputError(f"{key} must be a whole number of at least {least}, not {value!r}")
    if config.shard >= config.shards:
        raise InputError(f"shard counts from 0 and must be under shards={config.shards}, not {config.shard}")
    if type(config.deterministic) is not bool:
        raise InputError(f"deterministic must be true or false, not {config.deterministic!r}")
    check_batching(config.batch_size, config.memory_gb)


def _merged(own: Sequence[str], preset: Sequence[str]) -> list[str]:
    """The user's overrides win over a preset's; a group that they choose takes the preset's keys in it along.

    But not `data=`. It has replaced the preset's sets already, so the keys of data that are left make the conditions.
    """
    keys = {key_of(override) for override in own}
    replaced = tuple(f"{group}." for group in GROUPS if group in keys and group != "data")
    keys |= {f"model.{half}" for half in HALVES if half in keys}
    kept = [item for item in preset if key_of(item) not in keys and not key_of(item).startswith(replaced)]
    return [*kept, *own]


def _build_condition(data: str, name: str, overrides: Sequence[str]) -> Condition:
    """Build the model, the method, the corpus and the training that `overrides` describe, and check that they fit."""
    config = composed(overrides)
    config["model"] = model_with_halves(config, overrides)
    with seeded(config["seed"]):
        model = build(config["model"], "model")
        task = build(config["task"], "task")
        training = build(config.get("train"), "train")
    if isinstance(training, dict):
        raise InputError(f"the keys of train need a training; add train=NAME, one of {', '.join(choices('train'))}")
    if hasattr(training, "prepare"):
        training.prepare(model)
    inference, inference_config = _build_inference(model, config["inference"])

    system = task.system_of(model)
    corpus = _build_corpus(config["data"], system, getattr(training, "systems", ()))

    resolved = {
        "seed": config["seed"],
        "model": with_defaults(config["model"], model),
        "inference": inference_config,
        "data": with_defaults(config["data"], corpus),
        "task": with_defaults(config["task"], task),
    }
    if training is None:
        return Condition(data, name, resolved, model, inference, corpus, task, corpus.names())

    # With a training, the pieces that it holds out are the ones measured.
    settings = with_defaults(config["train"], training)
    resolved["train"] = {key: value for key, value in settings.items() if key not in ("cache", "tensorboard")}
    training_names, held_out_names = training.split(model, corpus.names())
    held_out = build(config["data"] | training.validation, "train.validation") if training.validation else corpus
    held_out_names = held_out_names or held_out.names()

    def train(folder: Path, cache: Path, seed: int, device: torch.device) -> Task:
        own = replace(training, cache=str(cache)) if getattr(training, "cache", "") is None else training
        of_loss = own.run(model, (corpus, training_names), (held_out, held_out_names), folder, seed, device)
        return task if of_loss is None or training.transcribes(system, held_out) else of_loss

    return Condition(data, name, resolved, model, inference, held_out, task, held_out_names, train)


def _build_inference(model: Any, config: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The method, and its config with the defaults written out."""
    if not isinstance(model, Transcriber):
        return build(config, "inference") or None, config
    inference = build_inference(model, config)
    target = config.get(TARGET, f"{type(inference).__module__}.{type(inference).__name__}")
    return inference, {TARGET: target, **with_defaults({}, inference)}


def _build_corpus(config: dict[str, Any], system: str | None, also_usable: Sequence[str]) -> Corpus:
    """The corpus, which must be for `system` or for one of `also_usable`. One that asks is told the system."""
    corpus_type = target_of(config, "data")
    if system is not None and not {system, *also_usable} & set(corpus_type.systems):
        fitting = [name for name in choices("data") if {system, *also_usable} & set(_systems_of_data(name))]
        systems = " or ".join(corpus_type.systems)
        raise InputError(f"this data is for {systems}; for {system}, choose {', '.join(fitting)}")
    if "system" in inspect.signature(corpus_type).parameters:
        config.setdefault("system", system)
    return build(config, "data")


def _systems_of_data(name: str) -> Sequence[str]:
    config = own_keys("data", name)
    return target_of(config if TARGET in config else composed([f"data={name}"])["data"], "data").systems
