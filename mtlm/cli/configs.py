"""Finding and composing the Hydra configs."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mtlm.errors import InputError

_PACKAGE = Path(__file__).parents[1]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""Inside the package in a wheel, and beside it in a checkout."""

HALVES = ("language", "observation")
GROUPS = ("experiment", "model", "data", "inference", "train", *HALVES)
_OPEN_KEYS = ("model.", "data.", "inference.", "task.", "train.", "language.", "observation.")
_PATH_KEYS = (
    *("out", "data_home", "data.root", "data.library", "data.melody", "model.language", "model.observation"),
    *("language.table", "observation.table", "train.start", "train.cache"),
)


@contextmanager
def config_errors() -> Iterator[None]:
    """Turn Hydra's and OmegaConf's complaints about a config into `InputError`."""
    try:
        yield
    except MissingConfigException as error:
        if not error.options or error.missing_cfg_file is None:
            raise InputError(str(error).splitlines()[0]) from error
        group, _, name = error.missing_cfg_file.rpartition("/")
        raise InputError(f"there is no {group} {name!r}; choose from {', '.join(error.options)}") from error
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(str(error).splitlines()[0]) from error


@contextmanager
def config_search(own: Path | None = None) -> Iterator[list[str]]:
    """Start Hydra on our configs, and give the overrides that add the user's `own` folder."""
    if own is not None and not own.is_dir():
        raise InputError(f"{own}: no such folder of configs")
    with config_errors(), initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        yield [] if own is None else [f"hydra.searchpath=[{_quoted(f'file://{own.absolute()}')}]"]


def composed(overrides: Sequence[str]) -> dict[str, Any]:
    """The config under `overrides`, resolved into plain containers. Hydra must have been started."""
    with config_errors():
        config = compose("config", [open_key(override) for override in overrides])
        return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))


def choices(group: str) -> list[str]:
    """The names of a group's configs. Hydra must have been started."""
    return GlobalHydra.instance().config_loader().get_group_options(group)


def own_keys(group: str, name: str) -> dict[str, Any]:
    """What one config file sets by itself, which is far quicker than composing it. Hydra must have been started."""
    found = GlobalHydra.instance().config_loader().repository.load_config(f"{group}/{name}")  # type: ignore[attr-defined]
    return cast(dict[str, Any], OmegaConf.to_container(found.config))


def key_of(override: str) -> str:
    """The key that an override sets."""
    return override.partition("=")[0].lstrip("+~")


def open_key(override: str) -> str:
    """An override that Hydra accepts although the YAML file leaves that constructor argument at its default."""
    return f"++{override}" if override.startswith(_OPEN_KEYS) and "=" in override else override


def quote_path(override: str, sweeping: bool) -> str:
    """An override with its file name quoted, as Hydra's grammar rejects or splits many real names."""
    key, _, value = override.partition("=")
    if key.lstrip("+") not in _PATH_KEYS or not value:
        return override
    is_list = key == "data.root" and value[0] + value[-1] == "[]"
    is_grammar = value[0] in "'\"" or value == "null" or is_list or (sweeping and "," in value and key != "out")
    return override if is_grammar and not Path(value).exists() else f"{key}={_quoted(_literal(value))}"


def overrides_in(node: ListConfig) -> list[str]:
    """The overrides that Hydra keeps in a config, where reading them would take the escapes out of a file's name."""
    written = cast(list[str], OmegaConf.to_container(node, resolve=False))
    return [text if key_of(text) in _PATH_KEYS else node[place] for place, text in enumerate(written)]


def _literal(text: str) -> str:
    """`text` as OmegaConf must be given it, with each `${` and the backslashes before it escaped."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
