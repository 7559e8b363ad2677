"""Plots. Each works after :func:`ruviii.tl.fit` alone, and changes nothing in the AnnData."""

from ._assess import assess
from ._design import design
from ._differential import pvalues, ranks
from ._drift import drift
from ._factors import factors
from ._k_profile import k_profile
from ._pca import pca
from ._rle import rle
from ._volcano import volcano

__all__ = [
    "assess",
    "design",
    "drift",
    "factors",
    "k_profile",
    "pca",
    "pvalues",
    "ranks",
    "rle",
    "volcano",
]
