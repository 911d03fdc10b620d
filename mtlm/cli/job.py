"""One job of `mtlm run`: every condition on its share of every data set."""

import inspect
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from mtlm.cli.build import TARGET, build, build_inference, target_of, with_defaults
from mtlm.cli.cell import Cell, CellRun
from mtlm.cli.configs import GROUPS, choices, composed, key_of
from mtlm.cli.gather import format_table, write_summary
from mtlm.cli.records import RunFolder
from mtlm.errors import InputError
from mtlm.seeding import deterministic, seeded
from mtlm.systems import Transcriber
from mtlm.systems.batching import check_batching
from mtlm.systems.devices import choose_device


def run_job(config: DictConfig, overrides: Sequence[str], path: Path) -> None:
    """Run what is not finished yet in the folder at `path`, then write and print its tables."""
    _check_settings(config)
    sets, conditions = _chosen(config, overrides)
    # Everything is built first, so that a mistake in the last condition does not wait for the others to run.
    cells = [
        _build_cell(data, condition, _merged(overrides, [*set_overrides, *condition_overrides]))
        for data, set_overrides in sets.items()
        for condition, condition_overrides in conditions.items()
    ]
    folder, device = RunFolder(path), choose_device(config.device)
    folder.start(overrides, config.seed, [(cell.data, cell.condition, cell.config) for cell in cells])
    failures = 0
    with deterministic(config.deterministic):
        for cell in cells:
            if cell.train is not None:
                cell.train(folder.cell(cell.data, cell.condition), config.seed, device)
            names = cell.names[: config.limit][config.shard :: config.shards]
            failures += CellRun(cell, folder, config.seed, device).run(names, config.batch_size, config.memory_gb)
    trials = folder.trials()
    if failures and not trials:
        raise InputError(f"no piece could be measured; the causes are in {folder.path}")
    folder.write_metrics()
    write_summary({config.seed: trials}, folder.path / "summary.csv")
    if trials:
        cells[0].task.report(trials, folder.path)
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
    return [*(item for item in preset if key_of(item) not in keys and not key_of(item).startswith(replaced)), *own]


def _build_cell(data: str, condition: str, overrides: Sequence[str]) -> Cell:
    config = composed(overrides)
    with seeded(config["seed"]):
        model, task = build(config["model"], "model"), build(config["task"], "task")
    resolved = {"seed": config["seed"], "model": with_defaults(config["model"], model)}
    inference: Any
    if isinstance(model, Transcriber):
        inference = build_inference(model, config["inference"])
        kind = f"{type(inference).__module__}.{type(inference).__name__}"
        resolved["inference"] = {TARGET: config["inference"].get(TARGET, kind), **with_defaults({}, inference)}
    else:
        inference = build(config["inference"], "inference") or None
        resolved["inference"] = config["inference"]
    system = task.system_of(model)
    maker = target_of(config["data"], "data")
    training = build(config.get("train"), "train")
    if isinstance(training, dict):
        raise InputError(f"the keys of train need a training; add train={' or '.join(choices('train'))}")
    if system is not None and not {system, *getattr(training, "systems", ())} & {*maker.systems}:
        fitting = (n for n in choices("data") if system in target_of(composed([f"data={n}"])["data"], "data").systems)
        raise InputError(f"this data is for {' or '.join(maker.systems)}; for {system}, choose {', '.join(fitting)}")
    if "system" in inspect.signature(maker).parameters:
        config["data"].setdefault("system", system)
    corpus = build(config["data"], "data")
    resolved |= {"data": with_defaults(config["data"], corpus), "task": with_defaults(config["task"], task)}
    if training is None:
        return Cell(data, condition, resolved, model, inference, corpus, task, corpus.names())
    resolved["train"] = with_defaults(config["train"], training)
    taught, names = training.split(model, corpus.names())
    held_out = build(config["data"] | training.validation, "train.validation") if training.validation else corpus
    names = names or held_out.names()
    train = partial(training.run, model, (corpus, taught), (held_out, names))
    return Cell(data, condition, resolved, model, inference, held_out, task, names, train)
