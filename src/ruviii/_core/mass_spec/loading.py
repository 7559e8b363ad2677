"""Each run's loading: the amount by which all its features are up or down together.

A run's loading is a robust, precision-weighted mean of its features' distances from their own
centres. Comparing each feature with itself, and leaving out the features near the detection limit,
keeps gaps from biasing it.

Where many features respond in one direction, any average over a single run leans their way. But
over all runs the responders stand well apart from the rest. So along each contrast of the known
groups, and each leading component of the samples, the loading is moved until the commonest
response of a feature is zero.

Values are runs × features, with the drift removed. A loading has one number for each run.
"""

import numpy as np
from scipy import special

from .. import groups, linalg
from .outliers import MAD_TO_SD
from .screening import median_levels

# With this many QCs, their loadings are better measured against each other.
FEWEST_QCS = 3
# With fewer features the loading is noisy, and they may well all respond together.
FEWEST_FEATURES = 50
# Fewer standards than this cannot outvote one that is off.
FEWEST_STANDARDS = 3
# Features are left out in proportion to the gaps, from the least observed, up to this share.
MOST_LEFT_OUT = 0.75
# Tukey's biweight ignores what lies beyond this many robust standard deviations.
BIWEIGHT_REACH = 3.0
# Responders widen that deviation, so the commonest response is sought with a shorter reach.
# Its error is about half as large again where nothing responds, and far smaller where a third do.
MODE_REACH = 1.5
# Of reweighting. The estimates start from medians, and settle within a few,
ROUNDS = 8
# but a short reach takes short steps.
MODE_ROUNDS = 20
# Groups that nobody named show in the first few components, if they are large enough to matter.
N_COMPONENTS = 3
# Loading that was left in is reported if chance explains it this rarely,
RARE = 0.001
# and the groups differ by this much in log2, which is 7%.
NOTICEABLE = 0.1


def measure_loading(y: np.ndarray, biology: np.ndarray, is_sample: np.ndarray) -> np.ndarray:
    """Return each run's loading. `biology` holds the codes of the known groups, or -1."""
    y = y[:, clear_of_the_limit(y)]
    loading, deviations, spread = _robust_means(y, is_sample)
    if y.shape[1] >= FEWEST_FEATURES * (1 - MOST_LEFT_OUT):
        residuals = (deviations - loading[:, None])[is_sample]
        loading[is_sample] += _lean(residuals, spread, biology[is_sample])
    qc = ~is_sample
    if qc.sum() >= FEWEST_QCS:  # they may be of another material, and far from the centres
        among_qcs, _, _ = _robust_means(y[qc], np.ones(qc.sum(), bool))
        loading[qc] = among_qcs + np.mean(loading[qc] - among_qcs)
    return loading - loading.mean()


