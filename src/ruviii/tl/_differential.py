import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.arguments.plain import Columns
from .._adata.arguments.terms import as_columns, one_name, read_covariates, read_ordered_levels
from .._adata.stored import reading
from .._core.de.moderated_t import moderated_t
from .._core.linalg import column_basis
from .._messages import Argument, Cure, Fact, InputError, examples, logger
from ._blanks import without_blanks

# A factor of zeros and ones that the covariates leave shorter than this is left only by rounding.
SHORTEST_RESIDUAL = 1e-6


def differential(
    adata: AnnData,
    factor: str,
    *,
    covariates: Columns = None,
    baseline: object = None,
    key: str = "ruviii",
) -> pd.DataFrame:
    """Test each gene against a two-level factor, before and after adjustment.

    The test is the moderated t of limma's ``lmFit`` and ``eBayes``, as in the paper's section 5.2.
    It is a picture of what the adjustment did. **For inference use** :func:`ruviii.tl.compare`:
    p-values from adjusted values are too small, and this test takes technical replicates and cells
    as independent.

    Parameters
    ----------
    adata
        Data with a fit. Each gene is tested on its observed values.
    factor
        An `obs` column with two levels. Blank runs, and observations with a missing label or
        covariate, are left out.
    covariates
        `obs` columns, or `obsm` keys such as ``"ruviii_W"``. Numbers enter as numbers, the rest
        as groups.
    baseline
        The level that effects are measured from. The default is the first category, or the first in
        natural order ("day2" before "day10").
    key
        The name of the fit.

    Returns
    -------
    pandas.DataFrame
        In `var` order, with ``effect_``, ``t_``, ``pvalue_`` and ``fdr_`` columns ending in
        ``before`` and ``after``. ``attrs["contrast"]`` says which way the effect runs. A gene whose
        observed values cannot give the effect has NaN.

    Examples
    --------
    >>> adata = ruv.datasets.simulate(n_groups=2, n_replicates=2)
    >>> ruv.tl.fit(adata, controls="control", replicates="sample")
    >>> table = ruv.tl.differential(adata, "group")
    >>> table.attrs["contrast"], table.shape
    ('group_1 - group_0', (1000, 8))
    """
    adata = without_blanks(adata, key)
    fit, matrix = reading.read_fit_and_matrix(adata, key)
    factor_name = one_name(adata, factor, "factor")
    levels = read_ordered_levels(adata, factor_name, "factor", baseline)
    if len(levels.names) != 2:
        raise InputError(
            Fact(
                Argument("factor"),
                f" column {factor!r} has {len(levels.names)} levels "
                f"({examples(levels.names)}), and this test needs two.",
            ),
            Cure("Subset the observations, or use `ruv.tl.compare`."),
        )
    treated = np.where(levels.codes < 0, np.nan, levels.codes)
    covariate_columns = [as_columns(term) for term in read_covariates(adata, covariates).values()]
    intercept = np.ones(adata.n_obs)
    nuisance = np.column_stack([intercept, *covariate_columns])
    basis, contrast = _orthonormal_design(nuisance, treated, factor)

    before, after = moderated_t(matrix, fit.w, fit.alpha, basis, contrast)
    original = reading.read_original(adata, fit, matrix)
    if original is not matrix:
        # A step came before the fit. Test what it started from, with no factors.
        before, _ = moderated_t(original, fit.w[:, :0], fit.alpha[:0], basis, contrast)

    columns = {f"{name}_before": values for name, values in before.items()}
    columns |= {f"{name}_after": values for name, values in after.items()}
    table = pd.DataFrame(columns, index=adata.var_names)
    baseline_level, other_level = levels.names
    table.attrs["contrast"] = f"{other_level} - {baseline_level}"
    n_used = basis.any(axis=1).sum()
    logger.info("Effects are %s, from %d observations.", table.attrs["contrast"], n_used)
    return table


def _orthonormal_design(
    nuisance: np.ndarray, treated: np.ndarray, factor: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return a basis of the design, and the contrast that gives the factor's effect.

    The basis is observations × terms, with zeros in the rows that are left out. Its last column is
    what the factor adds to the intercept and the covariates.
    """
    used = np.isfinite(nuisance).all(axis=1) & ~np.isnan(treated)
    treated = treated[used]
    nuisance_basis = column_basis(nuisance[used])
    residual = treated - nuisance_basis @ (nuisance_basis.T @ treated)
    length = float(np.linalg.norm(residual))
    if length < SHORTEST_RESIDUAL:
        raise InputError(
            Fact(
                Argument("factor"),
                f" {factor!r} is wholly confounded with the ",
                Argument("covariates"),
                ".",
            ),
            Cure("Leave those out."),
        )
    n_terms = nuisance_basis.shape[1] + 1
    if len(treated) <= n_terms:
        raise InputError(
            Fact(
                f"{len(treated)} observations leave no degrees of freedom for ",
                Argument("factor"),
                " and ",
                Argument("covariates"),
                ".",
            ),
            Cure("Use fewer covariates."),
        )
    basis = np.zeros((len(used), n_terms))
    basis[used] = np.column_stack([nuisance_basis, residual / length])
    contrast = np.zeros(n_terms)
    contrast[-1] = 1 / length
    return basis, contrast
