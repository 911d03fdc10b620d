"""`python -m mtlm`."""

from mtlm.cli.commands import program

raise SystemExit(program())
