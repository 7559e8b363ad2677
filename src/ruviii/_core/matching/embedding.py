"""Place observations in a few dimensions, so that they can be matched without labels.

The axes are the principal components of the variation inside batches. Most of a batch effect lies
off those, and drops out. The batches are not centred, since they may differ in composition. Known
unwanted quantities are regressed out, and axes that are mostly noise are shrunk.

The values are observations × genes, and the points are observations × axes.
"""

import numpy as np

from ..._blocks import Job, Matrix, dense, sizes
from ..._blocks.sources import LessLowRank, column_squares, in_one_form
from .. import groups, linalg
from ..adjusted.pca import principal_components
from ..inputs.first_pass import FirstPass, make_first_pass
from ..inputs.scale import warn_of_counts

# More than most studies have types, so that the last axis is noise.
N_AXES = 40
# With more genes than this, none were marked as variable,
MOST_GENES = 4000
# and we take as many as is usual.
N_VARIABLE_GENES = 2000
# The axes come from a dense copy of so many rows. That shows any type of one cell in a few hundred.
AXES_ROWS = 6000
# No axis keeps less of its variance than this, so that pure noise still gives distinct points.
LEAST_SIGNAL = 0.01
# k-means turns a last bit into other clusters. These digits seldom differ with the rounding of
# sums, or with the base of the logarithm.
DECIMALS = 3


def _spread(matrix: Matrix, first_pass: FirstPass) -> np.ndarray:
    """Return each gene's sum of squares about its mean: exactly 0 for an empty or constant one."""
    squares = matrix.run_one(Job(column_squares), "Averaging")
    n_observed = matrix.shape[0] - first_pass.n_missing
    about_mean = squares - n_observed * first_pass.mean**2
    return np.where(about_mean > linalg.LEAST_RELATIVE_SD**2 * squares, about_mean, 0)


def _variable_genes(spread: np.ndarray) -> np.ndarray:
    """Return the columns to match on. Constant ones are not among them, and are not counted."""
    n_varying = np.count_nonzero(spread)
    n_wanted = N_VARIABLE_GENES if n_varying > MOST_GENES else max(n_varying, 1)
    return np.sort(np.argsort(-spread, kind="stable")[:n_wanted])


def quick_points(
    matrix: Matrix,
    rows: np.ndarray,
    genes: np.ndarray,
    batch: np.ndarray,
    quantities: list[np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Place some rows on approximate axes. `batch` and `quantities` are those of these rows."""
    values = in_one_form(matrix.select(rows, genes))
    membership = groups.indicator(batch)
    first_pass = make_first_pass(Matrix(values), membership)
    means = np.where(np.isnan(first_pass.averages), first_pass.mean, first_pass.averages)
    variable = _variable_genes(_spread(Matrix(values), first_pass))
    if len(variable) < values.shape[1]:
        values = values[:, variable]
        means = means[:, variable]
    # One order in memory gives one rounding, whether or not genes were cut.
    means = np.ascontiguousarray(means, values.dtype)

    some = groups.sample_rows(len(rows), AXES_ROWS, rng)
    within_batches = dense(values[some])
    for part in sizes.spans(len(some), values.shape[1], sizes.CAST_ENTRIES):
        within_batches[part] -= means[batch[some[part]]]
    if not first_pass.complete:
        within_batches = np.nan_to_num(within_batches)
    n_axes = max(1, min(N_AXES, values.shape[1], len(some) - len(means)))
    variances, axes = linalg.leading_axes(within_batches, n_axes, rng)

    centred = LessLowRank(values, None, membership.astype(values.dtype), means)
    scores = centred.times(axes.astype(values.dtype))
    points = scores + (means @ axes)[batch]
    return _cleaned(points, scores, variances, batch, quantities).astype(np.float32)


def exact_points(
    matrix: Matrix, genes: np.ndarray, batch: np.ndarray, quantities: list[np.ndarray]
) -> np.ndarray:
    """Place all rows on the exact axes."""
    membership = groups.indicator(batch)
    first_pass = make_first_pass(matrix, membership)
    warn_of_counts(first_pass.value_sample)
    offsets = np.nan_to_num(first_pass.averages - first_pass.mean)
    n_varying = np.count_nonzero(_spread(matrix, first_pass)[genes])
    n_axes = max(1, min(N_AXES, int(n_varying), len(batch) - len(offsets)))
    in_batch = membership.astype(np.float32).toarray()
    pcs = principal_components(matrix, in_batch, offsets, genes, n_axes)
    points = pcs.scores + (offsets[:, genes] @ pcs.loadings)[batch]
    return _cleaned(points, pcs.scores, pcs.variance, batch, quantities)


def _cleaned(
    points: np.ndarray,
    scores: np.ndarray,
    variances: np.ndarray,
    batch: np.ndarray,
    quantities: list[np.ndarray],
) -> np.ndarray:
    """Take out the quantities and the noise. `scores` are the points less their batch's mean."""
    if quantities:
        covariates = np.column_stack(quantities)
        n_known = np.maximum((~np.isnan(covariates)).sum(0), 1)
        covariates -= np.nansum(covariates, axis=0) / n_known
        within_batches, _ = groups.observed_deviations(covariates, batch)
        slopes = np.linalg.lstsq(within_batches, scores, rcond=None)[0]
        points -= np.nan_to_num(covariates) @ slopes
    # The last axis stands for the noise in each.
    noise_share = variances[-1] / np.maximum(variances, linalg.TINY)
    points = (points - points.mean(0)) * np.sqrt(np.maximum(1 - noise_share, LEAST_SIGNAL))
    return np.round(points / (points.std() or 1), DECIMALS)
