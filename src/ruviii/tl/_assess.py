from collections.abc import Callable, Iterable, Iterator
from functools import partial
from types import EllipsisType
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.arguments.genes import Genes, read_flags, read_mask_var
from .._adata.arguments.labels import read_each, read_numbers
from .._adata.arguments.plain import Columns, Seed, as_list, read_rng, rereadable, whole_number
from .._adata.designs import read_design
from .._adata.roles import read_condition, read_roles, surviving_design
from .._adata.stored import reading
from .._core import groups
from .._core.design import Design
from .._core.evidence import checks, measures, neighbours
from .._core.labels import Labels, crossed
from .._messages import warn

COLUMNS = ["kind", "measure", "variable", "before", "after", "fitted", "concern", "note"]


@rereadable
def assess(
    adata: AnnData,
    *,
    biology: Columns = None,
    unwanted: Columns = None,
    continuous: Columns = None,
    replicates: Columns = None,
    qc: str | None = None,
    n_comps: int = 10,
    mask_var: Genes | EllipsisType | None = ...,
    max_obs: int = 2000,
    rng: Seed = 0,
    key: str = "ruviii",
) -> pd.DataFrame:
    """Measure what an adjustment removed and what it kept, and check the paper's conditions.

    A check that fails also gives a warning. Nothing is stored.

    Parameters
    ----------
    adata
        Data with a fit.
    biology, unwanted, continuous
        `obs` columns: biology to keep, and categorical and numeric unwanted variables. Each is measured
        on its own. Any left as None are those that made the fit's pseudo-samples or controls.
    replicates
        `obs` columns of replicates, by default the fit's. Replicates that the fit never saw make
        the fairest test.
    qc
        A boolean `obs` column of pooled QCs, by default the recipe's. It adds the median over features of their
        relative SD, and of the D-ratio, their SD over that of the samples. Both take the values as log2.
    n_comps, mask_var
        The number of leading PCs, and their genes as in :func:`ruviii.tl.pca`.
    max_obs, rng
        Larger data is measured on this many observations, and on at most 20 million values,
        drawn with this seed.
    key
        The name of the fit.

    Returns
    -------
    pandas.DataFrame
        One row for each ``measure`` and ``variable``, with its value ``before`` and ``after``.
        ``kind`` is "unwanted" where the value should fall, "biology" where it should not, "integration"
        where it should be near 1, or "check". The integration measures are for batches of 30 or more: "mixing"
        is low if too little was removed, and "neighbours kept" falls if too much was.
        ``fitted`` marks what the fit was given, which flatters the result. A check has only an
        ``after``, with ``concern`` and a ``note`` in plain words.

    Examples
    --------
    >>> adata = ruv.datasets.simulate()
    >>> ruv.tl.fit(adata, controls="control", replicates="sample")
    >>> table = ruv.tl.assess(adata, biology="group", unwanted="batch")
    >>> table.query("measure == 'variance in genes'")[["variable", "before", "after"]].round(1)
      variable  before  after
    0    batch     0.3    0.0
    3    group     0.1    0.4
    """
    fit, matrix = reading.read_fit_and_matrix(adata, key)
    roles, generator, mask = (
        read_roles(adata, fit),
        read_rng(rng),
        fit.comparable(read_mask_var(adata, mask_var)),
    )
    max_obs, n_comps = whole_number(max_obs, "max_obs", least=4), whole_number(n_comps, "n_comps")
    replicates = as_list(replicates)
    given = [*as_list(biology), *as_list(unwanted), *as_list(continuous)]

    def chosen(columns: Columns, default: list[str]) -> Columns:
        return [name for name in default if name not in given] if columns is None else columns

    kept = read_each(adata, chosen(biology, roles.biology), "biology")
    factors = read_each(adata, chosen(unwanted, roles.unwanted), "unwanted")
    quantities = read_numbers(adata, chosen(continuous, roles.continuous), "continuous")
    used = surviving_design(adata, roles.replicates, None)
    pairs = read_design(adata, replicates, None) if replicates else used

    draw = partial(
        measures.Sample.of,
        matrix,
        fit.w,
        fit.alpha,
        original=reading.read_original(adata, fit, matrix),
    )
    sample = draw(groups.sample_rows(adata.n_obs, max_obs, generator))
    genes = sample.genes(generator)
    values = sample.values(genes)
    n_comps = max(1, min(n_comps, len(sample.rows) - 1, int(mask.sum())))
    pcs = [side.scores.astype(float) for side in sample.components(mask, n_comps)]

    rows = []
    for kind, variables in (
        ("unwanted", {**_codes(factors), **quantities}),
        ("biology", _codes(kept)),
    ):
        for name, variable in variables.items():
            for measure, sides in _variable_measures(variable[sample.rows], values, pcs):
                rows.append(_row(kind, measure, name, sides, name in roles.columns))
    rows += [
        _row("unwanted", measure, "", sides, False) for measure, sides in _rle_measures(values)
    ]
    if pairs is not None:
        pairs, names = pairs.sample(max_obs, generator)[0], as_list(replicates or roles.replicates)
        sides = [measures.replicate_sd(side, pairs.sets) for side in draw(pairs.real).values(genes)]
        rows.append(
            _row(
                "unwanted",
                "SD between replicates",
                ", ".join(names),
                sides,
                set(names) <= {*roles.columns},
            )
        )

    qc = roles.qc if qc is None else qc
    if qc is not None and (flags := read_flags(adata, qc, "qc", may_be_empty=qc == roles.qc)).any():
        some = draw(groups.sample_evenly(flags * 1, max_obs, 1, generator))
        both = [measures.qc_measures(side, flags[some.rows]) for side in some.values(genes)]
        # QCs are fitted if the recipe had them, or if they are a set of replicates.
        fitted = qc == roles.qc or (used is not None and bool(flags[used.real].any()))
        rows += [
            _row("unwanted", name, qc, sides, fitted)
            for name, *sides in zip(("RSD of QCs", "D-ratio"), *both, strict=True)
        ]
    kinds = crossed(kept, adata.n_obs).codes[sample.rows]
    for name, levels in factors.items():
        if neighbours.measurable(batch := levels.codes[sample.rows]):
            marked = sample.values(sample.genes(generator, mask))[0]
            mixed = [neighbours.mixing(side, batch, kinds) for side in pcs]
            rows.append(_row("integration", "mixing", name, mixed, name in roles.columns))
            rows.append(
                _row(
                    "integration",
                    "neighbours kept",
                    name,
                    neighbours.kept(marked, pcs, batch),
                    False,
                )
            )

    condition = read_condition(adata, roles)
    design = surviving_design(adata, roles.replicates, roles.prps)
    for check in _checks(fit, design, sample, kept, factors, condition, generator):
        rows.append(
            [
                "check",
                check.measure,
                check.variable,
                np.nan,
                check.value,
                False,
                check.concern,
                check.words,
            ]
        )
        if check.concern:
            warn(check.words)
    return pd.DataFrame(rows, columns=COLUMNS)


