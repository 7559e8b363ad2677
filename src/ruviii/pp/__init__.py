"""Preprocessing: pseudo-replicates, controls, and the adjustment itself."""

from ._apply import apply
from ._negative_controls import negative_controls
from ._prps import prps
from ._recipe_bulk import recipe_bulk
from ._recipe_single_cell import recipe_single_cell
from ._ruviii import ruviii

__all__ = ["apply", "negative_controls", "prps", "recipe_bulk", "recipe_single_cell", "ruviii"]
