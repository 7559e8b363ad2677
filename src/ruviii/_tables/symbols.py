"""Genes' names for a reader, where their identifiers are accessions."""

import re
from collections.abc import Iterable

import pandas as pd

# As nf-core, 10x, CELLxGENE, biomaRt, MaxQuant, DIA-NN and Spectronaut head them.
SYMBOL_COLUMN = re.compile(
    r"(hgnc|mgi|gene)?[ _.]?symbols?|(external_)?gene[ _.]?names?|feature_name|(pg\.)?genes",
    re.IGNORECASE,
)


def usual_symbol_column(columns: Iterable[str]) -> str | None:
    return next((name for name in columns if SYMBOL_COLUMN.fullmatch(str(name))), None)


def labels_for_a_reader(genes: pd.Series, symbols: pd.Series) -> pd.Series:
    """Return each gene's symbol, or its identifier where it has none."""
    has_symbol = symbols.notna() & (symbols.astype(str).str.strip() != "")
    return symbols.astype(object).where(has_symbol, genes.astype(object))
