"""Example data. All but `bladder` and `simulate` download once, into ``RUVIII_DATA``."""

from ._bladder import bladder
from ._published import brain, crosslab, gastric, housekeeping, lung, mixology
from ._simulate import simulate
from ._studies import pasilla, pasilla_files, pigs, tmt

__all__ = [
    "bladder",
    "brain",
    "crosslab",
    "gastric",
    "housekeeping",
    "lung",
    "mixology",
    "pasilla",
    "pasilla_files",
    "pigs",
    "simulate",
    "tmt",
]
