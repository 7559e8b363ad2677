"""Preprocessing: pseudo-replicates, controls, and the adjustment itself."""

from ._apply import apply
from ._negative_controls import negative_controls
from ._prps import prps
from ._recipes import recipe_bulk, recipe_single_cell
from ._ruviii import ruviii

__all__ = ["apply", "negative_controls", "prps", "recipe_bulk", "recipe_single_cell", "ruviii"]
