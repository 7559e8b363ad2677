"""The command's gene list."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy import stats

from .. import tl
from .._messages import Argument, Cure, Fact, InputError, examples
from .._report import summarise
from .._tables.writing import write_tsv
from . import inputs
from .arguments import ADJUST_COUNTS, TESTING, given
from .console import Console


@contextmanager
def _spelled_for_the_test(console: Console) -> Iterator[None]:
    """Have messages name the test's flag for `controls`, and not the fit's. An error keeps that."""
    console.renamed["controls"] = "test_controls"
    yield
    del console.renamed["controls"]


def _controls(arguments: Namespace) -> str | list[str] | None:
    names = arguments.test_controls
    return names[0] if names and len(names) == 1 else names  # one word may be a column, or "all"


def check(arguments: Namespace, adata: ad.AnnData) -> None:
    """Refuse a test that cannot be run, before the time for the fit is spent."""
    testing = given(arguments, TESTING)
    if arguments.counts is not None and arguments.counts not in adata.layers:
        raise InputError(Fact(Argument("counts"), f": there is no layer {arguments.counts!r}."))
    if arguments.compare is None:
        if arguments.command in ADJUST_COUNTS:
            testing.pop("counts", None)
        if testing:
            raise InputError(
                Fact(Argument(next(iter(testing))), " is for a test."),
                Cure("Give ", Argument("compare"), " too."),
            )
        return
    if arguments.command == "cells" and "sample" not in testing:
        raise InputError(
            Fact("Cells are not independent, so ", Argument("compare"), " needs their donors."),
            Cure("Give their column as ", Argument("sample"), "."),
        )
    known = {*adata.obs.columns, *adata.obsm}
    naming_columns = ["compare", "sample", "groupby", "covariates", "interaction"]
    for flag, names in given(arguments, naming_columns).items():
        unknown = [name for name in np.ravel(names) if name not in known]
        if unknown:
            raise inputs.no_such_columns(adata, unknown, flag)
    if arguments.gene_symbols not in {None, *adata.var.columns}:
        fact = Fact(Argument("gene_symbols"), f": no annotation is {arguments.gene_symbols!r}.")
        raise InputError(fact, Cure(f"The genes have {examples(adata.var.columns) or 'none'}."))


def _keep_endogenous(table: pd.DataFrame, is_endogenous: np.ndarray) -> None:
    """Leave nCounter's control probes untested, and out of each contrast's false discovery rate."""
    print("Only the endogenous probes are tested.")
    is_control = ~np.resize(is_endogenous, len(table))
    table.loc[is_control, table.select_dtypes("float").columns] = np.nan
    fdr = table["pvalue"].to_numpy(copy=True).reshape(-1, len(is_endogenous))
    for of_contrast in fdr:
        tested = ~np.isnan(of_contrast)
        if tested.any():
            of_contrast[tested] = stats.false_discovery_control(of_contrast[tested])
    table["fdr"] = fdr.ravel()


def run(
    arguments: Namespace, adata: ad.AnnData, annotations: pd.DataFrame, path: Path, console: Console
) -> pd.DataFrame:
    """Test, print and write. The file carries the `annotations` that the input gave each gene."""
    options = given(arguments, TESTING)
    options.pop("test_controls", None)
    with _spelled_for_the_test(console):
        table = tl.compare(adata, arguments.compare, controls=_controls(arguments), **options)
    if {"CodeClass", "endogenous"} <= set(annotations):
        _keep_endogenous(table, annotations["endogenous"].to_numpy(bool))
    further = annotations.drop(columns=table.columns, errors="ignore")
    of_rows = further.iloc[np.arange(len(table)) % adata.n_vars].set_axis(table.index)
    write_tsv(table.join(of_rows), path, None)
    print(summarise(table, adata).text())
    return table
