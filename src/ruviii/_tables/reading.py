import os
from collections import Counter
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import Argument, Cure, Fact, InputError, examples, logger, warn
from . import doubts, formats, values
from .cells import annotation, tidy
from .files import open_source
from .formats import Layout, is_identifier
from .grid import fields
from .sheets import EXTENSIONS, Sheet, short


def read_table(
    path: str | os.PathLike[str],
    samples: str | os.PathLike[str] | pd.DataFrame | None = None,
    *,
    samples_in: Literal["columns", "rows"] | None = None,
    sheet: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> AnnData:
    r"""Read a table of measurements, and its sample sheet.

    See :doc:`/tables` for the formats and the rules.

    Parameters
    ----------
    path
        CSV, TSV or xlsx, gzipped or not, of up to 2 GB unpacked, or 300 MB for a workbook. The
        files of featureCounts, HTSeq, salmon, MaxQuant and DIA-NN, GCT files and GEO series
        matrices are recognised.
    samples
        A file or DataFrame with one row to a sample, matched by name, in any order.
    samples_in
        Which way round the table is. The default is what `samples` shows, or else ``"columns"``.
    sheet
        The sheet of a workbook. The default is the largest.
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
    """
    if not isinstance(path, str | os.PathLike) or not isinstance(
        samples, str | os.PathLike | pd.DataFrame | None
    ):
        raise InputError(
            Fact(
                Argument("path"),
                " must be the path of a file, and ",
                Argument("samples"),
                " that of a sheet, or a DataFrame.",
            )
        )
    if samples_in not in (None, "columns", "rows") or decimal not in (None, ".", ","):
        raise InputError(
            Fact(
                Argument("samples_in"),
                ' must be "columns" or "rows", and ',
                Argument("decimal"),
                ' "." or ",".',
            )
        )
    given = (
        None
        if samples is None
        else Sheet.of(samples if isinstance(samples, pd.DataFrame) else Path(samples), encoding)
    )
    layout = formats.recognise(
        open_source(Path(path).expanduser(), encoding, sheet), given is not None
    )
    grid, source, head = layout.grid, layout.grid.source, layout.grid.head()
    cells = list(zip(*(row[: len(grid.header)] for row in head), strict=False))
    numeric = [
        j
        for j, column in enumerate(cells)
        if values.looks_numeric(list(column[:: 1 + 9 * (j > 40)]))
    ]
    own = _identifiers(layout, cells, numeric)
    columns = layout.samples or {j: name for j, name in enumerate(grid.header) if j != own}
    in_rows, matched = samples_in == "rows" and layout.samples is None, None
    if given is not None:
        in_rows, own, matched = _match(
            given,
            layout,
            columns,
            own,
            numeric,
            None if layout.samples is None and not samples_in else in_rows,
        )

    if matched is not None and not in_rows:
        required = {list(columns)[place] for place in matched[1]}
    else:
        required = set(layout.samples or ())
    open_to_doubt = [
        j
        for j in numeric
        if layout.samples is None and not formats.is_annotation(grid.header[j], in_rows)
    ]
    unsure = [
        grid.header[j]
        for j in numeric
        if j not in {own, *open_to_doubt} and 0 < len(grid.header[j]) < 3
    ]
    if unsure and matched is None and layout.samples is None:
        logger.warning(
            "%s: %s is taken for an annotation. If it is not, give `samples`.",
            source.path,
            examples(unsure),
        )
    numbers, texts = values.parse(
        grid, sorted({*required, *open_to_doubt} - {own}), required, decimal
    )
    names = [tidy(text) for text in texts.pop(own)]
    used = _measured(layout, numbers, required, columns)
    matrix = values.stacked([numbers[j] for j in used])
    about_rows = _annotations(
        layout,
        {**texts, **{j: numbers[j] for j in numbers.keys() - set(used)}},
        {*layout.left_out, *(layout.samples or ())},
    )
    about_columns = pd.DataFrame(
        {
            name: annotation(pd.Series(notes), grid.separator)
            for name, notes in layout.about_samples.items()
        },
        list(layout.samples or used),
    ).loc[used]

    kept = np.ones(len(names), bool)
    for row, name in enumerate(names):
        if name.startswith("__") and not in_rows:  # HTSeq's counts of reads that no gene took
            about_columns[name.lstrip("_")], kept[row] = matrix[:, row], False
        elif row == len(names) - 1 and formats.bare(name) in formats.TOTALS:
            logger.warning("%s: the last row, %r, is left out.", source.path, name)
            kept[row] = False
        elif not name and np.isnan(matrix[:, row]).all():
            kept[row] = False
        elif not name:
            raise source.error(
                f"it has values, and no name in column {grid.header[own] or own + 1!r}.",
                grid.indices[row],
            )
    if not any(np.isfinite(column[kept]).any() for column in matrix):
        raise source.error("there are no values under this header.", grid.header_index)
    about_rows.index, about_columns.index = (
        pd.Index(names, dtype=object),
        pd.Index([columns.get(j, grid.header[j]) for j in used], dtype=object),
    )
    if (
        in_rows
        and matched is not None
        and len(
            spare := [name for row, name in enumerate(names) if kept[row] and row not in matched[1]]
        )
    ):
        warn(
            f"{source.path}: the rows {examples(spare)} are not in the sample sheet, and "
            "are left out.",
            Cure("Add them to keep them."),
        )
        kept &= np.isin(np.arange(len(names)), list(matched[1]))
    matrix, about_rows = (matrix, about_rows) if kept.all() else (matrix[:, kept], about_rows[kept])
    about_rows.index.name = (
        grid.header[own] if grid.header[own] not in {"", *about_rows.columns} else None
    )
    x, obs, var = (
        (np.ascontiguousarray(matrix.T), about_rows, about_columns)
        if in_rows
        else (matrix, about_columns, about_rows)
    )

    if given is not None and matched is not None:
        places = (
            np.flatnonzero(kept).tolist() if in_rows else [list(columns).index(j) for j in used]
        )
        obs = _with_sheet(obs, given, matched[0], [matched[1][place] for place in places])
    else:
        obs = _with_short_names(obs)
        if not in_rows and layout.samples is None:
            doubts.warn_of_strangers(x, list(obs.index), source.path)
    if obs.index.has_duplicates:
        raise source.error(
            f"several samples are named {examples(obs.index[obs.index.duplicated()].unique())}. "
            "Rename them, or check `samples_in`."
        )
    doubts.warn_of_names(var.index, source.path)
    logger.info("Read %d samples (%s) of %d features.", len(obs), examples(obs.index), len(var))
    adata = AnnData(x, obs=obs, uns={"samples_in": "rows" if in_rows else "columns"})
    adata.var = var  # the constructor would warn of repeated names a second time
    return adata


def _identifiers(layout: Layout, cells: list[tuple[str, ...]], numeric: list[int]) -> int:
    """Return the column that names the rows: the first, unless it is plainly something else."""
    header = layout.grid.header
    filled = [
        j
        for j, column in enumerate(cells)
        if any(cell.strip() for cell in column) and j not in (layout.samples or ())
    ] or [0]
    unique = [j for j in filled if len(set(cells[j])) == len(cells[j])]
    first, named = filled[0], [j for j in unique if is_identifier(header[j])]
    if first in named or (
        first in unique and first not in numeric and not (named and header[first])
    ):
        return first
    if is_identifier(header[first]):
        return next(
            (j for j in named if formats.bare(header[j]).endswith("id") and j not in numeric), first
        )
    counts_rows = cells[first][0].strip() in {"0", "1"}
    if not header[first] and not counts_rows:
        return first
    others = [j for j in filled if j not in numeric and (j in unique or is_identifier(header[j]))]
    return (named or others or [first])[0]


def _match(
    sheet: Sheet,
    layout: Layout,
    columns: dict[int, str],
    own: int,
    numeric: list[int],
    in_rows: bool | None,
) -> tuple[bool, int, tuple[str, dict[int, int]]]:
    """Return whether samples are in rows, the column that names the rows, and the matches."""
    grid = layout.grid
    options: dict[int | None, list[str]] = {}
    if not in_rows:
        options[None] = list(columns.values())
    matches = {place: sheet.best_match(names) for place, names in options.items()}
    whole = bool(matches) and len(matches[None][1]) == len(sheet.table)
    if in_rows or (in_rows is None and (not whole or len(grid.records) == len(sheet.table))):
        rows = [
            fields(record, grid.separator)
            for record in grid.records[: 20 * len(sheet.table) + 1000 if in_rows is None else None]
        ]
        for j in dict.fromkeys([own, *(j for j in range(len(grid.header)) if j not in numeric)]):
            options[j] = [tidy(row[j]) for row in rows]
            matches[j] = sheet.best_match(options[j])
    best = max(matches, key=lambda place: len(matches[place][1]))
    if whole and any(len(matches[j][1]) == len(sheet.table) for j in matches if j is not None):
        raise grid.source.error(
            "the sheet's names match both its rows and its columns.",
            None,
            Cure("Give ", Argument("samples_in"), "."),
        )
    hidden = [
        j
        for j, name in enumerate(options[best])
        if best is None and layout.samples is None and formats.is_annotation(name, False)
    ]
    offered = ["" if j in hidden else name for j, name in enumerate(options[best])]
    sheet.refuse_unmatched(*matches[best], offered, grid.source.path)
    return best is not None, own if best is None else best, matches[best]


def _measured(
    layout: Layout, numbers: values.Columns, required: set[int], columns: dict[int, str]
) -> list[int]:
    """Return the columns of measurements, having named any numbers that are set aside."""
    grid, source = layout.grid, layout.grid.source
    if 0 in numbers and not grid.header[0] and numbers[0].is_monotonic_increasing:
        del numbers[0]  # the row numbers that R and pandas write
    filled = [j for j, column in numbers.items() if column.notna().any()]
    if unnamed := [j for j in filled if not grid.header[j] and not required]:
        raise source.error(
            f"column {unnamed[0] + 1} has numbers and no name. Name it, or delete it.",
            grid.header_index,
        )
    used = sorted(required) or filled
    if spare := [
        columns[j] for j in [*filled, *(layout.samples or ())] if j not in used and j in columns
    ]:
        warn(
            f"{source.path}: the columns {examples(spare)} are not in the sample sheet, "
            "and are not read as samples.",
            Cure("If they are samples, add them to it."),
        )
    if empty := [
        grid.header[j] for j in numbers if j not in filled and grid.header[j] and not layout.samples
    ]:
        warn(
            f"{source.path}: the columns {examples(empty)} hold no values.",
            Cure("Fill them in, or delete them."),
        )
    if not used:
        raise source.error(
            "no column under this header holds numbers. Check the separator and the file.",
            grid.header_index,
        )
    return used


def _annotations(layout: Layout, columns: values.Columns, left_out: set[int]) -> pd.DataFrame:
    grid, table, times = layout.grid, {}, Counter[str]()
    for j, column in sorted(columns.items()):
        name = layout.flags.get(j, grid.header[j])
        if j in left_out or not (
            name or (column.dtype.kind not in "fiu" and column.str.strip().any())
        ):
            continue
        times[name] += 1
        name = (name or "unnamed").replace("/", "_") + f".{times[name] - 1}" * (times[name] > 1)
        if j in layout.flags:
            table[name] = column.str.contains("+", regex=False).to_numpy(bool)
        else:
            table[name] = (
                column.to_numpy()
                if column.dtype.kind in "fiu"
                else annotation(column, grid.separator, is_identifier(name))
            )
    return pd.DataFrame(table, range(len(grid.records)))


def _with_sheet(obs: pd.DataFrame, sheet: Sheet, column: str, rows: list[int]) -> pd.DataFrame:
    names = [sheet.texts[column][row] for row in rows]
    more = sheet.table.iloc[rows].set_axis(pd.Index(names, dtype=object))
    more = more.assign(**{column: pd.Categorical(names)}) if column in more else more
    return pd.concat(
        [more, obs.drop(columns=more.columns, errors="ignore").set_axis(more.index)], axis=1
    )


def _with_short_names(obs: pd.DataFrame) -> pd.DataFrame:
    names = pd.Index([short(name) for name in obs.index], dtype=object)
    if all(map(EXTENSIONS.search, obs.index)) and names.is_unique:
        return obs.assign(file=np.asarray(obs.index)).set_axis(names)
    return obs
