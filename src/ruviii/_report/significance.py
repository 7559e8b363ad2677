"""Put each variable of an assessment to the rotation test, on the right values and specimens.

Biology that the fit was given is tested on the unadjusted values, because a fit keeps whatever its
groups differ in, noise included. Other biology is tested on the adjusted values, and what is
unwanted on both.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import get
from .._core.metrics.rotation_test import ROUNDING, SIGNIFICANCE, Evidence, rotation_test
from .gene_list import GeneList
from .study import MOST_OBS, AssessedFit

# The test takes the eigenvalues of a matrix with this many rows, in a fraction of a second.
MOST_ROWS = 1000
# With that many rows, 80 MB.
MOST_FEATURES = 10_000


def chance_shares(study: AssessedFit) -> dict[str, float]:
    """Return the share of variance that each variable would explain if it had no effect."""
    total_freedom = max(min(study.adata.n_obs, MOST_OBS) - 1, 1)
    shares = {}
    for row in study.rows("variance in genes"):
        if row.variable in study.groupings():
            freedom = study.column(row.variable).nunique() - 1
        else:  # a straight line
            freedom = 1
        shares[row.variable] = freedom / total_freedom
    return shares


def weigh_variables(
    study: AssessedFit, gene_list: GeneList | None = None
) -> dict[tuple[str, str], Evidence]:
    """Test each variable of the assessment. The keys are its kind and its name."""
    variables = study.rows("variance in genes")
    if not variables:
        return {}
    rng = np.random.default_rng(0)
    rows = _some(study.adata.n_obs, MOST_ROWS, rng)
    features = _some(study.adata.n_vars, MOST_FEATURES, rng)
    adjusted, unadjusted = _values(study, rows, features)
    kinds = {one.variable: one.kind for one in variables}
    for name in study.setting.roles.biology:  # the fit kept these, whether or not they are judged
        kinds.setdefault(name, "biology")

    found = {}
    for one in variables:
        # Two unwanted variables may stand for each other, and neither excuses what is left.
        others = [
            name
            for name, kind in kinds.items()
            if name != one.variable and "biology" in {one.kind, kind}
        ]
        sample = []
        if gene_list is not None and gene_list.factor == one.variable:
            sample = [name for name in gene_list.sample if name != one.variable]
        test = _test_of(study, one, others, sample, rows, rng)

        was_protected = one.kind == "biology" and one.fitted
        evidence = test(unadjusted if was_protected else adjusted)
        if one.kind == "unwanted":
            before = test(unadjusted)
            # Where it cannot be tested, the p-value is NaN, and its share is taken at its word.
            evidence = replace(evidence, was_there=not before.pvalue > SIGNIFICANCE)
        found[one.kind, one.variable] = evidence
    return found


def _test_of(
    study: AssessedFit,
    row: Any,
    others: list[str],
    sample: list[str],
    rows: np.ndarray,
    rng: np.random.Generator,
) -> Callable[[np.ndarray], Evidence]:
    """Return the test of an assessment's variable, on values of the observations in `rows`."""
    designs = {name: _design(study, name, rows) for name in others}
    if sample:  # a specimen that has several conditions is compared with itself
        designs[", ".join(sample)] = _indicators(_codes(study, sample, rows))
    known = study.column(row.variable).iloc[rows].notna().to_numpy()
    units, specimens = _specimens(study, row.variable, row.kind, sample, rows[known])

    def of_specimens(values: np.ndarray) -> np.ndarray:
        return _means(values[known], specimens)

    tested = of_specimens(_design(study, row.variable, rows))
    allowed_for = {name: of_specimens(design) for name, design in designs.items()}

    def test(values: np.ndarray) -> Evidence:
        return replace(rotation_test(of_specimens(values), tested, allowed_for, rng), units=units)

    return test


def _some(count: int, most: int, rng: np.random.Generator) -> np.ndarray:
    return np.sort(rng.permutation(count)[:most])


