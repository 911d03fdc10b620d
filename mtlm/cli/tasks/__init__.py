"""What `mtlm run` measures on each piece: the `task` key of the config."""

from mtlm.cli.tasks.base import Task, Trial

__all__ = ["Task", "Trial"]
