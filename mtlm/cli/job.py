"""One job of `mtlm run`: every condition on its share of every data set."""

import inspect
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from mtlm.cli.build import TARGET, build, build_inference, target_of, with_defaults
from mtlm.cli.condition import Condition, ConditionRun
from mtlm.cli.configs import GROUPS, choices, composed, key_of
from mtlm.cli.gather import format_table, write_summary
from mtlm.cli.records import RunFolder
from mtlm.datasets import Corpus
from mtlm.errors import InputError
from mtlm.seeding import deterministic, seeded
from mtlm.systems import Transcriber
from mtlm.systems.batching import check_batching
from mtlm.systems.devices import choose_device


def run_job(config: DictConfig, overrides: Sequence[str], path: Path) -> None:
    """Run what is not finished yet in the folder at `path`, then write and print its tables."""
    _check_settings(config)
    set_overrides, condition_overrides = _chosen(config, overrides)

    # Everything is built first, so that a mistake in the last condition does not wait for the others to run.
    conditions = [
        _build_condition(data, name, _merged(overrides, [*of_set, *of_condition]))
        for data, of_set in set_overrides.items()
        for name, of_condition in condition_overrides.items()
    ]
    device = choose_device(config.device)
    folder = RunFolder(path)
    folder.start(overrides, config.seed, [(one.data, one.name, one.config) for one in conditions])

    failures = 0
    with deterministic(config.deterministic):
        for condition in conditions:
            if condition.train is not None:
                condition.train(folder.of_condition(condition.data, condition.name), config.seed, device)
            share = condition.names[: config.limit][config.shard :: config.shards]
            run = ConditionRun(condition, folder, config.seed, device)
            failures += run.run(share, config.batch_size, config.memory_gb)

    trials = folder.trials()
    if failures and not trials:
        raise InputError(f"no piece could be measured; the causes are in {folder.path}")
    folder.write_metrics()
    write_summary({config.seed: trials}, folder.path / "summary.csv")
    if trials:
        conditions[0].task.report(trials, folder.path)
    print(format_table({config.seed: trials}, folder.failures()))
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


def _chosen(config: DictConfig, overrides: Sequence[str]) -> list[dict[str, list[str]]]:
    """The preset's data sets and conditions, cut down to `only`. Choosing data or a model by hand replaces them."""
    keys = {key_of(override) for override in overrides}
    axes = [
        {"": []} if group in keys or not preset else {str(name): list(items) for name, items in preset.items()}
        for group, preset in (("data", config.sets), ("model", config.conditions))
    ]
    only = [config.only] if isinstance(config.only, str) else [str(name) for name in config.only or ()]
    names = [name for axis in axes for name in axis if name]
    if unknown := [name for name in only if name not in names]:
        raise InputError(f"only: there is no set or condition {unknown[0]!r}; choose from {', '.join(names) or 'none'}")
    return [{name: items for name, items in axis.items() if name in only} or axis for axis in axes]


def _merged(own: Sequence[str], preset: Sequence[str]) -> list[str]:
    """The user's overrides win over a preset's; a group that they choose takes the preset's keys in it along."""
    keys = {key_of(override) for override in own}
    replaced = tuple(f"{group}." for group in GROUPS if group in keys)
    kept = [item for item in preset if key_of(item) not in keys and not key_of(item).startswith(replaced)]
    return [*kept, *own]


def _build_condition(data: str, name: str, overrides: Sequence[str]) -> Condition:
    """Build the model, the method, the corpus and the training that `overrides` describe, and check that they fit."""
    config = composed(overrides)
    with seeded(config["seed"]):
        model = build(config["model"], "model")
        task = build(config["task"], "task")
    inference, inference_config = _build_inference(model, config["inference"])

    system = task.system_of(model)
    training = build(config.get("train"), "train")
    if isinstance(training, dict):
        raise InputError(f"the keys of train need a training; add train={' or '.join(choices('train'))}")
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
    resolved["train"] = with_defaults(config["train"], training)
    training_names, held_out_names = training.split(model, corpus.names())
    held_out = build(config["data"] | training.validation, "train.validation") if training.validation else corpus
    held_out_names = held_out_names or held_out.names()
    train = partial(training.run, model, (corpus, training_names), (held_out, held_out_names))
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
        fitting = [name for name in choices("data") if system in _systems_of_data(name)]
        systems = " or ".join(corpus_type.systems)
        raise InputError(f"this data is for {systems}; for {system}, choose {', '.join(fitting)}")
    if "system" in inspect.signature(corpus_type).parameters:
        config.setdefault("system", system)
    return build(config, "data")


def _systems_of_data(name: str) -> Sequence[str]:
    config = composed([f"data={name}"])
    return target_of(config["data"], "data").systems
