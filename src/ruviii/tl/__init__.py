"""Tools: fit without a layer, and work with a fit."""

from ._fit import fit
from ._pca import pca

__all__ = ["fit", "pca"]
