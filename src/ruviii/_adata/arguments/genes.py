"""Sets of genes, given as a column of flags, a mask or names."""

import re
from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._messages import Argument, Cure, Fact, InputError, examples, warn
from .plain import VALUES_SHOWN, as_list
from .terms import one_name
from .values import column_names, read_column

Genes: TypeAlias = str | Collection[str] | Collection[bool] | np.ndarray

FLAGS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
# Sample sheets also say yes and no. Genes never do, since "y" and "N" are the names of genes.
SHEET_FLAGS = FLAGS | {"yes": True, "y": True, "no": False, "n": False}
# What `astype(str)` makes of the gaps that a merge leaves.
GAPS = {"", "nan", "none", "<na>", "na"}
ENSEMBL = re.compile(r"ENS[A-Z]*[GTP]\d{6,}", re.IGNORECASE)

# A list holds one kind of name, so its start is enough to tell which.
NAMES_TO_JUDGE_BY = 200


def _as_flags(values: pd.Series, spellings: dict[str, bool] = FLAGS) -> np.ndarray | None:
    """Read True and False in any spelling, with gaps as False. Return None for anything else."""
    codes, distinct = pd.factorize(values)
    texts = [str(value).strip().casefold() for value in distinct]
    if not all(text in spellings or text in GAPS for text in texts):
        return None
    true_codes = [code for code, text in enumerate(texts) if spellings.get(text, False)]
    return np.isin(codes, true_codes)


def _without_version(name: str) -> str:
    return name.strip().partition(".")[0]


def _are_ensembl_ids(names: list[str]) -> bool:
    matches = [bool(ENSEMBL.match(name)) for name in names[:NAMES_TO_JUDGE_BY]]
    return sum(matches) > len(matches) / 2


def _likely_cause(given: list[str], known: list[str]) -> str:
    if {name.casefold() for name in given} & {name.casefold() for name in known}:
        return "They differ in case: check the species, or convert the case of one side."
    if {_without_version(name) for name in given} & {_without_version(name) for name in known}:
        return "They differ in spaces or version suffixes: strip those."
    given_are_ids = _are_ensembl_ids(given)
    if given_are_ids != _are_ensembl_ids(known):
        side = "The given names" if given_are_ids else "`var_names`"
        return f"{side} are Ensembl ids, and the others look like symbols: convert one side."
    return "Use the same kind of name on both sides."


def explain_mismatch(given: pd.Index, known: pd.Index) -> str:
    """Show both sides of a failed match by name, and its likely cause."""
    cause = _likely_cause([str(name) for name in given], [str(name) for name in known])
    return (
        f"Given: {examples(given[:VALUES_SHOWN])}. "
        f"In `var_names`: {examples(known[:VALUES_SHOWN])}. {cause}"
    )


def positions_of(names: pd.Index, known: pd.Index, argument: str) -> np.ndarray:
    """Find each name among the known ones, or -1. A name that is needed must be unique."""
    repeated = known.duplicated(keep=False)
    ambiguous = known[repeated].intersection(names)
    if len(ambiguous):
        raise InputError(
            Fact(
                Argument(argument),
                f" is matched by name, but `var_names` has duplicate names: {examples(ambiguous)}.",
            ),
            Cure("Run `var_names_make_unique()` first."),
        )
    unique = np.flatnonzero(~repeated)
    found = known[unique].get_indexer(names)
    return np.append(unique, -1)[found]


def positions_in_reference(adata: AnnData, reference: AnnData) -> np.ndarray:
    """Return each gene's position in the reference, or -1."""
    if adata.var_names.equals(reference.var_names):
        return np.arange(adata.n_vars)
    # Called only to refuse duplicate names, which are as ambiguous on this side.
    positions_of(reference.var_names, adata.var_names, "adata")
    source = positions_of(adata.var_names, reference.var_names, "reference")
    if (source < 0).all():
        hint = explain_mismatch(reference.var_names, adata.var_names)
        raise InputError(
            f"No gene of `reference` is in `adata`, so all its controls are absent. {hint}"
        )
    return source


