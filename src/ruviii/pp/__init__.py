"""Preprocessing: pseudo-replicates, controls, and the adjustment itself."""

from ._adjust_counts import adjust_counts
from ._apply import apply
from ._drift import drift
from ._negative_controls import negative_controls
from ._prps import prps
from ._recipe_bulk import recipe_bulk
from ._recipe_mass_spec import recipe_mass_spec
from ._recipe_single_cell import recipe_single_cell
from ._ruviii import ruviii

__all__ = [
    "adjust_counts",
    "apply",
    "drift",
    "negative_controls",
    "prps",
    "recipe_bulk",
    "recipe_mass_spec",
    "recipe_single_cell",
    "ruviii",
]
