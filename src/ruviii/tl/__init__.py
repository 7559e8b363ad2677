"""Tools: fit without a layer, and work with a fit."""

from ._assess import assess
from ._compare import compare
from ._differential import differential
from ._fit import fit
from ._pca import pca

__all__ = ["assess", "compare", "differential", "fit", "pca"]