def _by_name(adata: AnnData, given: list[Any], argument: str, all_needed: bool) -> np.ndarray:
    names = pd.Index([str(name) for name in given])
    found = positions_of(names, adata.var_names, argument)
    if (found < 0).all():
        hint = explain_mismatch(names, adata.var_names)
        raise InputError(
            Fact(Argument(argument), f": none of the {len(names):,} names matches a gene. {hint}")
        )
    absent = names[found < 0].unique()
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
    column_name = column_names(adata, name, argument, axis)[0]
    column = read_column(adata, column_name, axis)
    flags = _as_flags(column, SHEET_FLAGS if axis == "obs" else FLAGS)
    if flags is None:
        found = examples(column.dropna().unique()[:VALUES_SHOWN])
        raise InputError(
            Fact(Argument(argument), f" column {name!r} holds {found}, not True and False."),
            Cure("Make a boolean column from it."),
        )
    return flags


def _by_mask(adata: AnnData, flags: np.ndarray, argument: str) -> np.ndarray:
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


def _by_word(adata: AnnData, word: str, argument: str, all_needed: bool) -> np.ndarray:
    """Read "all", the name of a column, or the name of one gene, in that order of preference."""
    if word == "all":
        return np.arange(adata.n_vars)
    # A word that is neither is a misspelt gene where single genes are asked for, and else a column.
    is_gene = word not in adata.var.columns and (word in adata.var_names or all_needed)
    if is_gene:
        return _by_name(adata, [word], argument, all_needed)
    return _by_mask(adata, _flag_column(adata, word, argument), argument)


def _is_keyed_by_gene(flags: pd.Series, adata: AnnData) -> bool:
    """Tell whether a Series of flags names its genes, in another order than `var`."""
    if flags.index.equals(adata.var_names):
        return False
    return bool(flags.index.isin(adata.var_names).any())


def _by_values(adata: AnnData, values: pd.Series, argument: str, all_needed: bool) -> np.ndarray:
    """Read a sequence of names or of flags."""
    flags = _as_flags(values)
    if flags is None:
        return _by_name(adata, list(values), argument, all_needed)
    if _is_keyed_by_gene(values, adata):
        return np.sort(_by_name(adata, list(values.index[flags]), argument, all_needed))
    # Genes can be named "0" and "1", as an AnnData's are by default.
    could_be_names = len(values) > 0 and values.isin(adata.var_names).all()
    if could_be_names and len(values) != adata.n_vars:
        return _by_name(adata, list(values), argument, all_needed)
    return _by_mask(adata, flags, argument)


def read_positions(
    adata: AnnData, genes: Genes, argument: str, all_needed: bool = False
) -> np.ndarray:
    """Return the positions of genes: in the order given for names, and in `var` order for flags.

    A name that matches no gene is left out with a warning, or refused if `all_needed`.
    """
    if isinstance(genes, str):
        return _by_word(adata, genes, argument, all_needed)
    is_table = isinstance(genes, np.ndarray | pd.DataFrame) and genes.ndim != 1
    if genes is None or is_table:
        raise InputError(
            Fact(
                Argument(argument), ' must be a boolean `var` column, a mask, gene names or "all".'
            )
        )
    values = genes if isinstance(genes, pd.Series) else pd.Series(as_list(genes), dtype=object)
    return _by_values(adata, values, argument, all_needed)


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
    """Read a column of `obs` that holds True and False, 1 and 0, or yes and no."""
    flags = _flag_column(adata, one_name(adata, name, argument), argument, "obs")
    if not flags.any() and not may_be_empty:
        raise InputError(
            Fact(Argument(argument), f" column {name!r} marks no observation."),
            Cure("Mark some, or leave it out."),
        )
    return flags
