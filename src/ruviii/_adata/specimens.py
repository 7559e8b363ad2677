"""The arguments of `tl.compare` as specimens and a model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from .._blocks import Matrix, dense
from .._core import groups
from .._core.labels import Labels, crossed
from .._messages import Argument, Cure, Fact, InputError, examples
from .arguments.labels import read_each, read_numbers
from .arguments.plain import Columns, as_list
from .arguments.terms import read_ordered_levels
from .arguments.values import read_column
from .roles import Roles
from .stored.pseudo_samples import prps_params
from .stored.reading import StoredFit

FEWEST_CELLS = 100


@dataclass(frozen=True)
class Factor:
    name: str
    levels: Labels  # the baseline first; for a number, its distinct values
    numbers: np.ndarray | None

    def columns(self, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Return a column for each contrast that these rows hold, and its name."""
        if self.numbers is not None:
            return (
                (self.numbers[rows, None], [str(self.name)])
                if np.ptp(self.numbers[rows])
                else (np.empty((len(rows), 0)), [])
            )
        codes, names = self.levels.codes[rows], self.levels.names
        present = np.unique(codes)[1:] if (codes == 0).any() else codes[:0]
        return (codes[:, None] == present) * 1.0, [
            f"{names[code]} - {names[0]}" for code in present
        ]


def read_factor(adata: AnnData, name: str, baseline: object) -> Factor:
    column = read_column(adata, name)
    if baseline is None and column.dtype.kind in "fiumM":
        numbers = read_numbers(adata, name, "factor")[name]
        return Factor(name, Labels.of(pd.Series(numbers)), numbers)
    levels = read_ordered_levels(adata, name, "factor", baseline)
    if len(levels.names) < 2:
        raise InputError(
            Fact(
                Argument("factor"),
                f" column {name!r} has the single level {levels.names[0]!r}, so there is "
                "nothing to compare.",
            )
        )
    return Factor(name, levels, None)


def are_cells(adata: AnnData, fit: StoredFit, roles: Roles, matrix: Matrix) -> bool:
    if fit.pooled or (
        f"prps_{fit.key}" in roles.prps
        and prps_params(adata, f"prps_{fit.key}").get("match_unlabelled")
    ):
        return True
    if adata.n_obs < FEWEST_CELLS or fit.params.get("layer") == f"{fit.key}_log2":
        return False
    return bool(
        (dense(matrix.rows(np.linspace(0, adata.n_obs - 1, 16).astype(int))) == 0).mean() > 0.5
    )


def _can_be_specimens(codes: np.ndarray, factor: Factor) -> bool:
    """Tell real replicates from groups that stood in for them, such as the levels of the factor itself."""
    units = groups.first_rows(groups.combine(codes, factor.levels.codes))
    return len(units) > (2 if factor.numbers is not None else len(factor.levels.names)) and (
        groups.count(groups.combine(codes, factor.levels.codes)) > groups.count(factor.levels.codes)
        or (factor.numbers is not None and groups.count(codes) > 10)
    )


def read_specimens(
    adata: AnnData, sample: Columns, fit: StoredFit, roles: Roles, factor: Factor, cells: bool
) -> tuple[np.ndarray, list[str]]:
    """Return each observation's specimen, and the columns that name it."""
    names = as_list(sample)
    if not names and cells:
        raise InputError(
            "The rows look like cells, which are not independent, and testing them gives "
            "false discoveries.",
            Cure("Give ", Argument("sample"), ", the `obs` column of the donors or specimens."),
            Cure("If each row is one, give a column of their names."),
        )
    if not names and (
        lost := [name for name in fit.params.get("replicates", []) if name not in adata.obs.columns]
    ):
        raise InputError(
            f"The fit's replicates, {examples(lost)}, are gone from `obs`.",
            Cure("Give ", Argument("sample"), "."),
        )
    stand_ins = set(roles.replicates) <= {
        *fit.params.get("biology", []),
        *fit.params.get("within", []),
    }
    each = read_each(
        adata, names or ([] if stand_ins else roles.replicates), "sample", small_groups=True
    )
    codes = crossed(each, adata.n_obs).codes if each else np.full(adata.n_obs, -1)
    # Among cells, one without a label belongs to some specimen. Any other row without one is its own.
    alone = np.arange(adata.n_obs) + groups.count(codes)
    codes = codes if cells else groups.renumber(np.where(codes < 0, alone, codes))
    if each and not names and not _can_be_specimens(codes, factor):
        return np.arange(adata.n_obs), []
    return codes, list(each)
