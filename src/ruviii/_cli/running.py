"""Read, adjust, test and write."""

from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import anndata as ad
import matplotlib
import numpy as np

from .. import pp, tl
from .._messages import Argument, Cure, Fact, InputError
from .._report import summarise
from .._tables.writing import write_tsv
from . import counts, inputs, results, stores
from .arguments import ADJUST_COUNTS, ADJUSTING, COMMANDS, MARKS, TESTING, given
from .console import Console
from .judging import check_unseen_biology, report


def run(arguments: Namespace, console: Console) -> None:
    matplotlib.use("agg")
    ad.settings.allow_write_nullable_strings = True  # the input may hold them already
    sources = [*arguments.input, *given(arguments, ["samples"]).values()]
    results.check_folder(arguments.output, sources, arguments.force)
    with ExitStack() as stack:
        stage = stack.enter_context(results.staged(arguments.output))
        adata, store = stack.enter_context(inputs.opened(arguments))
        _check_test(arguments, adata)
        check_unseen_biology(arguments, adata)
        logs = stack.enter_context(counts.logs_of_raw_cells(arguments, adata, stage))
        _adjust(arguments, adata, arguments.layer if logs is None else counts.LOGS)
        table = None
        if arguments.compare is not None:
            table = tl.compare(adata, arguments.compare, **given(arguments, TESTING))
            write_tsv(table, stage / "compare.tsv", None)
            print(summarise(table, adata).text())
        if arguments.command in ADJUST_COUNTS:
            counts.adjust(arguments, adata, store, are_raw=logs is not None)
        if console.warnings:
            adata.uns["ruviii"]["warnings"] = np.array(console.warnings, object)
        report(adata, stage / "report.html", table, arguments)
        _write(arguments, adata, store, logs, stage)
    print(
        f"Adjusted {adata.n_obs:,} × {adata.n_vars:,} with k={adata.uns['ruviii']['k']}. "
        f"See {arguments.output / 'report.html'}"
    )


def _check_test(arguments: Namespace, adata: ad.AnnData) -> None:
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


def _adjust(arguments: Namespace, adata: ad.AnnData, layer: str | None) -> None:
    command = COMMANDS[arguments.command]
    options = given(arguments, command.flags)
    options["layer"] = layer
    if len(options.get("controls", ())) == 1:  # one word may be a column, or "all"
        options["controls"] = options["controls"][0]
    if arguments.command == "mass-spec":  # its function wants to be told that there is none
        options.setdefault("batch", None)
    for flag, value in options.items():
        if ADJUSTING[flag].get("metavar") == MARKS:
            options[flag] = inputs.marking_column(adata, value, flag)
    getattr(pp, command.function)(adata, **options)


def _write(arguments: Namespace, adata: ad.AnnData, store: Any, logs: Any, folder: Path) -> None:
    results.write_factors(adata, folder / "factors.tsv")
    if arguments.command != "cells":
        samples_in = adata.uns["samples_in"] if store is None else "rows"
        results.write_values(adata, folder / "adjusted.tsv", samples_in)
        if "adjusted_counts" in adata.uns["ruviii"]:
            results.write_counts(adata, folder / "adjusted_counts.tsv", samples_in)
    if store is None:
        results.write_h5ad(adata, folder / "adjusted.h5ad")
    else:
        stores.write(adata, store, arguments.layer, folder / "adjusted.h5ad", logs)
