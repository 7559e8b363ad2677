from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from types import EllipsisType

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.arguments.genes import Genes, read_flags, read_mask_var
from .._adata.arguments.labels import read_each, read_numbers
from .._adata.arguments.plain import Columns, Seed, as_list, read_rng, rereadable, whole_number
from .._adata.designs import read_design
from .._adata.fit.losses import find_losses
from .._adata.roles import Roles, read_condition, read_roles, surviving_design
from .._adata.stored import reading
from .._blocks import Matrix
from .._core import groups
from .._core.labels import Labels, crossed
from .._core.metrics import checks, measures, neighbours
from .._core.metrics.measures import BeforeAfter, Sample
from .._core.ruv3.design import Design
from .._messages import warn
from ._blanks import without_blanks

# Two pairs of replicates, the least that shows any spread.
FEWEST_OBS = 4
# Above this share of the genes, the controls were not chosen to be free of biology.
MOST_GENES = 0.75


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

    A check that fails also gives a warning. Blank runs are left out. Nothing is stored.

    Parameters
    ----------
    adata
        Data with a fit.
    biology, unwanted, continuous
        `obs` columns: biology to keep, and categorical and numeric unwanted variables. Each is
        measured on its own. Any left as None are those that made the fit's pseudo-samples or
        controls.
    replicates
        `obs` columns of replicates, by default the fit's. Replicates that the fit never saw make
        the fairest test.
    qc
        A boolean `obs` column of pooled QCs, by default the recipe's. It adds the median over
        features of their relative SD, and of the D-ratio, their SD over that of the samples. Both
        take the values as log2.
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
        ``kind`` is "unwanted" where the value should fall, "biology" where it should not,
        "integration" where it should be near 1, or "check". The integration measures are for
        batches of 30 or more: "mixing" is low if too little was removed, and "neighbours kept"
        falls if too much was. Mixing is among cells of the same `biology`, and of the same
        `within` of the fit. ``fitted`` marks what the fit was given, which flatters the result.
        A check has only an ``after``, with ``concern`` and a ``note`` in plain words. For a pooled
        fit the checks include "share matched", over all cells, for each batch and each cell type.
        Its ``variable`` reads as "batch: A".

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
    adata = without_blanks(adata, key)
    fit, matrix = reading.read_fit_and_matrix(adata, key)
    roles = read_roles(adata, fit)
    generator = read_rng(rng)
    pca_genes = fit.comparable(read_mask_var(adata, mask_var))
    max_obs = whole_number(max_obs, "max_obs", least=FEWEST_OBS)
    n_comps = whole_number(n_comps, "n_comps")
    variables = _read_variables(adata, roles, biology, unwanted, continuous)
    original = reading.read_original(adata, fit, matrix)
    study = _Study(adata, fit, roles, matrix, original, max_obs, generator)

    sample = study.sample(groups.sample_rows(adata.n_obs, max_obs, generator))
    genes = sample.genes(generator)
    values = sample.values(genes)
    pcs = _principal_scores(sample, pca_genes, n_comps)
    rows = [
        *_variable_rows(variables, roles, sample, values, pcs),
        *_rle_rows(values),
        *_replicate_rows(study, as_list(replicates), genes),
        *_qc_rows(study, qc, genes),
        *_integration_rows(study, variables, sample, pca_genes, pcs),
    ]
    for check in _checks(study, variables, sample, pca_genes):
        rows.append(_Row.of_check(check))
        if check.concern:
            warn(check.note)
    return pd.DataFrame([asdict(row) for row in rows])


@dataclass(frozen=True)
class _Row:
    """One row of the table. The fields are its columns."""

    kind: str
    measure: str
    variable: str
    before: float
    after: float
    fitted: bool
    concern: bool
    note: str

    @classmethod
    def of_measure(
        cls, kind: str, measure: str, variable: str, sides: Iterable[float], fitted: bool = False
    ) -> "_Row":
        before, after = sides
        note = checks.FLATTERS if fitted else ""
        return cls(kind, measure, str(variable), before, after, fitted, concern=False, note=note)

    @classmethod
    def of_check(cls, check: checks.Check) -> "_Row":
        return cls(
            kind="check",
            measure=check.measure,
            variable=check.variable,
            before=np.nan,
            after=check.value,
            fitted=False,
            concern=check.concern,
            note=check.note,
        )


@dataclass(frozen=True)
class _Study:
    """The data with its fit, and how to draw samples of it."""

    adata: AnnData
    fit: reading.StoredFit
    roles: Roles
    matrix: Matrix
    original: Matrix
    max_obs: int
    rng: np.random.Generator

    def sample(self, rows: np.ndarray) -> Sample:
        return Sample.of(self.matrix, self.fit.w, self.fit.alpha, rows, self.original)

    def fitted_replicates(self) -> Design | None:
        return surviving_design(self.adata, self.roles.replicates, None)


