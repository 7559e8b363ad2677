"""The command's input: tables or a store, and the columns that its flags point at."""

import re
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd

from .._messages import Argument, Cure, Fact, InputError, examples
from .._tables import reading
from .._tables.table import Options, Table, note
from .._tables.words import bare
from . import stores
from .arguments import ADJUST_COUNTS, READING, given

# How search engines flag a row that is no protein of the samples: in a column, or in its name.
FLAG_COLUMNS = {
    "decoys": re.compile(r"reverse|(is)?decoy"),
    "contaminants": re.compile(r"(pg)?(is|potential)?contaminant"),
}
FLAG_PREFIXES = {
    "decoys": ("REV__", "rev_", "DECOY_"),
    "contaminants": ("CON__", "contam_", "Cont_"),
}
FLAGGED = {"+", "true", "yes", "1"}


@contextmanager
def opened(arguments: Namespace) -> Iterator[tuple[ad.AnnData, Any]]:
    """Yield the data, and the open store that it came from. A table has none."""
    path = arguments.input[0]
    if not stores.is_store(path):
        yield _without_excluded(arguments, _read_tables(arguments)), None
        return
    if len(arguments.input) > 1:
        raise InputError(f"{path} is AnnData, and must be the only input.", Cure("Join the files."))
    streamed = arguments.command == "cells"
    counts = arguments.counts or "counts"
    if arguments.compare is None and arguments.command not in ADJUST_COUNTS:
        counts = None
    with stores.opened(path, arguments.layer, counts, streamed) as (adata, store):
        for flag in given(arguments, READING):
            raise InputError(Fact(Argument(flag), f" is for tables. {path} has its annotations."))
        _print_summary(arguments, Table(np.empty(0), adata.obs, adata.var))
        if vars(arguments).get("exclude"):  # the store's matrices can then not be copied whole
            adata = _without_excluded(arguments, ad.io.read_elem(store))
            adata.uns["samples_in"] = "rows"
            store = None
        yield adata, store


def _without_excluded(arguments: Namespace, adata: ad.AnnData) -> ad.AnnData:
    names = vars(arguments).get("exclude") or []
    if not names:
        return adata
    unknown = [name for name in names if name not in adata.obs_names]
    if unknown:
        fact = Fact(Argument("exclude"), f": there is no sample {examples(unknown)}.")
        raise InputError(fact, Cure(f"They are named as {examples(adata.obs_names)}."))
    print(f"Left out: {examples(names, 12)}.")
    return adata[~adata.obs_names.isin(names)].copy()


def _print_summary(arguments: Namespace, table: Table) -> None:
    summary = table.summary()
    if arguments.command == "cells":  # its first line counts the observations
        summary = summary.replace(" samples:", " cells:", 1)
    print(summary, flush=True)


def _read_tables(arguments: Namespace) -> ad.AnnData:
    path = arguments.input if len(arguments.input) > 1 else arguments.input[0]
    options = Options(**given(arguments, [field.name for field in fields(Options)]))
    table = reading.read(path, arguments.samples, arguments.long, options, arguments.genes)
    table = _without_flagged(table, keep=vars(arguments).get("controls") or [])
    _print_summary(arguments, table)
    return reading.as_anndata(table)


def _without_flagged(table: Table, keep: list[str]) -> Table:
    """Drop decoys and contaminants, unless they are named as controls, as spiked standards are."""
    dropped = np.zeros(len(table.var), bool)
    tallies = []
    for kind, pattern in FLAG_COLUMNS.items():
        flagged = np.array([name.startswith(FLAG_PREFIXES[kind]) for name in table.var.index])
        columns = [name for name in table.var if pattern.fullmatch(bare(name))]
        for name in columns:
            flagged |= np.array([str(cell).casefold() in FLAGGED for cell in table.var[name]])
        if not set(columns).isdisjoint(keep):
            continue
        flagged &= ~table.var.index.isin(keep) & ~dropped
        if flagged.any():
            tallies.append(f"{flagged.sum():,} {kind}")
        dropped |= flagged
    if not tallies:
        return table
    note(f"{dropped.sum():,} flagged rows are dropped: {' and '.join(tallies)}.")
    table.other_rows = [*table.other_rows, *table.var.index[dropped]]
    table.values = table.values[:, ~dropped]
    table.var = table.var[~dropped].copy()
    return table


def no_such_columns(adata: ad.AnnData, names: list[str], flag: str) -> InputError:
    choices = examples(adata.obs.columns, 12) or "none"
    found = f": there is no column {examples(names)}. There are {choices}."
    return InputError(Fact(Argument(flag), found))


def marking_column(adata: ad.AnnData, text: str, flag: str) -> str:
    """Return the name of a yes/no column. For COLUMN=VALUE, one is made under that name."""
    if text in adata.obs or "=" not in text:
        return text
    name, _, value = text.partition("=")
    if name not in adata.obs:
        raise no_such_columns(adata, [name], flag)
    column = adata.obs[name]
    if column.dtype.kind in "iuf":
        marked = column == pd.to_numeric(value, errors="coerce")
    else:  # "QC" and "qc " are one label to whoever typed the sheet
        marked = column.map(lambda cell: str(cell).strip().casefold()) == value.strip().casefold()
    marked = marked.fillna(False).to_numpy(bool)
    if not marked.any():
        choices = examples(column.dropna().unique(), 12)
        raise InputError(
            Fact(Argument(flag), f": column {name!r} has no {value!r}. It has {choices}.")
        )
    made = text.replace("/", "_")  # HDF5 takes a slash for a folder
    adata.obs[made] = marked
    return made
