"""The held-out error at every k, from which k="auto" is chosen.

A held-out row's deviation from its set's training mean is unwanted variation plus noise.
Each fold estimates α̂ from its training rows, and predicts that deviation in the other genes
from the controls. Only Gram matrices of R over the two groups of genes are needed.
"""

from collections.abc import Callable

import numpy as np

from .. import groups, linalg
from .alpha_hat import ByRows, centre_both_sides

N_FOLDS = 5
MOST_ROWS = 2000
# With few rows, or few genes set aside, it is all repeated so that the seed matters less.
WANTED_ROWS, WANTED_GENES, MOST_REPEATS = 600, 500, 16


def predictor_masks(
    controls: np.ndarray, n_aside: int, repeats: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return the controls that predict in each repeat. All take their turn at being set aside."""
    if not n_aside:
        return [controls]
    masks, turns = [], np.empty(0, int)
    for _ in range(repeats):
        if len(turns) < n_aside:
            turns = np.append(turns, rng.permutation(np.setdiff1d(np.flatnonzero(controls), turns)))
        masks.append(controls.copy())
        masks[-1][turns[:n_aside]], turns = False, turns[n_aside:]
    return masks


def assign_folds(sets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Deal rows into folds. One row of each set gets -1, and always stays in training."""
    ranks = groups.shuffled_ranks(sets, rng)
    order = np.lexsort((ranks, rng.permutation(groups.count(sets))[sets]))
    order = order[ranks[order] > 0]
    folds = np.full(len(sets), -1)
    folds[order] = np.arange(len(order)) % N_FOLDS
    return folds


def held_out_deviations(
    sets: np.ndarray, held: np.ndarray, shared_noise: np.ndarray | None
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the map from all rows to the held-out rows' deviations from their sets' training means."""
    train = ~held

    def plain(rows: np.ndarray) -> np.ndarray:
        return rows[held] - groups.means(rows[train], sets[train])[sets[held]]

    if shared_noise is None:
        return plain
    # Pseudo-samples for different variables share observations, and so noise, which would reward a large k.
    # Regressing out the training rows' noise leaves deviations that are truly held out.
    with_training = groups.deviations(shared_noise[train], sets[train])
    among_training = groups.deviations(with_training[:, train].T, sets[train])
    among_training += 1e-8 * shared_noise.max() * np.eye(len(among_training))
    slopes = np.linalg.solve(among_training, plain(with_training.T).T).T
    return lambda rows: plain(rows) - slopes @ groups.deviations(rows[train], sets[train])


def fold_errors(
    gram_c: np.ndarray,
    gram_d: np.ndarray,
    sets: np.ndarray,
    held: np.ndarray,
    k: int,
    shared_noise: np.ndarray | None,
) -> np.ndarray:
    """Return one fold's summed squared error for k = 0, 1, …, as far as its training rows reach."""
    train = np.flatnonzero(~held)
    gram = centre_both_sides((gram_c + gram_d)[np.ix_(train, train)], sets[train])
    eigenvalues, vectors = linalg.top_eigenpairs(gram, k)
    u = np.zeros((len(sets), linalg.leading(eigenvalues > 1e-10 * eigenvalues[0])))
    held_out = held_out_deviations(sets, held, shared_noise)
    without = np.trace(held_out(held_out(gram_d).T))
    if not u.shape[1]:
        return np.array([without])
    u[train] = groups.deviations(vectors[:, : u.shape[1]], sets[train])

    rc_alpha, rd_alpha = gram_c @ u, gram_d @ u
    # T'T = α̂_c α̂_c'. Cholesky would fail outright where the controls run out of rank.
    squares, axes = np.linalg.eigh(u.T @ rc_alpha)
    t = np.linalg.qr((axes * np.sqrt(np.maximum(squares, 0))).T).R
    rank = linalg.leading(np.abs(t.diagonal()) > 1e-6 * np.abs(t).max())
    inverse = np.linalg.inv(t[:rank, :rank])
    z = held_out(rc_alpha[:, :rank]) @ inverse
    agreement = (z * (held_out(rd_alpha[:, :rank]) @ inverse)).sum(0).cumsum()
    bb = inverse.T @ (u.T @ rd_alpha)[:rank, :rank] @ inverse
    return without + np.append(0, linalg.nested_norms(z.T @ z, bb) - 2 * agreement)


def heldout_errors(
    rows: ByRows,
    shared_noise: np.ndarray | None,
    controls: np.ndarray,
    varying: np.ndarray,
    k: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the mean squared held-out error for k = 0, 1, …, or a single NaN for a tiny design."""
    freedom = len(rows.sets) - groups.count(rows.sets)
    controls = controls & varying
    n_aside = round(0.3 * controls.sum()) if controls.sum() > 0.9 * varying.sum() else 0
    n_predictors = int(controls.sum()) - n_aside
    n_targets = int(varying.sum()) - n_predictors
    if freedom < N_FOLDS or not n_targets:
        return np.full(1, np.nan)
    wanted = max(WANTED_ROWS // freedom, WANTED_GENES // n_aside if n_aside else 1)
    repeats = int(np.clip(min(wanted, 2 * MOST_ROWS // len(rows.sets)), 1, MOST_REPEATS))
    masks = predictor_masks(controls, n_aside, repeats, rng)
    # Only the smaller group of genes needs a product: the other's Gram matrix is what is left.
    few_predictors = n_predictors < n_targets
    grams = rows.grams(
        np.column_stack([mask if few_predictors else varying & ~mask for mask in masks])
    )
    k, errors = min(k, n_predictors), []
    for repeat in range(repeats):
        smaller, folds = grams[repeat % len(grams)], assign_folds(rows.sets, rng)
        larger = rows.whole[0] - smaller
        gram_c, gram_d = (smaller, larger) if few_predictors else (larger, smaller)
        errors += [
            fold_errors(gram_c, gram_d, rows.sets, folds == fold, k, shared_noise)
            for fold in range(N_FOLDS)
        ]
    reach = min(map(len, errors))
    return np.maximum(sum(e[:reach] for e in errors), 0) / (repeats * freedom * n_targets)
