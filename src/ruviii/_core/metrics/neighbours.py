"""Integration, judged both ways among nearest neighbours.

Batches should mix: a cell's neighbours should come from other batches as often as they would if
the batches were shuffled within its cell type. And each batch should keep its structure: a cell's
neighbours within its batch should be those that a PCA of that batch alone, unadjusted, gives it.
Removing too little lowers the first measure, and removing too much lowers the second.

`points` and each of `embeddings` is cells × PCs, and `values` is cells × genes. `batch` and
`cell_types` hold a group code for each cell, with -1 where it is missing.
"""

from collections.abc import Sequence

import numpy as np

from ..._blocks.threads import turn_at_the_limits
from .. import groups, linalg
from .measures import centre_columns

# Scanpy's default, so that these are the neighbours that clustering would use.
N_NEIGHBOURS = 15
# In a smaller batch, over half of the cells are a cell's neighbours whatever the embedding.
SMALLEST_BATCH = 2 * N_NEIGHBOURS


def nearest(points: np.ndarray) -> np.ndarray:
    """Return cells × N_NEIGHBOURS: the positions of each cell's neighbours, without itself."""
    from sklearn.neighbors import NearestNeighbors  # slow to import

    with turn_at_the_limits():
        search = NearestNeighbors(n_neighbors=N_NEIGHBOURS).fit(points)
        return search.kneighbors(return_distance=False)


def measurable(batch: np.ndarray) -> bool:
    """Tell whether there are batches to mix, and one large enough to have a structure."""
    return groups.count(batch) > 1 and groups.sizes(batch).max() >= SMALLEST_BATCH


def _others_in_own_group(codes: np.ndarray) -> np.ndarray:
    return groups.sizes(codes)[codes] - 1


def mixing(points: np.ndarray, batch: np.ndarray, cell_types: np.ndarray) -> float:
    """Return the share of neighbours from other batches, over what perfect mixing would give."""
    known = batch >= 0
    points = points[known]
    batch = batch[known]
    # Adding one makes a type of the cells that have none.
    cell_types = groups.renumber(cell_types[known] + 1)

    same_type = _others_in_own_group(cell_types)
    same_type_and_batch = _others_in_own_group(groups.combine(cell_types, batch))
    expected_share = 1 - same_type_and_batch / np.maximum(same_type, 1)
    can_mix = expected_share > 0
    if not can_mix.any():
        return np.nan
    from_other_batch = batch[nearest(points)] != batch[:, None]
    observed_share = from_other_batch.mean(axis=1)
    return float(min(1, observed_share[can_mix].sum() / expected_share.sum()))


def _principal_scores(values: np.ndarray, n_comps: int) -> np.ndarray:
    centred, _ = centre_columns(values)
    eigenvalues, eigenvectors = linalg.top_eigenpairs(centred @ centred.T, n_comps)
    return eigenvectors * np.sqrt(eigenvalues)


def _share_in_common(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return, for each cell, the share of its neighbours in `first` that are in `second` too."""
    is_same_cell = first[:, :, None] == second[:, None, :]
    return is_same_cell.any(axis=2).mean(axis=1)


def neighbours_kept(
    values: np.ndarray, embeddings: Sequence[np.ndarray], batch: np.ndarray
) -> list[float]:
    """Return the share of neighbours in each batch's own PCs that each embedding keeps."""
    n_comps = embeddings[0].shape[1]
    shares = []  # for each batch, embeddings × its cells
    for rows in groups.members(groups.drop_small(batch, SMALLEST_BATCH)):
        in_batch_alone = nearest(_principal_scores(values[rows], n_comps))
        in_embeddings = [nearest(embedding[rows]) for embedding in embeddings]
        shares.append([_share_in_common(found, in_batch_alone) for found in in_embeddings])
    return np.hstack(shares).mean(axis=1).tolist()
