"""Tables that `read_table` reads back, and whose labels no spreadsheet runs as formulas."""

from pathlib import Path

import pandas as pd

from .parse.cells import escaped


def write_tsv(table: pd.DataFrame, path: Path, index: str | None) -> None:
    """Write a table, with its index as the first column if that is given a name."""
    table = table.rename(index=escaped, columns=escaped)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(escaped, na_action="ignore")
    table.to_csv(
        path,
        sep="\t",
        na_rep="NA",
        index=index is not None,
        index_label=index and escaped(index),
        lineterminator="\n",
    )
