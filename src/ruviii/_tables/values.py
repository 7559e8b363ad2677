"""A grid's columns as numbers or as text."""

import numpy as np
import pandas as pd

from .cells import MISSING, decimal_mark, evidence, is_missing, is_number, to_number
from .grid import Grid

Columns = dict[int, pd.Series]


def looks_numeric(cells: list[str]) -> bool:
    known = [cell for cell in cells if not is_missing(cell)]
    return sum(map(is_number, known)) >= len(known) / 2


def _slowly(grid: Grid, numeric: list[int], required: set[int], decimal: str | None) -> tuple[Columns, Columns]:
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
        raise grid.source.error(f"{cause}. Give `decimal` as '.' or ','.", grid.indices[row])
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


def parse(grid: Grid, numeric: list[int], required: set[int], decimal: str | None) -> tuple[Columns, Columns]:
    """Return the columns of numbers, and those of text. Any of `numeric` but the `required` may prove to be text."""
    step = len(numeric) // 50 + 1
    mark = decimal or decimal_mark(evidence(row[j] for row in grid.head() for j in numeric[::step]), grid.separator)
    if mark and mark != grid.separator:
        texts = set(range(len(grid.header))) - set(numeric)
        gaps = {j: [] if j in texts else MISSING for j in range(len(grid.header))}
        table = grid.frame(dtype=dict.fromkeys(texts, str), na_values=gaps, decimal=mark)
        if all(
            table[j].dtype.kind in "iu" or (table[j].dtype.kind == "f" and not np.isinf(table[j]).any())
            for j in numeric
        ):
            return {j: table[j] for j in numeric}, {j: table[j] for j in sorted(texts)}
    return _slowly(grid, numeric, required, decimal)
