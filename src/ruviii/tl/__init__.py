"""Tools: fit without a layer, and work with a fit."""

from ._assess import assess
from ._check_samples import check_samples
from ._compare import compare
from ._differential import differential
from ._fit import fit
from ._pca import pca
from ._transfer_labels import transfer_labels

__all__ = ["assess", "check_samples", "compare", "differential", "fit", "pca", "transfer_labels"]
