"""`read_table`: check its arguments, and hand the files to the reader for their shape."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal, TypeAlias

import pandas as pd
from anndata import AnnData

from .._messages import Argument, Cure, Fact, InputError, logger
from .sample_sheet.sheets import Sheet
from .shapes.folder_files import files_in
from .shapes.folders import read_files
from .shapes.long import read_long
from .shapes.wide import read_wide
from .table import Options, Table
from .transcripts import of_genes, read_pairs

AnyPath: TypeAlias = str | os.PathLike[str]


def read_table(
    path: AnyPath | Iterable[AnyPath],
    samples: AnyPath | pd.DataFrame | None = None,
    *,
    columns: str | Sequence[str] | None = None,
    index: str | None = None,
    long: Sequence[str] | None = None,
    genes: AnyPath | pd.DataFrame | None = None,
    samples_in: Literal["columns", "rows"] | None = None,
    sheet: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> AnnData:
    r"""Read a table of measurements, and its sample sheet.

    A column is a sample because `samples`, `columns` or a known layout says so, or because it
    plainly belongs with the others. Any doubt brings a warning or an error. See :doc:`/tables`.

    Parameters
    ----------
    path
        CSV, TSV or xlsx, gzipped or not, of up to 2 GB unpacked, or 300 MB for a workbook. Or a
        folder or a list of files with one sample each, as salmon, kallisto, RSEM, HTSeq, STAR and
        nCounter write. Where these give the lengths of genes, the counts are scaled to equal ones.
    samples
        A file or DataFrame that describes the samples. It is matched by name, in any order.
    columns
        The columns that hold values: names, or patterns such as ``"* Intensity"``.
    index
        The column that names the rows. The default is one that is unique in the whole file.
    long
        For a table with a row for each sample and feature: the columns of the sample, the feature
        and the value, such as ``("Run", "Protein.Group", "PG.MaxLFQ")``.
    genes
        A file or DataFrame of two columns, transcripts and their genes, to sum the counts by.
    samples_in
        Which way round the table is. The default is what `samples` shows, or else ``"columns"``.
    sheet
        The sheet of a workbook. The default is the largest that is not hidden.
    decimal, encoding
        The decimal mark and the code page, for a file that leaves them in doubt.

    Returns
    -------
    AnnData
        Samples × features, in the table's order, with annotations in `obs` and `var` and NaN for
        missing values. ``uns["samples_in"]`` says which way round the table was.

    Examples
    --------
    >>> path = getfixture("tmp_path") / "counts.csv"
    >>> _ = path.write_text("gene;Length;a;b\n007;1200;1,5;2\nNA;900;3;n/a\n")
    >>> ruv.read_table(path).to_df()
    gene  007   NA
    a     1.5  3.0
    b     2.0  NaN
    >>> _ = path.write_text("run,protein,area\na,P1,5\na,P2,7\nb,P1,6\n")
    >>> ruv.read_table(path, long=("run", "protein", "area")).to_df()
    protein   P1   P2
    a        5.0  7.0
    b        6.0  NaN
    """
    options = Options(_as_names(columns, "columns"), index, samples_in, sheet, decimal, encoding)
    table = read(path, samples, _as_names(long, "long"), options, genes)
    logger.info(table.summary())
    return as_anndata(table)


def as_anndata(table: Table) -> AnnData:
    return AnnData(table.values, table.obs, table.var, uns={"samples_in": table.samples_in})


def read(
    path: AnyPath | Iterable[AnyPath],
    samples: AnyPath | pd.DataFrame | None,
    long: tuple[str, ...] | None,
    options: Options,
    genes: AnyPath | pd.DataFrame | None = None,
) -> Table:
    _check(long, options)
    pairs = None if genes is None else read_pairs(genes, options.encoding)
    is_one_path = isinstance(path, str | os.PathLike)
    paths = _as_paths([path] if is_one_path else path)
    sheet_path = None
    sheet = None
    if isinstance(samples, pd.DataFrame):
        sheet = Sheet.of_frame(samples)
    elif isinstance(samples, str | os.PathLike):
        sheet_path = Path(samples).expanduser()
        sheet = Sheet.of_file(sheet_path, options.encoding)
    elif samples is not None:
        raise InputError(Fact(Argument("samples"), " must be the path of a sheet, or a DataFrame."))

    where = paths[0] if len(paths) == 1 else f"{paths[0]} and the other files"
    if is_one_path and not paths[0].is_dir():
        if long is None:
            return of_genes(read_wide(paths[0], options, sheet), pairs)
        table = read_long(paths[0], long, options)
    else:
        if long is not None or options.samples_in == "rows":
            given = Argument("long") if long else Argument("samples_in", "rows")
            raise InputError(Fact(given, " is for one table, not for a file to each sample."))
        files = []
        for each in paths:
            files += files_in(each, sheet_path) if each.is_dir() else [each]
        table = read_files(files, where, options)
    table = of_genes(table, pairs)
    return table if sheet is None else sheet.join(table, where)


def _as_paths(paths: object) -> list[Path]:
    is_listed = isinstance(paths, Iterable) and not isinstance(paths, pd.DataFrame | dict)
    listed = list(paths) if is_listed else []  # type: ignore[call-overload]
    if not listed or not all(isinstance(path, str | os.PathLike) for path in listed):
        raise InputError(
            Fact(Argument("path"), " must be the path of a file or a folder, or a list of files.")
        )
    return [Path(path).expanduser() for path in listed]


def _as_names(names: object, argument: str) -> tuple[str, ...] | None:
    if names is None:
        return None
    listed = (names,) if isinstance(names, str) or not isinstance(names, Iterable) else tuple(names)
    if not listed or not all(isinstance(name, str) for name in listed):
        raise InputError(Fact(Argument(argument), " must hold the names of columns, as text."))
    return listed


def _check(long: tuple[str, ...] | None, options: Options) -> None:
    if options.samples_in not in (None, "columns", "rows"):
        raise InputError(Fact(Argument("samples_in"), ' must be "columns" or "rows".'))
    if options.decimal not in (None, ".", ","):
        raise InputError(Fact(Argument("decimal"), ' must be "." or ",".'))
    if not isinstance(options.index, str | None):
        raise InputError(Fact(Argument("index"), " must be the name of a column."))
    if long is None:
        return
    if len(long) != 3 or len(set(long)) != 3:
        raise InputError(
            Fact(Argument("long"), " must name three columns: the sample, the feature, the value.")
        )
    for name in ("columns", "index", "samples_in"):
        if getattr(options, name) is not None:
            raise InputError(
                Fact(Argument(name), " is for wide tables, and ", Argument("long"), " for long."),
                Cure("Give only one."),
            )
