"""What the loaders share: reading publishers' files, and keeping their labels as text."""

from collections.abc import Iterable
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._messages import optional_import
from ._download import fetch


def as_text(values: Any) -> list[str]:
    return [str(value) for value in np.asarray(values)]


def categories(table: pd.DataFrame, index: Any, **columns: str) -> pd.DataFrame:
    """Return some columns as categories, under new names."""
    labels = {}
    for new_name, old_name in columns.items():
        texts = table[old_name].astype(object).map(str, na_action="ignore")
        labels[new_name] = pd.Categorical(list(texts))
    return pd.DataFrame(labels, index=as_text(index))


def read_sheet(path: Path, name: str) -> pd.DataFrame:
    """Read a sheet of a workbook whose stated size is right, without its empty rows."""
    import openpyxl  # slow to import

    with closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as workbook:
        sheet = workbook[name]
        # Stop at the last row. Excel's own settings follow it, and openpyxl warns about them.
        with closing(sheet.iter_rows(values_only=True)) as all_rows:
            header, *rows = islice(all_rows, sheet.max_row)
    return pd.DataFrame(rows, columns=header).dropna(how="all")


def read_rda(name: str, plain_classes: Iterable[str] = ()) -> dict[str, Any]:
    """Read an R file. Objects of `plain_classes` come as they are stored, without a warning."""
    rdata = optional_import("rdata", "datasets")
    constructors = dict(rdata.conversion.DEFAULT_CLASS_MAP)
    for r_class in plain_classes:
        constructors[r_class] = lambda stored, _attributes: stored
    # Older R files don't declare their encoding. ASCII is a part of UTF-8.
    objects = rdata.read_rda(fetch(name), default_encoding="utf_8", constructor_dict=constructors)
    return dict(objects)