@dataclass(frozen=True)
class _Variables:
    """The columns to measure, by name."""

    biology: dict[str, Labels]
    unwanted: dict[str, Labels]
    continuous: dict[str, np.ndarray]


def _read_variables(
    adata: AnnData, roles: Roles, biology: Columns, unwanted: Columns, continuous: Columns
) -> _Variables:
    """Read the columns. An argument that is None takes the fit's, less those named in another."""
    named = [*as_list(biology), *as_list(unwanted), *as_list(continuous)]
    if biology is None:
        biology = [name for name in roles.biology if name not in named]
    if unwanted is None:
        unwanted = [name for name in roles.unwanted if name not in named]
    if continuous is None:
        continuous = [name for name in roles.continuous if name not in named]
    return _Variables(
        biology=read_each(adata, biology, "biology"),
        unwanted=read_each(adata, unwanted, "unwanted"),
        continuous=read_numbers(adata, continuous, "continuous"),
    )


def _principal_scores(sample: Sample, genes: np.ndarray, n_comps: int) -> list[np.ndarray]:
    most_comps = min(len(sample.rows) - 1, int(genes.sum()))
    n_comps = max(1, min(n_comps, most_comps))
    return [side.scores.astype(float) for side in sample.components(genes, n_comps)]


def _variable_rows(
    variables: _Variables,
    roles: Roles,
    sample: Sample,
    values: BeforeAfter[np.ndarray],
    pcs: list[np.ndarray],
) -> Iterator[_Row]:
    unwanted = {name: labels.codes for name, labels in variables.unwanted.items()}
    biology = {name: labels.codes for name, labels in variables.biology.items()}
    by_kind = {"unwanted": unwanted | variables.continuous, "biology": biology}
    for kind, columns in by_kind.items():
        for name, column in columns.items():
            variable = column[sample.rows]
            fitted = name in roles.columns
            in_genes = [measures.variance_explained(side, variable) for side in values]
            yield _Row.of_measure(kind, "variance in genes", name, in_genes, fitted)
            in_pcs = [measures.variance_explained(side, variable) for side in pcs]
            yield _Row.of_measure(kind, "variance in PCs", name, in_pcs, fitted)
            if measures.holds_groups(variable):
                silhouettes = [measures.silhouette(side, variable) for side in pcs]
                yield _Row.of_measure(kind, "silhouette", name, silhouettes, fitted)


def _rle_rows(values: BeforeAfter[np.ndarray]) -> Iterator[_Row]:
    genes = measures.rle_genes(values.before)
    boxes = [measures.rle_boxes(side[:, genes]) for side in values]
    median_sds = [float(np.nanstd(side.median)) for side in boxes]
    yield _Row.of_measure("unwanted", "SD of RLE medians", "", median_sds)
    range_sds = [float(np.nanstd(side.interquartile_range)) for side in boxes]
    yield _Row.of_measure("unwanted", "SD of RLE ranges", "", range_sds)


def _replicate_rows(study: _Study, columns: list[str], genes: np.ndarray) -> Iterator[_Row]:
    design = read_design(study.adata, columns, None) if columns else study.fitted_replicates()
    if design is None:
        return
    columns = columns or study.roles.replicates
    design = design.sample(study.max_obs, study.rng).design
    values = study.sample(design.real).values(genes)
    sds = [measures.replicate_sd(side, design.sets) for side in values]
    fitted = set(columns) <= set(study.roles.columns)
    yield _Row.of_measure("unwanted", "SD between replicates", ", ".join(columns), sds, fitted)


def _qc_rows(study: _Study, column: str | None, genes: np.ndarray) -> Iterator[_Row]:
    if column is None:
        column = study.roles.qc
    if column is None:
        return
    used_by_recipe = column == study.roles.qc
    is_qc = read_flags(study.adata, column, "qc", may_be_empty=used_by_recipe)
    if not is_qc.any():
        return
    # QCs are few, and a plain sample of the runs might miss them.
    rows = groups.sample_evenly(is_qc.astype(int), study.max_obs, least_each=1, rng=study.rng)
    values = study.sample(rows).values(genes)
    precisions = [measures.qc_precision(side, is_qc[rows]) for side in values]

    replicates = study.fitted_replicates()
    used_as_replicates = replicates is not None and bool(is_qc[replicates.real].any())
    fitted = used_by_recipe or used_as_replicates
    rsds = [side.rsd for side in precisions]
    yield _Row.of_measure("unwanted", "RSD of QCs", column, rsds, fitted)
    d_ratios = [side.d_ratio for side in precisions]
    yield _Row.of_measure("unwanted", "D-ratio", column, d_ratios, fitted)


