"""The arguments of a test that are about genes: its controls, and their names for a reader."""

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._messages import Argument, Cure, Fact, InputError
from ..arguments.genes import Genes, read_mask
from ..arguments.plain import suggest
from ..arguments.values import read_column


def read_controls(adata: AnnData, controls: Genes | None) -> np.ndarray | None:
    """Return a mask of the listed controls, or None if none or all of the genes are."""
    if controls is None:
        return None
    mask = read_mask(adata, controls, "controls")
    return None if mask.all() else mask


def read_symbols(adata: AnnData, name: object) -> pd.Series:
    if not isinstance(name, str) or name not in adata.var.columns:
        raise InputError(
            Fact(Argument("gene_symbols"), f" is {name!r}, which is no column of `var`."),
            Cure(suggest(name, list(adata.var.columns))),
        )
    return read_column(adata, name, "var").astype(object)
