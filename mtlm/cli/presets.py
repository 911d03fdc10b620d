"""Which of a preset's data sets and conditions a job runs, and with which overrides."""

import sys
from collections.abc import Sequence
from pathlib import Path

from omegaconf import DictConfig

from mtlm.cli.build import build
from mtlm.cli.condition import Condition
from mtlm.cli.configs import composed, key_of
from mtlm.errors import InputError

Axis = dict[str, list[str]]
"""Lists of overrides by name. The name is empty where there is no choice."""


def sets_and_conditions(config: DictConfig, overrides: Sequence[str]) -> tuple[Axis, Axis]:
    """The preset's data sets and conditions, cut down to `only`. Choosing data or a model by hand replaces them."""
    keys = {key_of(override) for override in overrides}
    sets = {} if "data" in keys else _axis(config, "sets")
    generated = {} if "data" in keys else _axis(config, "generated_sets")
    conditions = {} if "model" in keys else _axis(config, "conditions")

    only = [config.only] if isinstance(config.only, str) else [str(name) for name in config.only or ()]
    names = [*sets, *generated, *conditions]
    if unknown := [name for name in only if name not in names]:
        raise InputError(f"only: there is no set or condition {unknown[0]!r}; choose from {', '.join(names) or 'none'}")

    as_published = config.get("as_published", False)
    if type(as_published) is not bool:
        raise InputError(f"as_published must be true or false, not {as_published!r}")
    if as_published:
        published = _axis(config, "published")
        conditions = {name: [*items, *published.get(name, [])] for name, items in conditions.items()}

    # Data that the user has named must be there. Only the preset's own choice gives way to generated data.
    names_data = "data.root" in keys or ("data_home" in keys and not Path(str(config.data_home)).is_dir())
    if named := _among(sets | generated, only):
        sets = named
    elif generated and not names_data:
        sets = _at_hand(sets or {"": []}, generated, overrides)
    return sets or {"": []}, _among(conditions, only) or conditions or {"": []}


def generated_remark(conditions: Sequence[Condition]) -> str:
    """What the table says of those of its data sets that are generated."""
    names = dict.fromkeys(one.data for one in conditions if one.corpus.generated)
    subject = f"The input of the set {' and of '.join(map(repr, names))}" if any(names) else "The input"
    return f"{subject} is generated, not real; data=NAME chooses a corpus."


def _axis(config: DictConfig, key: str) -> Axis:
    return {str(name): list(items) for name, items in (config.get(key) or {}).items()}


def _among(axis: Axis, names: Sequence[str]) -> Axis:
    return {name: items for name, items in axis.items() if name in names}


def _at_hand(sets: Axis, generated: Axis, overrides: Sequence[str]) -> Axis:
    """The `sets` whose corpora are on this machine, and the `generated` ones too if any is not."""
    # The keys of one corpus, such as data.count, may not be another's.
    general = [override for override in overrides if not key_of(override).startswith("data.")]
    lacking = {name: build(composed([*general, *items])["data"], "data").missing() for name, items in sets.items()}
    missing = dict.fromkeys(filter(None, lacking.values()))
    if not missing:
        return sets
    print(f"mtlm: not found: {', '.join(missing)}; running on generated data in its place", file=sys.stderr)
    return {name: items for name, items in sets.items() if not lacking[name]} | generated
