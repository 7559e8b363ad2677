import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._adata.arguments.genes import read_flags
from .._adata.arguments.labels import read_numbers
from .._adata.arguments.plain import Columns
from .._adata.arguments.terms import one_name, read_covariates, read_ordered_levels
from .._adata.arguments.values import read_column
from .._adata.roles import Roles, read_roles
from .._adata.specimens import are_cells, read_factor, read_specimens
from .._adata.stored import reading
from .._adata.stored.chosen_controls import candidates_of
from .._blocks import require_memory
from .._core import groups
from .._core.evidence import models, specimens
from .._core.labels import Labels
from .._core.survey import survey
from .._messages import Argument, Cure, Fact, InputError, examples, logger, warn


def compare(
    adata: AnnData,
    factor: str,
    *,
    sample: Columns = None,
    groupby: str | None = None,
    covariates: Columns = None,
    baseline: object = None,
    key: str = "ruviii",
) -> pd.DataFrame:
    """Test each gene against a factor, allowing for the unwanted variation. Use this for p-values.

    It is a moderated t test with a trend of variance on the mean, as limma-trend is. It works on the
    unadjusted values, one row to a specimen, with the known batches and Ŵ as covariates. See :doc:`/testing`.

    Parameters
    ----------
    adata
        Data with a fit. Each gene is tested on its observed values.
    factor
        An `obs` column. Each level is compared with the baseline. A column of numbers gets a slope, unless
        `baseline` is given. Observations that lack it, or one of `covariates`, are left out.
    sample
        `obs` columns that name the independent unit, such as the donor. Technical replicates and cells are
        averaged to it, and one that has several levels of the factor is blocked on. The default is the fit's
        `replicates` where those can be specimens, and otherwise each row. Cells need it.
    groupby
        An `obs` column, such as the cell type, whose groups are tested separately. A specimen with few
        cells in a group counts for less.
    covariates
        `obs` columns or `obsm` keys, besides the fit's own unwanted columns. Numbers enter as numbers.
    baseline
        The level that effects are measured from. The default is the first category, or the first in
        natural order.
    key
        The name of the fit.

    Returns
    -------
    pandas.DataFrame
        The columns ``gene``, ``group`` (with `groupby`), ``contrast``, ``mean``, ``effect``, ``se``, ``t``,
        ``pvalue`` and ``fdr``, with the genes in `var` order inside each group and contrast. ``fdr`` is
        Benjamini and Hochberg's, within those. A gene that is all zero, or whose observed values cannot give
        the effect, has NaN. ``attrs["model"]`` says what the model was.

    Examples
    --------
    >>> adata = ruv.datasets.simulate(n_groups=2, n_replicates=2)
    >>> ruv.tl.fit(adata, controls="control", replicates="sample")
    >>> table = ruv.tl.compare(adata, "group", covariates="batch")
    >>> table.attrs["model"]
    '~ group + batch + 3 factors of Ŵ, on 48 specimens (sample)'
    """
    fit, matrix = reading.read_fit_and_matrix(adata, key)
    roles, tested = (
        read_roles(adata, fit),
        read_factor(adata, one_name(adata, factor, "factor"), baseline),
    )
    cells = are_cells(adata, fit, roles, matrix)
    specimen, named_by = read_specimens(adata, sample, fit, roles, tested, cells)
    kinds = (
        Labels.single(adata.n_obs)
        if groupby is None
        else read_ordered_levels(adata, one_name(adata, groupby, "groupby"), "groupby")
    )
    given = read_covariates(adata, covariates)
    own = _own_terms(adata, roles, {*given, tested.name} - ({tested.name} & {*roles.unwanted}))
    if roles.qc is not None:  # a pool is no specimen
        specimen = np.where(read_flags(adata, roles.qc, "qc", may_be_empty=True), -1, specimen)
    complete = np.all(
        [term >= 0 if term.ndim == 1 else np.isfinite(term).all(1) for term in given.values()],
        axis=0,
    )
    units = groups.combine(np.where(complete, specimen, -1), tested.levels.codes, kinds.codes)
    if not groups.count(units):
        raise InputError(
            Fact(
                "No observation has all of ",
                Argument("factor"),
                ", ",
                Argument("sample"),
                ", ",
                Argument("groupby"),
                " and ",
                Argument("covariates"),
                ".",
            ),
            Cure("Fill them in."),
        )
    if (
        cells
        and tested.numbers is not None
        and groups.count(units) > 20 * groups.count(groups.combine(specimen, kinds.codes))
    ):
        raise InputError(
            Fact(Argument("factor"), f" column {tested.name!r} differs from cell to cell."),
            Cure("Give a property of the specimens, or bin it."),
        )
    first, counts, membership = (
        groups.first_rows(units),
        groups.sizes(units),
        groups.indicator(units),
    )
    given, own = (
        {name: _averaged(term, membership) for name, term in terms.items()}
        for terms in (given, own)
    )

    # Where each batch is one specimen, Ŵ is made of the very differences that measure the test's error.
    batches = [Labels.of(read_column(adata, name)).codes for name in roles.unwanted]
    use_w = not fit.pooled and not any(groups.is_function_of(specimen, codes) for codes in batches)
    plans, problems = {}, {}
    for name, rows in zip(kinds.names, groups.members(kinds.codes[first]), strict=False):
        columns, contrasts = tested.columns(first[rows]) if len(rows) else (np.empty((0, 0)), [])
        terms = ({name: term[rows] for name, term in each.items()} for each in (given, own))
        try:
            plans[name] = (
                rows,
                contrasts,
                models.build(tested.name, columns, specimen[first[rows]], *terms),
            )
        except InputError as error:
            problems[name] = error
    causes = list(problems.values())
    if not plans:
        raise causes[0]
    if problems:
        warn(
            f"The groups {examples(problems, 10)} are left out of the table. In the first: {causes[0]}"
        )

    require_memory(
        (4 * len(first), adata.n_vars),
        8,
        "The table of specimens",
        "Test fewer genes or groups at a time.",
    )
    means, w = survey(matrix, membership).averages, groups.means(fit.w, units)
    controls = candidates_of(adata, fit.params.get("controls"), fit.controls)
    tables, said = [], {}
    for name, (rows, contrasts, model) in plans.items():
        y, n_specimens = means[rows], len(np.unique(specimen[first[rows]]))
        factors = (
            specimens.Factors(w[rows], fit.alpha, fit.mean, controls, controls is fit.controls)
            if use_w
            else None
        )
        if (
            use_w
            and tested.name in roles.replicates
            and tested.name in roles.biology
            and not named_by
        ):
            factors = specimens.relearned(y, np.hstack([model.others, model.factor]), controls)
        weights = np.ones(len(rows))
        if cells or groupby is not None:
            weights = specimens.weights_by_size(
                y, np.hstack([model.others, model.factor]), counts[rows]
            )
        result, k = specimens.compare(y, model.others, model.factor, weights, factors, n_specimens)
        said[name] = model.describe(k, n_specimens, named_by)
        for i, contrast in enumerate(contrasts):
            labels = {
                "gene": np.asarray(adata.var_names),
                **({} if groupby is None else {"group": name}),
                "contrast": contrast,
            }
            tables.append(
                pd.DataFrame(labels | {column: values[i] for column, values in result.items()})
            )
    table = pd.concat(tables, ignore_index=True)
    table.attrs["model"] = "\n".join(
        text if groupby is None else f"{name}: {text}" for name, text in said.items()
    )
    logger.info("The model is %s", table.attrs["model"])
    return table


def _own_terms(adata: AnnData, roles: Roles, taken: set[str]) -> dict[str, np.ndarray]:
    """Read the fit's unwanted columns. A gap in one is a level of its own, or the mean, and costs no specimen."""
    terms = {
        name: groups.renumber(Labels.of(read_column(adata, name)).codes + 1)
        for name in roles.unwanted
    }
    for name in roles.continuous:
        if read_column(adata, name).nunique() > 1:
            values = read_numbers(adata, name, "continuous")[name]
            terms[name] = np.nan_to_num(values - np.nanmean(values))[:, None]
    return {name: term for name, term in terms.items() if name not in taken}


def _averaged(term: np.ndarray, membership: sparse.csr_array) -> np.ndarray:
    sums = (
        (membership.T @ groups.indicator(term)).toarray()
        if term.ndim == 1
        else membership.T @ np.nan_to_num(term)
    )
    return sums / membership.sum(0)[:, None]
