import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.arguments.plain import Columns
from .._adata.arguments.terms import as_columns, one_name, read_covariates, read_ordered_levels
from .._adata.stored import reading
from .._core.evidence.moderated_t import moderated_t
from .._core.evidence.specimens import column_basis
from .._messages import Argument, Cure, Fact, InputError, examples, logger


def differential(
    adata: AnnData,
    factor: str,
    *,
    covariates: Columns = None,
    baseline: object = None,
    key: str = "ruviii",
) -> pd.DataFrame:
    """Test each gene against a two-level factor, before and after adjustment, with a moderated t test.

    This is limma's ``lmFit`` and ``eBayes``, as in the paper's section 5.2. It is a picture of what the
    adjustment did. **For inference use** :func:`ruviii.tl.compare`: p-values from adjusted values are too small,
    and this test takes technical replicates and cells as independent.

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
    levels = read_ordered_levels(adata, one_name(adata, factor, "factor"), "factor", baseline)
    if len(levels.names) != 2:
        raise InputError(
            Fact(
                Argument("factor"),
                f" column {factor!r} has {len(levels.names)} levels "
                f"({examples(levels.names)}), and this test needs two.",
            ),
            Cure("Subset the observations, or use `ruv.tl.compare`."),
        )
    treated, contrast_name = (
        np.where(levels.codes < 0, np.nan, levels.codes),
        " - ".join(levels.names[::-1]),
    )
    others = map(as_columns, read_covariates(adata, covariates).values())
    basis, contrast = _orthonormal_design(
        np.column_stack([np.ones(adata.n_obs), *others]), treated, factor
    )
    before, after = moderated_t(matrix, fit.w, fit.alpha, basis, contrast)
    if (original := reading.read_original(adata, fit, matrix)) is not matrix:
        before = moderated_t(original, fit.w[:, :0], fit.alpha[:0], basis, contrast)[0]
    columns = {
        f"{name}_{when}": side[name]
        for when, side in (("before", before), ("after", after))
        for name in side
    }
    table = pd.DataFrame(columns, index=adata.var_names)
    table.attrs["contrast"] = contrast_name
    logger.info("Effects are %s, from %d observations.", contrast_name, basis.any(1).sum())
    return table


def _orthonormal_design(
    others: np.ndarray, treated: np.ndarray, factor: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return a basis whose last column is what the factor adds, and the contrast that gives its effect."""
    used = np.isfinite(others).all(1) & ~np.isnan(treated)
    others, treated = others[used], treated[used]
    u = column_basis(others)
    added = treated - u @ (u.T @ treated)
    length = float(np.linalg.norm(added))
    if length < 1e-6:
        raise InputError(
            Fact(
                Argument("factor"),
                f" {factor!r} is wholly confounded with the ",
                Argument("covariates"),
                ".",
            ),
            Cure("Leave those out."),
        )
    if len(u) <= u.shape[1] + 1:
        raise InputError(
            Fact(
                f"{len(u)} observations leave no degrees of freedom for ",
                Argument("factor"),
                " and ",
                Argument("covariates"),
                ".",
            ),
            Cure("Use fewer covariates."),
        )
    basis = np.zeros((len(used), u.shape[1] + 1))
    basis[used] = np.column_stack([u, added / length])
    return basis, np.append(np.zeros(u.shape[1]), 1 / length)
