"""The held-out error at every k, from which k="auto" is chosen.

A held-out row's deviation from its set's training mean is unwanted variation plus noise.
Each fold estimates α̂ from its training rows, and predicts that deviation in the other genes
from the controls. Only Gram matrices of R over the two groups of genes are needed.
"""

import numpy as np

from . import groups, linalg
from .residuals import ByRows, centre_both_sides

N_FOLDS = 5
MOST_ROWS = 2000
# With few rows, or few genes set aside, it is all repeated so that the seed matters less.
WANTED_ROWS, WANTED_GENES, MOST_REPEATS = 200, 500, 16


def nested_norms(zz: np.ndarray, bb: np.ndarray) -> np.ndarray:
    """Return ‖Z[:, :k] B[:k]‖² for every k, from Z'Z and BB'."""
    return (zz * bb).cumsum(0).cumsum(1).diagonal().copy()


def split_genes(controls: np.ndarray, varying: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the genes that predict, and of the genes to be predicted."""
    predictors = controls & varying
    if predictors.sum() > 0.9 * varying.sum():
        pool = np.flatnonzero(predictors)
        predictors[rng.choice(pool, round(0.3 * len(pool)), replace=False)] = False
    return predictors, varying & ~predictors


def assign_folds(sets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Deal rows into folds. One row of each set gets -1, and always stays in training."""
    ranks = groups.shuffled_ranks(sets, rng)
    order = np.lexsort((ranks, rng.permutation(groups.count(sets))[sets]))
    order = order[ranks[order] > 0]
    folds = np.full(len(sets), -1)
    folds[order] = np.arange(len(order)) % N_FOLDS
    return folds


def fold_errors(gram_c: np.ndarray, gram_d: np.ndarray, sets: np.ndarray, held: np.ndarray, k: int) -> np.ndarray:
    """Return one fold's summed squared error for k = 1, 2, …, as far as its training rows reach."""
    train = np.flatnonzero(~held)
    gram = centre_both_sides((gram_c + gram_d)[np.ix_(train, train)], sets[train])
    eigenvalues, vectors = linalg.top_eigenpairs(gram, k)
    u = np.zeros((len(sets), linalg.leading(eigenvalues > 1e-10 * eigenvalues[0])))
    if not u.shape[1]:
        return np.empty(0)
    u[train] = groups.deviations(vectors[:, : u.shape[1]], sets[train])

    def held_out(rows: np.ndarray) -> np.ndarray:
        return rows[held] - groups.means(rows[train], sets[train])[sets[held]]

    rc_alpha, rd_alpha = gram_c @ u, gram_d @ u
    # T'T = α̂_c α̂_c'. Cholesky would fail outright where the controls run out of rank.
    squares, axes = np.linalg.eigh(u.T @ rc_alpha)
    t = np.linalg.qr((axes * np.sqrt(np.maximum(squares, 0))).T).R
    rank = linalg.leading(np.abs(t.diagonal()) > 1e-6 * np.abs(t).max())
    inverse = np.linalg.inv(t[:rank, :rank])
    z = held_out(rc_alpha[:, :rank]) @ inverse
    agreement = (z * (held_out(rd_alpha[:, :rank]) @ inverse)).sum(0).cumsum()
    bb = inverse.T @ (u.T @ rd_alpha)[:rank, :rank] @ inverse
    return np.trace(held_out(held_out(gram_d).T)) - 2 * agreement + nested_norms(z.T @ z, bb)


def heldout_errors(
    rows: ByRows, controls: np.ndarray, varying: np.ndarray, k: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the mean squared held-out error for k = 1, 2, …, or nothing for a tiny design."""
    freedom = len(rows.sets) - groups.count(rows.sets)
    predictors, targets = split_genes(controls, varying, rng)
    if freedom < N_FOLDS or not targets.any():
        return np.empty(0)
    set_aside = int((targets & controls).sum())
    wanted = max(WANTED_ROWS // freedom, WANTED_GENES // set_aside if set_aside else 1)
    repeats = int(np.clip(min(wanted, 2 * MOST_ROWS // len(rows.sets)), 1, MOST_REPEATS))
    splits = [predictors] + [split_genes(controls, varying, rng)[0] for _ in range(repeats - 1 if set_aside else 0)]
    # Only the smaller group of genes needs a product: the other's Gram matrix is what is left.
    few_predictors = predictors.sum() < targets.sum()
    grams = rows.grams(np.column_stack([split if few_predictors else varying & ~split for split in splits]))
    k, errors = min(k, int(predictors.sum())), []
    for repeat in range(repeats):
        smaller, folds = grams[repeat % len(grams)], assign_folds(rows.sets, rng)
        larger = rows.whole[0] - smaller
        gram_c, gram_d = (smaller, larger) if few_predictors else (larger, smaller)
        errors += [fold_errors(gram_c, gram_d, rows.sets, folds == fold, k) for fold in range(N_FOLDS)]
    reach = min(map(len, errors))
    return np.maximum(sum(e[:reach] for e in errors), 0) / (repeats * freedom * targets.sum())
