"""The run order, batches and QCs of a mass spectrometry study."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._blocks import Matrix, dense, require_memory
from ..._core.labels import Labels, crossed
from ..._messages import Argument, Cure, Fact, InputError, examples
from .genes import read_flags
from .labels import read_each, read_numbers
from .plain import Columns
from .terms import one_name
from .values import read_column


@dataclass(frozen=True)
class Sequence:
    batch: Labels
    order: np.ndarray  # NaN where unknown
    qc: np.ndarray


def _read_order(adata: AnnData, name: str) -> np.ndarray:
    column = read_column(adata, name)
    if column.dtype.kind not in "fiumM" and column.notna().any():
        texts = column.astype(object).map(str, na_action="ignore")
        # Only the year-first form is taken, since 01/02 could be either month.
        if texts.dropna().str.match(r"\d{4}-\d\d-\d\d").all():
            times = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
            if times.notna().sum() == column.notna().sum():
                return (times - times.min()).dt.total_seconds().to_numpy(float)
        if (odd := pd.to_numeric(texts, errors="coerce").isna() & texts.notna()).any():
            raise InputError(
                Fact(
                    Argument("order"),
                    f" column {name!r} holds text, such as {examples(texts[odd].unique()[:3])}.",
                ),
                Cure("Give numbers, or date-times such as 2024-01-31 14:05."),
            )
    return read_numbers(adata, name, "order")[name]


def read_sequence(adata: AnnData, order: str | None, batch: Columns, qc: str | None) -> Sequence:
    each = read_each(adata, batch, "batch")
    batches = crossed(each, adata.n_obs)
    if (lacking := batches.codes < 0).any():
        raise InputError(
            Fact(Argument("batch"), f" ({examples(each)}) is missing for {lacking.sum():,} runs."),
            Cure("Fill it in, or drop them."),
        )
    times = (
        np.full(adata.n_obs, np.nan)
        if order is None
        else _read_order(adata, one_name(adata, order, "order"))
    )
    return Sequence(
        batches, times, np.zeros(adata.n_obs, bool) if qc is None else read_flags(adata, qc, "qc")
    )


def read_values(matrix: Matrix, copies: int) -> np.ndarray:
    """Return the whole matrix, dense. It may be the user's own memory."""
    shape = copies * matrix.shape[0], matrix.shape[1]
    require_memory(
        shape, matrix.dtype.itemsize, "The workspace for drift", "Take the features in parts."
    )
    return dense(matrix.rows(np.arange(matrix.shape[0])))