def against_centres(y: np.ndarray, centres: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Return the loading of new runs, from a reference's features and their spreads."""
    return np.nan_to_num(_biweight_means((y - centres).T, spread, BIWEIGHT_REACH, ROUNDS))


def _robust_means(y: np.ndarray, typical: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the runs' means, the deviations behind them, and the spreads in the `typical` runs."""
    start = np.nan_to_num(median_levels(y, groups.observed_medians(y)))[:, None]
    deviations = y - groups.observed_medians(y - start)
    spread = _spreads(deviations[typical], start[typical])
    means = _biweight_means(deviations.T, spread, BIWEIGHT_REACH, ROUNDS)
    return np.nan_to_num(means), deviations, spread


def clear_of_the_limit(y: np.ndarray) -> np.ndarray:
    """Return the features that even the weak runs measure: the best observed, then the highest."""
    missing = np.isnan(y)
    # For each feature that a weak run lost, about one more got through only by luck.
    share_near_limit = min(2 * np.quantile(missing.mean(1), 0.9), MOST_LEFT_OUT)
    n_kept = max(round(y.shape[1] * (1 - share_near_limit)), FEWEST_STANDARDS)
    return np.lexsort((-groups.observed_medians(y), missing.sum(0)))[:n_kept]


def _median_deviations(values: np.ndarray) -> np.ndarray:
    return groups.observed_medians(np.abs(values - groups.observed_medians(values)))


def _spreads(values: np.ndarray, loading: np.ndarray) -> np.ndarray:
    """Return each feature's spread about the loading, with a floor so no few get all the weight."""
    spread = _median_deviations(values - loading)
    # Where most values tie, as filled gaps do, the feature doesn't follow the loading.
    usable = _median_deviations(values) > 0
    # Of a few standards, the best may be the median in most runs, and seem to have no spread.
    measured = usable & (spread > linalg.NEGLIGIBLE_LENGTH)
    if not measured.any():
        return np.ones(len(spread))
    return np.where(usable, np.maximum(spread, np.quantile(spread[measured], 0.25)), np.inf)


def _biweight_means(
    values: np.ndarray, spread: np.ndarray, reach: float, rounds: int
) -> np.ndarray:
    """Return a robust mean of each column. The rows are features, with these spreads."""
    usable = np.isfinite(spread)
    values = values[usable]
    spread = spread[usable, None]
    means = groups.observed_medians(values)
    for _ in range(rounds):
        gaps = values - means
        distances = np.abs(gaps) / spread
        limit = reach * MAD_TO_SD * groups.observed_medians(distances) + 1e-12
        weights = (np.fmax(1 - (distances / limit) ** 2, 0) / spread) ** 2
        means = means + np.nansum(weights * gaps, axis=0) / np.maximum(weights.sum(0), linalg.TINY)
    return means


def _lean(residuals: np.ndarray, spread: np.ndarray, biology: np.ndarray) -> np.ndarray:
    """Return what the responding features have taken from each sample's loading."""
    centred, _ = groups.observed_deviations(residuals, np.zeros(len(residuals), int))
    directions = _directions(centred / spread, biology)
    responses = directions.T @ centred
    return directions @ _biweight_means(responses.T, spread, MODE_REACH, MODE_ROUNDS)


def _directions(standardised: np.ndarray, biology: np.ndarray) -> np.ndarray:
    """Return samples × directions, orthonormal: the groups' contrasts, then leading components."""
    codes = groups.renumber(biology + 1)
    ones = np.ones((len(codes), 1))
    design = np.hstack([ones, groups.indicator(codes).toarray()[:, 1:]])
    contrasts = np.linalg.qr(design).Q[:, 1:]
    within = groups.deviations(standardised, codes)
    variances, loadings = linalg.top_eigenpairs(
        within.T @ within, min(N_COMPONENTS, within.shape[1])
    )
    real = variances > 1e-8 * max(variances[0], 1)
    components = within @ loadings[:, real] / np.sqrt(variances[real])
    return np.hstack([contrasts, components])


def gap_between_groups(
    y: np.ndarray, loading: np.ndarray, biology: np.ndarray, specimen: np.ndarray
) -> float:
    """Return the median feature's gap between the most and the least loaded group.

    It is 0 if it is slight, or if the groups' loadings differ only by chance.
    """
    units = groups.combine(specimen, biology)
    codes = groups.renumber(biology[groups.first_rows(units)])
    n_groups = groups.count(codes)
    freedom = len(codes) - n_groups
    if n_groups < 2 or freedom < 1:
        return 0.0
    values = groups.means(loading[:, None], units)
    within = (groups.deviations(values, codes) ** 2).sum()
    between = ((values - values.mean()) ** 2).sum() - within
    f = between / (n_groups - 1) / max(within / freedom, linalg.TINY)
    if not special.fdtrc(n_groups - 1, freedom, f) < RARE:
        return 0.0
    # In a small panel a few responders move the loading, but not the median feature.
    group = groups.renumber(biology)
    of_groups = groups.means(loading[:, None], group)
    heavy = groups.observed_medians(y[group == of_groups.argmax()])
    light = groups.observed_medians(y[group == of_groups.argmin()])
    gap = groups.observed_medians((heavy - light)[:, None]).item()
    return gap if gap > NOTICEABLE else 0.0


def light_runs_lose_values(y: np.ndarray, loading: np.ndarray, batch: np.ndarray) -> bool:
    """Tell whether the lighter runs of a batch have more gaps, be they empty or filled in."""
    is_lowest = y == np.fmin.reduce(y, axis=0)
    is_filled = is_lowest & (is_lowest.sum(0) > 1)
    n_gaps = (np.isnan(y) | is_filled).sum(1)
    within = groups.deviations(np.column_stack([n_gaps, loading]), batch)
    freedom = len(y) - groups.count(batch) - 1
    lengths = np.linalg.norm(within, axis=0)
    if freedom < 1 or lengths.min() < linalg.NEGLIGIBLE_LENGTH:
        return False
    correlation = within[:, 0] @ within[:, 1] / lengths.prod()
    t = correlation * np.sqrt(freedom / max(1 - correlation**2, linalg.NEGLIGIBLE_EIGENVALUE))
    return bool(special.stdtr(freedom, t) < RARE)
