"""``python -m ruviii``."""

from ._cli import command

raise SystemExit(command())
