"""Find the columns of `obs` that go with the batches, and whose effect is removed with them."""

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core import groups
from ..._core.labels import Labels
from ..._messages import Argument, Cure, examples, warn
from ..arguments.values import read_column

# So many rows rule out nearly every column, before a whole one is read.
FIRST_LOOK = 2000
IN_A_FIT = (
    Cure(
        "If it is a condition to keep, such as a treatment or a genotype, give it in ",
        Argument("within"),
        ".",
    ),
    Cure(
        "To cluster its groups together all the same, also give the recipe ",
        Argument("align_conditions", True),
        ".",
    ),
    Cure("If it is technical, name it with the batch columns."),
)
IN_A_MAPPING = (
    Cure("To keep what sets its groups apart, map them all as one batch."),
    Cure("Or fit them together with the reference, and name it as a condition to keep."),
    Cure("If it is technical, name it in ", Argument("batch"), " too."),
)


def _codes_if_constant(column: pd.Series, batch: np.ndarray) -> np.ndarray | None:
    """Return the codes of a column that is constant within each batch, or else None."""
    some_rows = slice(None, None, len(batch) // FIRST_LOOK + 1)
    for rows in (some_rows, slice(None)):
        try:
            codes, _ = pd.factorize(column.iloc[rows])
        except TypeError:  # lists and the like
            return None
        if not groups.is_function_of(codes, batch[rows]):
            return None
    return codes


def _groups_batches(column: pd.Series, batch: np.ndarray, protected: np.ndarray) -> bool:
    """Tell whether a column puts whole batches into a few groups that nothing protects."""
    codes = _codes_if_constant(column, batch)
    if codes is None:
        return False
    both_known = (codes >= 0) & (batch >= 0)
    n_levels = len(np.unique(codes[both_known]))
    n_batches = len(np.unique(batch[both_known]))
    return 1 < n_levels < n_batches and not groups.is_function_of(codes, protected)


def _renames(column: pd.Series, batch: np.ndarray) -> bool:
    """Tell whether a column is a batch column under other names."""
    if column.dtype.kind == "f":
        return False
    codes = _codes_if_constant(column, batch)
    return codes is not None and groups.is_function_of(batch, codes)


def _is_from_prps(name: str, batches: list[str]) -> bool:
    return any(name.endswith((f"_{batch}_set", f"_{batch}_sample")) for batch in batches)


def warn_of_lost_conditions(
    adata: AnnData, batches: list[str], kept: list[str], cures: tuple[Cure, ...] = IN_A_FIT
) -> None:
    """Name the columns that look like a condition which was not named among those `kept`."""
    names = list(adata.obs.columns)
    batch_codes = [Labels.of(read_column(adata, name)).codes for name in batches]
    protected = np.zeros(adata.n_obs, np.int64)
    for name in kept:
        if name in names:
            # A gap is a level here, or labels in one batch would seem to protect every condition.
            protected = groups.combine(protected, Labels.of(read_column(adata, name)).codes + 1)

    suspects = []
    for name in names:
        has_a_role = name in batches or name in kept or _is_from_prps(str(name), batches)
        if has_a_role or names.count(name) > 1:
            continue
        column = read_column(adata, name)
        groups_some = any(_groups_batches(column, batch, protected) for batch in batch_codes)
        if groups_some and not any(_renames(column, batch) for batch in batch_codes):
            suspects.append(name)
    if suspects:
        subject = "Each of " if len(suspects) > 1 else ""
        warn(
            f"{subject}{examples(suspects, 10)} is constant within each batch and groups several "
            "batches, so its effect is removed with them.",
            *cures,
        )
