"""Sets of genes, given as a column of flags, a mask or names."""

import re
from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._messages import Argument, Cure, Fact, InputError, examples, warn
from .plain import as_list
from .terms import one_name
from .values import column_names, read_column

Genes: TypeAlias = str | Collection[str] | Collection[bool] | np.ndarray

FLAGS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
# Sample sheets also say yes and no. Genes never do, since "y" and "N" are the names of genes.
SHEET_FLAGS = FLAGS | {"yes": True, "y": True, "no": False, "n": False}
# What `astype(str)` makes of the gaps that a merge leaves.
GAPS = {"", "nan", "none", "<na>", "na"}
ENSEMBL = re.compile(r"ENS[A-Z]*[GTP]\d{6,}", re.IGNORECASE)


def _as_flags(values: pd.Series, spellings: dict[str, bool] = FLAGS) -> np.ndarray | None:
    """Read True and False in any spelling, with gaps as False. Return None for anything else."""
    codes, distinct = pd.factorize(values)
    texts = [str(value).strip().casefold() for value in distinct]
    if not all(text in spellings or text in GAPS for text in texts):
        return None
    return np.array([spellings.get(text, False) for text in texts] + [False])[codes]


def explain_mismatch(given: pd.Index, known: pd.Index) -> str:
    """Show both sides of a failed match by name, and its likely cause."""
    shown = f"Given: {examples(given[:3])}. In `var_names`: {examples(known[:3])}."
    ours, theirs = [str(name) for name in known], [str(name) for name in given]
    if {name.casefold() for name in ours} & {name.casefold() for name in theirs}:
        return f"{shown} They differ in case: check the species, or convert the case of one side."
    if {name.strip().partition(".")[0] for name in ours} & {
        name.strip().partition(".")[0] for name in theirs
    }:
        return f"{shown} They differ in spaces or version suffixes: strip those."
    ensembl = [
        np.mean([bool(ENSEMBL.match(name)) for name in side[:200]]) > 0.5 for side in (theirs, ours)
    ]
    if ensembl[0] != ensembl[1]:
        side = "The given names" if ensembl[0] else "`var_names`"
        return (
            f"{shown} {side} are Ensembl ids, and the others look like symbols: convert one side."
        )
    return f"{shown} Use the same kind of name on both sides."


def positions_of(names: pd.Index, known: pd.Index, argument: str) -> np.ndarray:
    """Find each name among the known ones, or -1. A name that is needed must be unique."""
    repeated = known.duplicated(keep=False)
    if len(ambiguous := known[repeated].intersection(names)):
        raise InputError(
            Fact(
                Argument(argument),
                f" is matched by name, but `var_names` has duplicate names: {examples(ambiguous)}.",
            ),
            Cure("Run `var_names_make_unique()` first."),
        )
    return np.append(np.flatnonzero(~repeated), -1)[known[~repeated].get_indexer(names)]


def _by_name(adata: AnnData, given: list[Any], argument: str, all_needed: bool) -> np.ndarray:
    names = pd.Index([str(name) for name in given])
    found = positions_of(names, adata.var_names, argument)
    absent = names[found < 0].unique()
    if (found < 0).all():
        hint = explain_mismatch(names, adata.var_names)
        raise InputError(
            Fact(Argument(argument), f": none of the {len(names):,} names matches a gene. {hint}")
        )
    if len(absent):
        total = names.nunique()
        fact = Fact(
            Argument(argument),
            f": {total - len(absent):,} of {total:,} names match a gene, "
            f"and {len(absent):,} do not: {examples(absent)}.",
        )
        if all_needed:
            raise InputError(fact, Cure("Correct them, or leave them out."))
        warn(Fact(fact, " Those are left out."))
    return found[found >= 0]


def _flag_column(adata: AnnData, name: str, argument: str, axis: str = "var") -> np.ndarray:
    column = read_column(adata, column_names(adata, name, argument, axis)[0], axis)
    flags = _as_flags(column, SHEET_FLAGS if axis == "obs" else FLAGS)
    if flags is None:
        raise InputError(
            Fact(
                Argument(argument),
                f" column {name!r} holds {examples(column.dropna().unique()[:3])}, not True "
                "and False.",
            ),
            Cure("Make a boolean column from it."),
        )
    return flags


def read_positions(
    adata: AnnData, genes: Genes, argument: str, all_needed: bool = False
) -> np.ndarray:
    """Return the positions of genes: in the order given for names, and in `var` order for flags."""
    flags: np.ndarray | None
    if isinstance(genes, str) and genes == "all":
        return np.arange(adata.n_vars)
    if isinstance(genes, str) and (genes in adata.var.columns or genes not in adata.var_names):
        if all_needed and genes not in adata.var.columns:
            return _by_name(adata, [genes], argument, all_needed)
        flags = _flag_column(adata, genes, argument)
    else:
        if genes is None or (isinstance(genes, np.ndarray | pd.DataFrame) and genes.ndim != 1):
            raise InputError(
                Fact(
                    Argument(argument),
                    ' must be a boolean `var` column, a mask, gene names or "all".',
                )
            )
        values = genes if isinstance(genes, pd.Series) else pd.Series(as_list(genes), dtype=object)
        flags = _as_flags(values)
        if flags is not None and len(flags) and _is_keyed_by_gene(values, adata):
            return np.sort(_by_name(adata, list(values.index[flags]), argument, all_needed))
        is_mask = flags is not None and (
            len(flags) == adata.n_vars or not values.isin(adata.var_names).all()
        )
        if len(values) and not is_mask:
            return _by_name(adata, list(values), argument, all_needed)
    assert flags is not None
    if len(flags) and len(flags) != adata.n_vars:
        raise InputError(
            Fact(
                Argument(argument),
                f" is a mask of length {len(flags):,}, but there are {adata.n_vars:,} genes.",
            ),
            Cure("Give one flag for each gene, or give names."),
        )
    if not flags.any():
        raise InputError(
            Fact(Argument(argument), " selects no gene."), Cure("Flag or name at least one.")
        )
    return np.flatnonzero(flags)


def _is_keyed_by_gene(flags: pd.Series, adata: AnnData) -> bool:
    """Tell whether a Series of flags names its genes, in another order than `var`."""
    return not flags.index.equals(adata.var_names) and bool(flags.index.isin(adata.var_names).any())


def read_mask(adata: AnnData, genes: Genes, argument: str) -> np.ndarray:
    mask = np.zeros(adata.n_vars, bool)
    mask[read_positions(adata, genes, argument)] = True
    return mask


def read_mask_var(adata: AnnData, mask_var: Any) -> np.ndarray:
    """Read scanpy's `mask_var`. The default is the highly variable genes, if any are marked."""
    if mask_var is ...:
        mask_var = "highly_variable" if "highly_variable" in adata.var.columns else None
    return read_mask(adata, "all" if mask_var is None else mask_var, "mask_var")


def read_flags(adata: AnnData, name: str, argument: str, may_be_empty: bool = False) -> np.ndarray:
    """Read a boolean column of `obs`."""
    if (
        not (flags := _flag_column(adata, one_name(adata, name, argument), argument, "obs")).any()
        and not may_be_empty
    ):
        raise InputError(
            Fact(Argument(argument), f" column {name!r} marks no observation."),
            Cure("Mark some, or leave it out."),
        )
    return flags
