"""A grid's columns as numbers or as text."""

import numpy as np
import pandas as pd

from .._blocks.sizes import spans
from .._messages import Argument, Cure
from .cells import MISSING, decimal_mark, evidence, is_missing, is_number, to_number
from .grid import Grid

PART_ENTRIES = 3 * 10**6
Columns = dict[int, pd.Series]


def looks_numeric(cells: list[str]) -> bool:
    known = [cell for cell in cells if not is_missing(cell)]
    return sum(map(is_number, known)) >= len(known) / 2


def _slowly(
    grid: Grid, numeric: list[int], required: set[int], decimal: str | None
) -> tuple[Columns, Columns]:
    table = grid.frame(dtype=str)
    distinct = {j: pd.factorize(table[j]) for j in numeric}
    numeric = [j for j in numeric if j in required or looks_numeric(table[j].tolist())]
    found = evidence({text: None for j in numeric for text in distinct[j][1]})
    if not (decimal := decimal or decimal_mark(found, grid.separator)):
        example = found.get(",") or found[None]
        row = int((table[numeric] == example).any(axis=1).argmax())
        cause = (
            f"{found['.']!r} and {example!r} have different decimal marks"
            if "," in found
            else f"{example!r} may have decimals or thousands"
        )
        raise grid.source.error(
            f"{cause}.", grid.indices[row], Cure("Give ", Argument("decimal"), " as '.' or ','.")
        )
    numbers = {}
    for j in numeric:
        codes, texts = distinct[j]
        numbers[j] = pd.Series(np.array([to_number(text, decimal) for text in texts])[codes])
        if (bad := np.isinf(numbers[j])).any():
            raise grid.source.error(
                f"{table[j][bad.argmax()]!r} in column {grid.header[j]!r} is not a finite number. "
                "Correct it or leave it empty, and delete any second row of headings.",
                grid.indices[int(bad.argmax())],
            )
    return numbers, {j: table[j] for j in table if j not in numbers}


def parse(
    grid: Grid, numeric: list[int], required: set[int], decimal: str | None
) -> tuple[Columns, Columns]:
    """Return the columns of numbers, and those of text. Any not `required` may prove text."""
    step = len(numeric) // 50 + 1
    mark = decimal or decimal_mark(
        evidence(row[j] for row in grid.head() for j in numeric[::step]), grid.separator
    )
    parsed = _quickly(grid, numeric, mark) if mark and mark != grid.separator else None
    return parsed or _slowly(grid, numeric, required, decimal)


def _quickly(grid: Grid, numeric: list[int], mark: str) -> tuple[Columns, Columns] | None:
    """Let pandas parse the numbers, in parts to hold the whole only once. None if it cannot."""
    texts = sorted(set(range(len(grid.header))) - set(numeric))
    matrix, parts = np.empty((len(numeric), len(grid.records))), []
    for rows in spans(len(grid.records), len(grid.header), PART_ENTRIES):
        # Converters see a cell before it can be taken as missing, so the gene "NA" stays.
        table = grid.frame(
            rows,
            converters=dict.fromkeys(texts, lambda text: f" {text}"),
            na_values=MISSING,
            decimal=mark,
        )
        parts.append(table[texts].map(lambda text: text[1:]))
        values = table[numeric].to_numpy()
        if numeric and (
            values.dtype.kind not in "iuf" or (values.dtype.kind == "f" and np.isinf(values).any())
        ):
            return None
        matrix[:, rows] = values.T
    labels = pd.concat(parts, ignore_index=True)
    return {j: pd.Series(row, copy=False) for j, row in zip(numeric, matrix, strict=True)}, {
        j: labels[j] for j in texts
    }


def stacked(columns: list[pd.Series]) -> np.ndarray:
    """Return columns × rows, without a copy where they are all that `_quickly` read."""
    whole = columns[0].to_numpy().base
    if (
        isinstance(whole, np.ndarray)
        and whole.shape == (len(columns), len(columns[0]))
        and whole.flags.writeable
    ):
        return whole
    return np.array([column.to_numpy() for column in columns], float)
