"""Groups of like observations inside each batch, for data with no labels."""

import numpy as np

from ..._blocks import Matrix
from ..._blocks.threads import turn_at_the_limits
from .. import groups
from ..adjusted.pca import principal_components
from ..scale import warn_of_counts
from ..survey import survey

N_COMPONENTS = 40
# Groups are found in a sample, so that their cost stops growing with the study.
SAMPLE_SIZE, LEAST_PER_BATCH = 20_000, 150
GROUP_SIZE, FEWEST_GROUPS, MOST_GROUPS = 25, 8, 30


def sample_batches(batch: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return groups.sample_evenly(batch, SAMPLE_SIZE, LEAST_PER_BATCH, rng)


def embed(
    matrix: Matrix, genes: np.ndarray, batch: np.ndarray, quantities: list[np.ndarray]
) -> np.ndarray:
    """Place observations on the axes along which they vary inside their batches.

    Most of a batch effect lies off those axes, and drops out. Batches are not centred,
    since they may differ in composition. Known unwanted quantities are regressed out.
    """
    membership = groups.indicator(batch)
    seen = survey(matrix, membership)
    warn_of_counts(seen.probes)
    offsets = np.nan_to_num(seen.averages - seen.mean)
    n_comps = max(1, min(N_COMPONENTS, int(genes.sum()), len(batch) - len(offsets)))
    pcs = principal_components(
        matrix, membership.astype(np.float32).toarray(), offsets, genes, n_comps
    )
    points = pcs.scores + (offsets[:, genes] @ pcs.loadings)[batch]
    return remove_quantities_and_noise(points, pcs.scores, pcs.variance, batch, quantities)


def remove_quantities_and_noise(
    points: np.ndarray,
    inside: np.ndarray,
    variance: np.ndarray,
    batch: np.ndarray,
    quantities: list[np.ndarray],
) -> np.ndarray:
    """Take quantities and noise out of an embedding. `inside` holds the points less their batch's mean."""
    if quantities:
        known = np.column_stack(quantities)
        known -= np.nansum(known, axis=0) / np.maximum((~np.isnan(known)).sum(0), 1)
        within = groups.observed_deviations(known, batch)[0]
        points -= np.nan_to_num(known) @ np.linalg.lstsq(within, inside, rcond=None)[0]
    # Shrink each axis by its share of noise, for which the last axis stands.
    noise = variance[-1] / np.maximum(variance, np.finfo(float).tiny)
    points = (points - points.mean(0)) * np.sqrt(np.maximum(1 - noise, 0.01))
    # k-means breaks ties on the last bits, which differ between dense, sparse and chunked input.
    return np.round(points / (points.std() or 1), 3)


def k_means(
    points: np.ndarray, k: int, rng: np.random.Generator, tries: int = 1, most_steps: int = 300
) -> np.ndarray:
    from sklearn.cluster import KMeans  # slow to import

    if k <= 1:
        return np.zeros(len(points), np.int64)
    seed = int(rng.integers(2**31))
    # Copies of a point cannot be told apart. Counting them on one axis first is much cheaper.
    if len(np.unique(points[:, 0])) < k:
        k = min(k, len(np.unique(points, axis=0)))
    model = KMeans(k, n_init=tries, max_iter=most_steps, random_state=seed)
    with turn_at_the_limits():
        return groups.renumber(model.fit_predict(points))


def local_groups(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Group the observations of one batch, finely enough that few groups mix two kinds."""
    k = np.clip(len(points) // GROUP_SIZE, min(FEWEST_GROUPS, len(points) // 6), MOST_GROUPS)
    return k_means(points, int(k), rng)
