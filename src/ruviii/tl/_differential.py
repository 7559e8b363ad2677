import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.arguments.labels import categories, read_each, read_numbers
from .._adata.arguments.plain import Columns, as_list
from .._adata.arguments.values import column_names, read_column
from .._adata.stored import reading
from .._core import groups
from .._core.evidence.moderated_t import moderated_t
from .._report import InputError, examples, logger, warn


def differential(
    adata: AnnData, factor: str, *, covariates: Columns = None, baseline: object = None, key: str = "ruviii"
) -> pd.DataFrame:
    """Test each gene against a two-level factor, before and after adjustment, with a moderated t test.

    This is limma's ``lmFit`` and ``eBayes``, as in the paper's section 5.2. The paper's theory doesn't
    cover these p-values: the test on adjusted values ignores that the adjustment was estimated.
    It also takes observations as independent. Technical replicates and cells are not independent
    samples, so for them the p-values only rank genes.

    Parameters
    ----------
    adata
        Data with a fit. Each gene is tested on its observed values.
    factor
        An `obs` column with two levels. Observations with a missing label or covariate are left out.
    covariates
        `obs` columns, or `obsm` keys such as ``"ruviii_W"``. Numbers enter as numbers, the rest as groups.
    baseline
        The level that effects are measured from. The default is the first category, or the first in
        natural order ("day2" before "day10").
    key
        The name of the fit.

    Returns
    -------
    pandas.DataFrame
        In `var` order, with ``effect_``, ``t_``, ``pvalue_`` and ``fdr_`` columns ending in ``before`` and
        ``after``. ``attrs["contrast"]`` says which way the effect runs. A gene whose observed values
        cannot give the effect has NaN.

    Examples
    --------
    >>> adata = ruv.datasets.simulate(n_groups=2, n_replicates=2)
    >>> ruv.tl.fit(adata, controls="control", replicates="sample")
    >>> table = ruv.tl.differential(adata, "group")
    >>> table.attrs["contrast"], table.shape
    ('group_1 - group_0', (1000, 8))
    """
    fit, matrix = reading.read_fit_and_matrix(adata, key)
    treated, contrast_name = _read_factor(adata, factor, baseline)
    others = [_read_covariate(adata, name) for name in as_list(covariates)]
    basis, contrast = _orthonormal_design(np.column_stack([np.ones(adata.n_obs), *others]), treated, factor)
    before, after = moderated_t(matrix, fit.w, fit.alpha, basis, contrast)
    columns = {f"{name}_{when}": side[name] for when, side in (("before", before), ("after", after)) for name in side}
    table = pd.DataFrame(columns, index=adata.var_names)
    table.attrs["contrast"] = contrast_name
    logger.info("Effects are %s, from %d observations.", contrast_name, basis.any(1).sum())
    return table


def _read_factor(adata: AnnData, factor: str, baseline: object) -> tuple[np.ndarray, str]:
    """Return 0 for the baseline, 1 for the other level and NaN for neither, and the contrast's name."""
    each = read_each(adata, factor, "factor")
    if len(each) != 1:
        raise InputError(f"`factor` is {factor!r}. Give one `obs` column, and any others in `covariates`.")
    ((name, labels),) = each.items()
    if len(labels.names) != 2:
        raise InputError(
            f"`factor` column {name!r} has {len(labels.names)} levels ({examples(labels.names)}), and the test "
            "needs two. Subset the observations, or set the other labels to missing."
        )
    first = int(categories(read_column(adata, name))[0][groups.first_rows(labels.codes)].argmin())
    if baseline is not None:
        if str(baseline) not in labels.names:
            raise InputError(f"`baseline` is {baseline!r}. Choose from {examples(labels.names)}.")
        first = labels.names.index(str(baseline))
    return np.where(
        labels.codes < 0, np.nan, labels.codes != first
    ), f"{labels.names[1 - first]} - {labels.names[first]}"


def _read_covariate(adata: AnnData, name: str) -> np.ndarray:
    if name in adata.obsm and name not in adata.obs.columns:
        return np.asarray(adata.obsm[name], float)
    column = read_column(adata, column_names(adata, name, "covariates")[0])
    if column.dtype.kind not in "fiumM":
        codes = read_each(adata, name, "covariates")[name].codes
        return np.where(codes[:, None] < 0, np.nan, groups.indicator(codes).toarray())
    if column.dtype.kind in "iu" and 2 < column.nunique() <= min(10, len(column) // 3):
        warn(
            f"`covariates` column {name!r} holds {column.nunique()} whole numbers, and enters as a straight line. "
            "If they are batches, convert it to a category. If it is a quantity, convert it to float."
        )
    values = read_numbers(adata, name, "covariates")[name]
    return values - np.nanmean(values)


def _orthonormal_design(others: np.ndarray, treated: np.ndarray, factor: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a basis whose last column is what the factor adds, and the contrast that gives its effect."""
    used = np.isfinite(others).all(1) & ~np.isnan(treated)
    others, treated = others[used], treated[used]
    u, s, _ = np.linalg.svd(others / np.maximum(np.linalg.norm(others, axis=0), 1e-300), full_matrices=False)
    u = u[:, s > 1e-9]
    added = treated - u @ (u.T @ treated)
    length = float(np.linalg.norm(added))
    if length < 1e-6:
        raise InputError(f"`factor` {factor!r} is wholly confounded with the `covariates`. Leave those out.")
    if len(u) <= u.shape[1] + 1:
        raise InputError(
            f"{len(u)} observations leave no degrees of freedom for `factor` and `covariates`. Use fewer covariates."
        )
    basis = np.zeros((len(used), u.shape[1] + 1))
    basis[used] = np.column_stack([u, added / length])
    return basis, np.append(np.zeros(u.shape[1]), 1 / length)