def _codes(each: dict[str, Labels]) -> dict[str, np.ndarray]:
    return {name: labels.codes for name, labels in each.items()}


def _row(kind: str, measure: str, variable: str, sides: Iterable[float], fitted: bool) -> list[Any]:
    return [kind, measure, str(variable), *sides, fitted, False, checks.FLATTERS if fitted else ""]


def _variable_measures(
    variable: np.ndarray, values: Iterable[np.ndarray], pcs: Iterable[np.ndarray]
) -> Iterator[tuple[str, list[float]]]:
    def both(
        measure: Callable[[np.ndarray, np.ndarray], float], sides: Iterable[np.ndarray]
    ) -> list[float]:
        return [measure(side, variable) for side in sides]

    yield "variance in genes", both(measures.variance_explained, values)
    yield "variance in PCs", both(measures.variance_explained, pcs)
    if variable.dtype.kind == "i":
        yield "silhouette", both(measures.silhouette, pcs)


def _rle_measures(values: tuple[np.ndarray, np.ndarray]) -> Iterator[tuple[str, list[float]]]:
    genes = measures.rle_genes(values[0])
    quantiles = [measures.rle_quantiles(side[:, genes]) for side in values]
    yield "SD of RLE medians", [float(np.nanstd(q[:, 2])) for q in quantiles]
    yield "SD of RLE ranges", [float(np.nanstd(q[:, 3] - q[:, 1])) for q in quantiles]


def _checks(
    fit: reading.StoredFit,
    design: Design | None,
    sample: measures.Sample,
    kept: dict[str, Labels],
    factors: dict[str, Labels],
    condition: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[checks.Check]:
    if (
        fit.k and not fit.pooled
    ):  # pooling averages away the noise that these two conditions are about
        yield checks.enough_controls(fit.k, fit.n_controls)
    if design is not None:
        if (
            design.freedom >= fit.k > 0 and not fit.pooled
        ):  # a subset with fewer replicates says nothing about the fit's
            yield checks.replicates_span_w(fit.w, design)
        # Removing drift levels the batches, whether or not replicates link them.
        for name, levels in () if "before" in fit.params else factors.items():
            yield checks.linked(name, levels.codes, levels.names, design, condition)
    controls = sample.values(sample.genes(rng, fit.controls))[1]
    for name, labels in kept.items():
        if fit.controls.any():
            yield checks.controls_follow(
                name, labels.codes[sample.rows], controls, fit.controls.mean() > 0.75
            )
        if fit.k:
            yield checks.factors_follow(name, labels.codes[sample.rows], sample.w)
