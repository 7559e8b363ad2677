"""The run order, batches, QCs, blanks and specimens of a mass spectrometry study."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._blocks import Matrix, dense, require_memory
from ..._core import groups
from ..._core.labels import Labels, crossed
from ..._messages import Argument, Cure, Fact, InputError, examples
from .genes import read_flags
from .labels import read_each, read_numbers
from .plain import Columns
from .terms import one_name
from .values import read_column


@dataclass(frozen=True)
class Sequence:
    batch: Labels  # only a blank may lack one
    order: np.ndarray  # NaN where unknown
    qc: np.ndarray
    blank: np.ndarray


def read_order(adata: AnnData, name: str) -> np.ndarray:
    column = read_column(adata, name)
    if column.dtype.kind in "fiumM" or column.isna().all():
        return read_numbers(adata, name, "order")[name]

    texts = column.astype(object).map(str, na_action="ignore")
    # Only the year-first form is taken, since 01/02 could be either month.
    if texts.dropna().str.match(r"\d{4}-\d\d-\d\d").all():
        times = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        if times.notna().sum() == column.notna().sum():
            return (times - times.min()).dt.total_seconds().to_numpy(float)
    unreadable = pd.to_numeric(texts, errors="coerce").isna() & texts.notna()
    if unreadable.any():
        shown = examples(texts[unreadable].unique()[:3])
        raise InputError(
            Fact(Argument("order"), f" column {name!r} holds text, such as {shown}."),
            Cure("Give numbers, or date-times such as 2024-01-31 14:05."),
        )
    return read_numbers(adata, name, "order")[name]


def read_sequence(
    adata: AnnData, order: str | None, batch: Columns, qc: str | None, blank: str | None = None
) -> Sequence:
    is_blank = np.zeros(adata.n_obs, bool)
    if blank is not None:
        is_blank = read_flags(adata, blank, "blank", may_be_empty=True)
        if is_blank.all():
            raise InputError(
                Fact(Argument("blank"), f" column {blank!r} marks every run."),
                Cure("Mark only the runs that hold no sample."),
            )
    columns = read_each(adata, batch, "batch")
    batches = crossed(columns, adata.n_obs)
    n_lacking = np.count_nonzero((batches.codes < 0) & ~is_blank)
    if n_lacking:
        raise InputError(
            Fact(Argument("batch"), f" ({examples(columns)}) is missing for {n_lacking:,} runs."),
            Cure("Fill it in, or drop them."),
        )
    if order is None:
        times = np.full(adata.n_obs, np.nan)
    else:
        times = read_order(adata, one_name(adata, order, "order"))
    is_qc = np.zeros(adata.n_obs, bool) if qc is None else read_flags(adata, qc, "qc")
    return Sequence(batches, times, is_qc & ~is_blank, is_blank)


def read_biology(adata: AnnData, biology: Columns, sequence: Sequence) -> dict[str, np.ndarray]:
    """Return each column's codes, with -1 for the runs that are not samples."""
    is_sample = ~sequence.qc & ~sequence.blank
    return {
        name: groups.renumber(np.where(is_sample, labels.codes, -1))
        for name, labels in read_each(adata, biology, "biology").items()
    }


def read_specimens(adata: AnnData, replicates: Columns, sequence: Sequence) -> Labels:
    """Return a specimen for every run. The QCs are one. A blank or an unlabelled run is its own."""
    columns = read_each(adata, replicates, "replicates", small_groups=True)
    given = crossed(columns, adata.n_obs) if columns else Labels(np.full(adata.n_obs, -1), [])
    alone = len(given.names) + np.arange(adata.n_obs)
    samples = np.where((given.codes < 0) | sequence.blank, alone, given.codes)
    codes = groups.renumber(np.where(sequence.qc, 0, samples + 1))

    names = []
    for number, row in enumerate(groups.first_rows(codes), 1):
        if sequence.blank[row]:
            label = "blank"
        elif sequence.qc[row]:
            label = "QC"
        elif given.codes[row] >= 0:
            label = given.names[given.codes[row]]
        else:
            label = "run"
        names.append(f"{label} #{number}")
    return Labels(codes, names)


def read_values(matrix: Matrix, copies: int) -> np.ndarray:
    """Return the whole matrix, dense, if there is room for so many copies. It may be the user's."""
    n_runs, n_features = matrix.shape
    require_memory(
        (copies * n_runs, n_features),
        matrix.dtype.itemsize,
        "The workspace for drift",
        "Take the features in parts.",
    )
    return dense(matrix.rows(np.arange(n_runs)))
