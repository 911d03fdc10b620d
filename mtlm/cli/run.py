"""`mtlm run`: the Hydra entry point."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import cast
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, ListConfig, OmegaConf

from mtlm.cli.configs import CONFIG_DIR, config_errors, key_of, open_key, overrides_in, quote_path
from mtlm.cli.sweeps import job_folder
from mtlm.errors import InputError

# At import, because the workers of a launcher import this module and do not call `run`.
OmegaConf.register_new_resolver(
    "mtlm.job_folder", lambda out, number, task: job_folder(out, number, overrides_in(task)), replace=True
)

_ASIDE = ["hydra.run.dir=.", f"hydra.sweep.subdir={os.sep}", "hydra/job_logging=stdout"]
"""With these, Hydra makes no folder and no log for a job, which then finds its folder from `out` by itself."""


class _Refused(BaseException):
    """Carries a single run's `InputError` past Hydra, which would add a line that only a sweep needs."""


def run(arguments: Sequence[str]) -> int:
    """Hand the arguments to Hydra, which calls `_job` once, or once for each job of a sweep."""
    sweeping = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    overrides = [open_key(quote_path(argument, sweeping)) for argument in _flags_first(arguments)]
    overrides += _ASIDE if _needs_hydra_aside(overrides) else []
    entry = hydra.main(str(CONFIG_DIR), "config", version_base="1.3")(_job)
    # Hydra reads sys.argv, and without this variable it prints errors in its own way and exits with status 1.
    with patch.object(sys, "argv", ["mtlm run", *overrides]), patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
        try:
            # Python 3.14's argparse checks each help text, and one of Hydra's is an object that only prints as text.
            with config_errors(), patch.object(argparse.ArgumentParser, "_check_help", lambda *_: None, create=True):
                entry()
        except _Refused as refusal:
            raise refusal.args[0] from None
    return 0


def _needs_hydra_aside(overrides: Sequence[str]) -> bool:
    """Hydra would expand a `${` in its job's folder. And under `torchrun`, only the first process has a folder."""
    is_literal = any(key_of(override) == "out" and "${" in override for override in overrides)
    return is_literal or ("TORCHELASTIC_RUN_ID" in os.environ and os.environ["RANK"] != "0")


def _flags_first(arguments: Sequence[str]) -> list[str]:
    """Hydra's parser wants the overrides side by side, with no `-m` between them."""
    return sorted(arguments, key=lambda argument: argument not in ("-m", "--multirun"))


def _job(config: DictConfig) -> None:
    from mtlm.cli.job import run_job  # here, so that `mtlm run --help` does not wait for torch

    launch = HydraConfig.get()
    overrides = overrides_in(cast(ListConfig, launch.overrides.task))
    sweeping = launch.mode is RunMode.MULTIRUN
    if _ASIDE[0] not in launch.overrides.hydra:
        path = Path(launch.runtime.output_dir)
    else:
        path = Path(config.out, job_folder(config.out, launch.job.num, overrides) if sweeping else "").absolute()

    # What Hydra would write before the job starts, and so also over the files of a run that this one may not join.
    texts = {"config": config, "hydra": {"hydra": launch}, "overrides": launch.overrides.task}
    files = {f".hydra/{name}.yaml": OmegaConf.to_yaml(content) for name, content in texts.items()}
    try:
        run_job(config, overrides, path, path.parent if sweeping else path, files)
    except InputError as error:
        if launch.mode is RunMode.RUN:
            raise _Refused(error) from error
        raise
