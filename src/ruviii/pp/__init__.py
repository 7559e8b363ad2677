"""Preprocessing: pseudo-replicates, controls, and the adjustment itself."""

from ._apply import apply
from ._prps import prps
from ._ruviii import ruviii

__all__ = ["apply", "prps", "ruviii"]