def _values(
    study: AssessedFit, rows: np.ndarray, features: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the adjusted and the unadjusted values, centred, with 0 where missing."""
    adata = study.adata
    if len(rows) < adata.n_obs:
        if adata.isbacked and adata.is_view:  # anndata cannot take a view of a view of a file
            adata = adata.to_memory()
        adata = adata[rows]
    wanted = np.isin(np.arange(adata.n_vars), features)
    adjusted = _centred(get.adjusted(adata, genes=wanted, key=study.key))
    if not study.is_mass_spec:
        return adjusted, _centred(get.adjusted(adata, genes=wanted, k=0, key=study.key))
    # That recipe's curves knew the biology too, so go back to the logs. The loading would hide it.
    logs = _centred(np.asarray(adata.layers[study.params["before"]])[:, features])
    return adjusted, logs - logs.mean(axis=1, keepdims=True)


def _centred(values: np.ndarray) -> np.ndarray:
    values = np.asarray(values, dtype=float)
    observed = ~np.isnan(values)
    means = np.nansum(values, axis=0) / np.maximum(observed.sum(axis=0), 1)
    return np.where(observed, values - means, 0)


def _design(study: AssessedFit, name: str, rows: np.ndarray) -> np.ndarray:
    """Return a column for each group, or a single one for a quantity."""
    column = study.column(name).iloc[rows]
    if name in {*study.groupings(), *study.setting.roles.biology}:
        return _indicators(pd.factorize(column)[0])
    numbers = pd.to_numeric(column).where(column.notna()).to_numpy(float, na_value=np.nan)
    centred = _centred(numbers[:, None])
    return centred / max(np.abs(centred).max(), ROUNDING)


def _indicators(codes: np.ndarray) -> np.ndarray:
    return (codes[:, None] == np.unique(codes[codes >= 0])).astype(float)


def _specimens(
    study: AssessedFit, name: str, kind: str, sample: list[str], rows: np.ndarray
) -> tuple[tuple[str, ...], np.ndarray]:
    """Name and code the units that a label was given to: specimens, whole batches, or rows.

    Replicates of a specimen, or the cells of a donor, would agree under any labels.
    """
    labels = _codes(study, [name], rows)
    n_levels = len(np.unique(labels))
    candidates: dict[tuple[str, ...], np.ndarray] = {(): np.arange(len(rows))}
    for columns in (study.params.get("replicates", []), sample):
        if columns and name not in columns and all(map(study.has_column, columns)):
            sets = _codes(study, columns, rows)
            if len(np.unique(sets)) > n_levels:  # or else the sets are these very groups
                candidates[tuple(columns)] = sets
    if kind == "biology":
        for batch in study.groupings("unwanted"):
            candidates[(batch,)] = _codes(study, [batch], rows)
    nested = [units for units, codes in candidates.items() if _has_one_label_each(codes, labels)]
    coarsest = min(nested, key=lambda units: len(np.unique(candidates[units])))
    return coarsest, candidates[coarsest]


def _codes(study: AssessedFit, names: list[str], rows: np.ndarray) -> np.ndarray:
    """Code the combinations of some columns. A row that lacks a label stands alone."""
    each = np.column_stack([pd.factorize(study.column(name).iloc[rows])[0] for name in names])
    codes = np.unique(each, axis=0, return_inverse=True)[1].ravel()
    alone = len(rows) + np.arange(len(rows))
    return np.where((each < 0).any(axis=1), alone, codes)


def _has_one_label_each(units: np.ndarray, labels: np.ndarray) -> bool:
    return bool((pd.Series(labels).groupby(units).nunique() == 1).all())


def _means(values: np.ndarray, units: np.ndarray) -> np.ndarray:
    if len(np.unique(units)) == len(units):
        return values
    return pd.DataFrame(values).groupby(units).mean().to_numpy()