def _integration_rows(
    study: _Study,
    variables: _Variables,
    sample: Sample,
    pca_genes: np.ndarray,
    pcs: list[np.ndarray],
) -> Iterator[_Row]:
    cell_types = crossed(variables.biology, study.adata.n_obs).codes
    for name, labels in variables.unwanted.items():
        batch = labels.codes[sample.rows]
        if not neighbours.measurable(batch):
            continue
        # The fit kept its conditions apart on purpose, so they are not expected to mix.
        within = [column for column in study.roles.within if column != name]
        conditions = read_condition(study.adata, replace(study.roles, within=within))
        alike = groups.combine_with_gaps(cell_types, conditions)[sample.rows]
        mixing = [neighbours.mixing(side, batch, alike) for side in pcs]
        yield _Row.of_measure("integration", "mixing", name, mixing, name in study.roles.columns)
        unadjusted = sample.values(sample.genes(study.rng, pca_genes)).before
        kept = neighbours.neighbours_kept(unadjusted, pcs, batch)
        yield _Row.of_measure("integration", "neighbours kept", name, kept)


def _axis_checks(
    study: _Study, variables: _Variables, sample: Sample, pca_genes: np.ndarray
) -> Iterator[checks.Check]:
    values = sample.values(sample.genes(study.rng, pca_genes))
    no_quantities = np.empty((study.adata.n_obs, 0))
    quantities = np.column_stack([no_quantities, *variables.continuous.values()])[sample.rows]
    for name, labels in variables.unwanted.items():
        batch = labels.codes[sample.rows]
        if neighbours.measurable(batch):
            yield checks.main_axis_erased(name, batch, values, quantities, study.rng)


def _checks(
    study: _Study, variables: _Variables, sample: Sample, pca_genes: np.ndarray
) -> Iterator[checks.Check]:
    fit = study.fit
    design = surviving_design(study.adata, study.roles.replicates, study.roles.prps)
    # Pooling averages away the noise that the first two conditions are about.
    # Nor are they about the factors of named variables, which no controls measured.
    # Nor about the shifts of mapped batches of samples.
    measured_w = fit.w[:, fit.n_named : None if fit.pooled else fit.origin.k]
    k = measured_w.shape[1]
    if "plan" in fit.entry:  # its pseudo-samples only show the batches' means
        design = surviving_design(study.adata, study.roles.replicates, None)
    if k and not fit.pooled:
        yield checks.enough_controls(k, fit.n_controls)
        # A subset with fewer replicates than factors says nothing about the fit's.
        if design is not None and design.freedom >= k:
            yield checks.replicates_span_w(measured_w, design)
    yield from find_losses(study.adata, fit, study.matrix)
    if k and fit.pooled:
        yield from _axis_checks(study, variables, sample, pca_genes)

    # The recipes for samples level the batches, whether or not replicates link them.
    batches_were_levelled = fit.is_mass_spec or "plan" in fit.entry
    # Mapped batches were moved onto the states, and belong to no set.
    has_mapped_batches = "mapped" in fit.entry
    if design is not None and not (batches_were_levelled or has_mapped_batches):
        condition = read_condition(study.adata, study.roles)
        for name, levels in variables.unwanted.items():
            yield checks.levels_are_linked(name, levels.codes, levels.names, design, condition)

    adjusted_controls = sample.values(sample.genes(study.rng, fit.controls)).after
    most_genes_are_controls = bool(fit.controls.mean() > MOST_GENES)
    # Each cell type of a new batch gets its own shift, so a mapping's factors follow the types.
    has_mapped_cells = fit.pooled and (has_mapped_batches or "applied" in fit.params)
    for name, labels in variables.biology.items():
        codes = labels.codes[sample.rows]
        # Specimens differ in every gene, controls too. Only a group that they share can leak.
        names_specimens = name in study.roles.replicates and name not in study.fit.params.get(
            "biology", []
        )
        if names_specimens:
            continue
        if fit.controls.any() and k:
            yield checks.biology_in_controls(
                name, codes, adjusted_controls, most_genes_are_controls
            )
        if fit.k and not has_mapped_cells:
            yield checks.biology_in_factors(name, codes, sample.w)

    matched = reading.read_matched(study.adata, fit)
    if matched is not None:
        for name, labels in (variables.unwanted | variables.biology).items():
            yield from checks.shares_matched(name, labels, matched)
