"""Read, adjust, test and write."""

from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import anndata as ad
import matplotlib
import numpy as np

from .. import pp
from . import counts, inputs, references, results, stores, testing
from .arguments import ADJUST_COUNTS, ADJUSTING, COMMANDS, MARKS, given
from .console import Console
from .judging import check_unseen_biology, report


def run(arguments: Namespace, console: Console) -> None:
    matplotlib.use("agg")
    ad.settings.allow_write_nullable_strings = True  # the input may hold them already
    is_mapping = arguments.command == "map"
    further_files = given(arguments, ["samples", "genes", *["reference"] * is_mapping])
    sources = [*arguments.input, *further_files.values()]
    results.check_folder(arguments.output, sources, arguments.force)
    reference = references.read(arguments.reference) if is_mapping else None
    if reference is not None:  # the files are read and written as the reference's own were
        arguments.command = references.command_for(reference)
    with ExitStack() as stack:
        stage = stack.enter_context(results.staged(arguments.output))
        adata, store = stack.enter_context(inputs.opened(arguments))
        testing.check(arguments, adata)
        annotations = adata.var.copy()  # before the fit adds its own
        check_unseen_biology(arguments, adata)
        references.check_labels(arguments, adata, reference)
        logs = stack.enter_context(counts.logs_of_raw_cells(arguments, adata, stage))
        layer = arguments.layer if logs is None else counts.LOGS
        if reference is not None:
            references.map_onto(arguments, adata, reference, layer, stage)
        else:
            _adjust(arguments, adata, layer)
            if arguments.write_reference:
                references.write(arguments, adata, stage)
        table = None
        if arguments.compare is not None:
            table = testing.run(arguments, adata, annotations, stage / "compare.tsv", console)
        if arguments.command in ADJUST_COUNTS:
            counts.adjust(arguments, adata, store, reference, are_raw=logs is not None)
        if console.warnings:
            adata.uns["ruviii"]["warnings"] = np.array(console.warnings, object)
        report(adata, stage / "report.html", table, arguments)
        _write(arguments, adata, store, logs, stage)
    print(
        f"Adjusted {adata.n_obs:,} × {adata.n_vars:,} with k={adata.uns['ruviii']['k']}. "
        f"See {arguments.output / 'report.html'}"
    )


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
    results.write_features(adata, folder / "features.tsv")
    if arguments.command != "cells":
        samples_in = adata.uns["samples_in"] if store is None else "rows"
        results.write_values(adata, folder / "adjusted.tsv", samples_in)
        if "adjusted_counts" in adata.uns["ruviii"]:
            results.write_counts(adata, folder / "adjusted_counts.tsv", samples_in)
    with results.writing_hdf5("adjusted.h5ad"):
        if store is None:
            results.write_h5ad(adata, folder / "adjusted.h5ad")
        else:
            stores.write(adata, store, arguments.layer, folder / "adjusted.h5ad", logs)
