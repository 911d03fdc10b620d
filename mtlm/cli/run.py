"""`mtlm run`: the Hydra entry point."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from mtlm.cli.configs import CONFIG_DIR, config_errors, open_key, quote_path
from mtlm.cli.sweeps import job_folder
from mtlm.errors import InputError

# At import, because the workers of a launcher import this module and do not call `run`.
OmegaConf.register_new_resolver("mtlm.job_folder", job_folder, replace=True)


class _Refused(BaseException):
    """Carries a single run's `InputError` past Hydra, which would add a line that only a sweep needs."""


def run(arguments: Sequence[str]) -> int:
    """Hand the arguments to Hydra, which calls `_job` once, or once for each job of a sweep."""
    sweeping = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    overrides = [open_key(quote_path(argument, sweeping)) for argument in _flags_first(arguments)]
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


def _flags_first(arguments: Sequence[str]) -> list[str]:
    """Hydra's parser wants the overrides side by side, with no `-m` between them."""
    return sorted(arguments, key=lambda argument: argument not in ("-m", "--multirun"))


def _job(config: DictConfig) -> None:
    from mtlm.cli.job import run_job  # here, so that `mtlm run --help` does not wait for torch

    launch = HydraConfig.get()
    try:
        run_job(config, list(launch.overrides.task), Path(launch.runtime.output_dir))
    except InputError as error:
        if launch.mode is RunMode.RUN:
            raise _Refused(error) from error
        raise
