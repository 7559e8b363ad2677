"""Read, adjust, and write all the results or none."""

import shutil
import signal
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any
from uuid import uuid4

import anndata as ad
import matplotlib
import numpy as np
import pandas as pd

from .. import pp, read_table, report, tl
from .._messages import Argument, Cure, Fact, InputError, Message, examples, listening
from .._tables.writing import write_tsv
from . import stores
from .arguments import COMMANDS, READING, TESTING

RESULTS = ("adjusted.h5ad", "adjusted.tsv", "factors.tsv", "compare.tsv", "report.html")


def _given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _check_output(arguments: Namespace) -> None:
    folder = arguments.output
    if folder.exists() and not folder.is_dir():
        raise InputError(
            f"{folder} is a file.", Cure("Give a folder for ", Argument("output"), ".")
        )
    present = [folder / name for name in RESULTS if (folder / name).exists()]
    for source in filter(Path.exists, filter(None, (arguments.input, arguments.samples))):
        if any(map(source.samefile, present)) or (
            source.is_dir() and folder.resolve().is_relative_to(source.resolve())
        ):
            raise InputError(
                f"The results would overwrite the input, {source}.",
                Cure("Give another folder for ", Argument("output"), "."),
            )
    if present and not arguments.force:
        raise InputError(
            f"{folder} already holds {examples(path.name for path in present)}.",
            Cure("Give ", Argument("force"), " to replace them."),
        )


@contextmanager
def _staged(folder: Path) -> Iterator[Path]:
    """Yield a hidden folder, whose files take their places only if the block ends well."""
    base = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.is_dir())
    stage = base / f".ruviii-{uuid4().hex}"
    stage.mkdir()
    try:
        yield stage
        with _uninterrupted():
            folder.mkdir(parents=True, exist_ok=True)
            for name in RESULTS:
                (stage / name).replace(folder / name) if (stage / name).exists() else (
                    folder / name
                ).unlink(missing_ok=True)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    before = {
        number: signal.signal(number, signal.SIG_IGN) for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _open(arguments: Namespace) -> Any:
    reading = _given(arguments, ["samples", *READING])
    if not stores.is_store(arguments.input):
        return nullcontext((read_table(arguments.input, **reading), None))
    if reading:
        raise InputError(
            Fact(
                Argument(next(iter(reading))),
                f" is for tables. {arguments.input} has its own annotations.",
            )
        )
    return stores.opened(arguments.input, arguments.layer, streamed=arguments.command == "cells")


def _check_test(arguments: Namespace, adata: ad.AnnData) -> None:
    testing = _given(arguments, TESTING)
    if testing and arguments.compare is None:
        raise InputError(
            Fact(Argument(next(iter(testing))), " is for a test."),
            Cure("Give ", Argument("compare"), " too."),
        )
    if arguments.compare is not None and arguments.command == "cells" and "sample" not in testing:
        raise InputError(
            Fact(
                "Cells are not independent, so ",
                Argument("compare"),
                " needs ",
                Argument("sample"),
                ", the column of the donors.",
            )
        )
    for flag, names in _given(arguments, ["compare", "sample", "groupby", "covariates"]).items():
        if lacking := [
            name
            for name in np.ravel(names)
            if name not in adata.obs.columns and name not in adata.obsm
        ]:
            raise InputError(
                Fact(
                    Argument(flag),
                    f": there is no column {examples(lacking)}. There are "
                    f"{examples(adata.obs.columns, 12) or 'none'}.",
                )
            )


def run(arguments: Namespace, say: Callable[[str, Message], str]) -> None:
    matplotlib.use("agg")
    ad.settings.allow_write_nullable_strings = True  # the input may hold them already
    _check_output(arguments)
    command, said = COMMANDS[arguments.command], []
    options = _given(arguments, command.flags.replace("*", "").split())
    if len(options.get("controls", ())) == 1:  # one word may be a column, or "all"
        options["controls"] = options["controls"][0]
    if arguments.command == "mass-spec":
        options.setdefault("batch", None)
    heard = set()

    def say_once(message: Message) -> None:
        if message.text() not in heard:
            heard.add(message.text())
            said.append(say("warning", message))

    with listening(say_once), _staged(arguments.output) as stage, _open(arguments) as (adata, root):
        _check_test(arguments, adata)
        getattr(pp, command.function)(adata, **options)
        if arguments.compare is not None:
            table = tl.compare(adata, arguments.compare, **_given(arguments, TESTING))
            write_tsv(table, stage / "compare.tsv", None)
            print(f"Model: {table.attrs['model']}")
        if said:
            adata.uns["ruviii"]["warnings"] = np.array(said, object)
        report(adata, stage / "report.html")
        _write(adata, root, stage, arguments.command != "cells")
    print(
        f"Adjusted {adata.n_obs:,} × {adata.n_vars:,} with k={adata.uns['ruviii']['k']}. "
        f"See {arguments.output / 'report.html'}"
    )


def _write(adata: ad.AnnData, root: Any, folder: Path, with_values: bool) -> None:
    w = adata.obsm["ruviii_W"]
    write_tsv(
        pd.DataFrame(w, adata.obs_names, [f"W{i + 1}" for i in range(w.shape[1])]),
        folder / "factors.tsv",
        "sample",
    )
    if with_values:
        table, turned = adata.to_df("ruviii"), root is None and adata.uns["samples_in"] == "columns"
        table = table.T if turned else table
        write_tsv(
            table, folder / "adjusted.tsv", table.index.name or ("feature" if turned else "sample")
        )
    if root is None:
        for annotations in (adata.obs, adata.var):  # HDF5 takes a slash for a folder
            annotations.columns = [str(name).replace("/", "_") for name in annotations.columns]
        adata.write_h5ad(folder / "adjusted.h5ad")
    else:
        stores.write(adata, root, folder / "adjusted.h5ad")
