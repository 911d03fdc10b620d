"""The `mtlm` command."""

from mtlm.cli.commands import main

__all__ = ["main"]
