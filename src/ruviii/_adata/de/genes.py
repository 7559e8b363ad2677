"""The arguments of a test that are about genes: its controls, and their names for a reader."""

import re

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._messages import Argument, Cure, Fact, InputError
from ..arguments.genes import Genes, read_mask
from ..arguments.plain import suggest
from ..arguments.values import read_column

# As nf-core, 10x, CELLxGENE, biomaRt, MaxQuant, DIA-NN and Spectronaut head them.
SYMBOL_COLUMN = re.compile(
    r"(hgnc|mgi|gene)?[ _.]?symbols?|(external_)?gene[ _.]?names?|feature_name|(pg\.)?genes",
    re.IGNORECASE,
)


def read_controls(adata: AnnData, controls: Genes | None) -> np.ndarray | None:
    """Return a mask of the listed controls, or None if none or all of the genes are."""
    if controls is None:
        return None
    mask = read_mask(adata, controls, "controls")
    return None if mask.all() else mask


def usual_symbol_column(adata: AnnData) -> str | None:
    """Return the column of `var` that holds the genes' names, if it has a usual heading."""
    return next((name for name in adata.var.columns if SYMBOL_COLUMN.fullmatch(str(name))), None)


def read_symbols(adata: AnnData, name: object) -> pd.Series:
    if not isinstance(name, str) or name not in adata.var.columns:
        raise InputError(
            Fact(Argument("gene_symbols"), f" is {name!r}, which is no column of `var`."),
            Cure(suggest(name, list(adata.var.columns))),
        )
    return read_column(adata, name, "var").astype(object)


def labels_for_a_reader(genes: pd.Series, symbols: pd.Series) -> pd.Series:
    """Return each gene's symbol, or its identifier where it has none."""
    has_symbol = symbols.notna() & (symbols.astype(str).str.strip() != "")
    return symbols.astype(object).where(has_symbol, genes.astype(object))
