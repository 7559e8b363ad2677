"""The held-out error at every k, from which k="auto" is chosen. This is not in the paper.

A held-out row's deviation from its set's training mean is unwanted variation plus noise. Each fold
estimates α̂ from its training rows. It then estimates a held-out row's Ŵ from the *predictors*,
which are controls, and predicts its deviation in the other genes, the *targets*. A factor that is
real lowers the squared error, and one that is noise raises it.

With the paper's subscripts, c for the predictors and d for the targets, all that is needed are the
two Gram matrices R_c R_c' and R_d R_d', each rows × rows. Z, T and B are those of w_hat.py.
"""

from collections.abc import Callable

import numpy as np

from .. import groups, linalg
from .alpha_hat import ByRows, centre_both_sides

# Each fold trains on four fifths of the degrees of freedom, and costs one decomposition.
N_FOLDS = 5
# A larger design is cross-validated on a sample, since a decomposition costs the cube of its rows.
MOST_ROWS = 2000
# Where over this share of the genes are controls, too few are left as targets...
MOST_CONTROL_SHARE = 0.9
# ...so this share of the controls is set aside as targets. Most still predict, as in the real fit.
SET_ASIDE_SHARE = 0.3
# So that the seed matters little, it is all repeated until about this many rows have been held
# out, and this many controls set aside. The cap keeps small studies quick.
WANTED_ROWS = 600
WANTED_GENES = 500
MOST_REPEATS = 16
# Added to the noise's covariance, relative to its largest entry: centring has made it singular.
NOISE_RIDGE = 1e-8
# T comes from a Gram matrix here, so it has only half the digits. Entries below this share of the
# largest are rounding.
NEGLIGIBLE_IN_T = 1e-6


def heldout_errors(
    rows: ByRows,
    shared_noise: np.ndarray | None,
    controls: np.ndarray,
    varying: np.ndarray,
    k: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the mean squared held-out error for k = 0, 1, …, or nothing for a tiny design.

    `controls` and `varying` are masks of the genes. `shared_noise` is from `Design.shared_noise`.
    """
    freedom = groups.freedom(rows.sets)
    controls = controls & varying
    n_controls = int(controls.sum())
    n_varying = int(varying.sum())
    n_aside = 0
    if n_controls > MOST_CONTROL_SHARE * n_varying:
        n_aside = round(SET_ASIDE_SHARE * n_controls)
    n_predictors = n_controls - n_aside
    n_targets = n_varying - n_predictors
    if freedom < N_FOLDS or not n_targets:
        return np.empty(0)

    n_repeats = _n_repeats(len(rows.sets), freedom, n_aside)
    masks = predictor_masks(controls, n_aside, n_repeats, rng)
    # Only the smaller group of genes needs a product: the other's Gram matrix is what is left.
    few_predictors = n_predictors < n_targets
    if not few_predictors:
        masks = [varying & ~mask for mask in masks]
    smaller_grams = rows.grams(np.column_stack(masks))

    k = min(k, n_predictors)
    errors = []
    for repeat in range(n_repeats):
        smaller = smaller_grams[repeat % len(smaller_grams)]  # one serves all, if none is set aside
        larger = rows.all_genes.gram - smaller
        gram_c = smaller if few_predictors else larger
        gram_d = larger if few_predictors else smaller
        folds = assign_folds(rows.sets, rng)
        for fold in range(N_FOLDS):
            errors.append(fold_errors(gram_c, gram_d, rows.sets, folds == fold, k, shared_noise))
    n_in_all_folds = min(len(error) for error in errors)
    total = sum(error[:n_in_all_folds] for error in errors)
    return np.maximum(total, 0) / (n_repeats * freedom * n_targets)


def _n_repeats(n_rows: int, freedom: int, n_aside: int) -> int:
    wanted = WANTED_ROWS // freedom
    if n_aside:
        wanted = max(wanted, WANTED_GENES // n_aside)
    affordable = 2 * MOST_ROWS // n_rows  # twice, for the largest design
    return max(1, min(wanted, affordable, MOST_REPEATS))


def predictor_masks(
    controls: np.ndarray, n_aside: int, repeats: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return the controls that predict in each repeat. All take their turn at being set aside."""
    if not n_aside:
        return [controls]
    masks = []
    queue = np.empty(0, int)
    for _ in range(repeats):
        if len(queue) < n_aside:
            not_queued = np.setdiff1d(np.flatnonzero(controls), queue)
            queue = np.append(queue, rng.permutation(not_queued))
        mask = controls.copy()
        mask[queue[:n_aside]] = False
        masks.append(mask)
        queue = queue[n_aside:]
    return masks


def assign_folds(sets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Deal rows into folds, set by set. One row of each gets -1, and always stays in training."""
    place_in_set = groups.shuffled_ranks(sets, rng)
    place_of_set = rng.permutation(groups.count(sets))[sets]
    order = np.lexsort((place_in_set, place_of_set))
    dealt = order[place_in_set[order] > 0]
    folds = np.full(len(sets), -1)
    folds[dealt] = np.arange(len(dealt)) % N_FOLDS
    return folds


def held_out_deviations(
    sets: np.ndarray, held: np.ndarray, shared_noise: np.ndarray | None
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the linear map from all rows to the held-out rows, less their sets' training means."""
    train = ~held

    def less_training_means(rows: np.ndarray) -> np.ndarray:
        training_means = groups.means(rows[train], sets[train])
        return rows[held] - training_means[sets[held]]

    if shared_noise is None:
        return less_training_means

    # Pseudo-samples for different variables share observations, and so noise, which would reward
    # a large k. Regressing out the training rows' noise leaves deviations that are truly held out.
    # These are covariances of the training rows' deviations: with every row, and with each other.
    with_all_rows = groups.deviations(shared_noise[train], sets[train])
    among_training = groups.deviations(with_all_rows[:, train].T, sets[train])
    among_training += NOISE_RIDGE * shared_noise.max() * np.eye(len(among_training))
    with_held_out = less_training_means(with_all_rows.T).T
    slopes = np.linalg.solve(among_training, with_held_out).T

    def less_shared_noise_too(rows: np.ndarray) -> np.ndarray:
        return less_training_means(rows) - slopes @ groups.deviations(rows[train], sets[train])

    return less_shared_noise_too


def _triangle(gram: np.ndarray) -> np.ndarray:
    """Return T with T'T = gram, cut to its rank. Cholesky would fail where the rank runs out."""
    eigenvalues, vectors = np.linalg.eigh(gram)
    root = vectors * np.sqrt(np.maximum(eigenvalues, 0))
    t = np.linalg.qr(root.T).R
    rank = linalg.leading(np.abs(t.diagonal()) > NEGLIGIBLE_IN_T * np.abs(t).max())
    return t[:rank, :rank]


def fold_errors(
    gram_c: np.ndarray,
    gram_d: np.ndarray,
    sets: np.ndarray,
    held: np.ndarray,
    k: int,
    shared_noise: np.ndarray | None,
) -> np.ndarray:
    """Return one fold's summed squared error for k = 0, 1, …, as far as its training rows reach.

    For held-out deviations H, that is ‖H_d − ZB_d‖² = ‖H_d‖² − 2⟨H_d, ZB_d⟩ + ‖ZB_d‖².
    """
    train = np.flatnonzero(~held)
    training_gram = centre_both_sides((gram_c + gram_d)[np.ix_(train, train)], sets[train])
    eigenvalues, vectors = linalg.top_eigenpairs(training_gram, k)
    rank = linalg.leading(eigenvalues > linalg.NEGLIGIBLE_EIGENVALUE * eigenvalues[0])
    held_out = held_out_deviations(sets, held, shared_noise)
    target_squares = np.trace(held_out(held_out(gram_d).T))  # ‖H_d‖², the error at k = 0
    if not rank:
        return np.array([target_squares])

    # The fold's α̂ is U'R, with U = 0 in the held-out rows.
    u = np.zeros((len(sets), rank))
    u[train] = groups.deviations(vectors[:, :rank], sets[train])
    r_alpha_c = gram_c @ u  # R_c α̂_c'
    r_alpha_d = gram_d @ u  # R_d α̂_d'
    t = _triangle(u.T @ r_alpha_c)  # of α̂_c α̂_c'
    rank = len(t)
    t_inverse = np.linalg.inv(t)

    z = held_out(r_alpha_c[:, :rank]) @ t_inverse
    targets_on_b = held_out(r_alpha_d[:, :rank]) @ t_inverse  # H_d B_d'
    bb = t_inverse.T @ (u.T @ r_alpha_d)[:rank, :rank] @ t_inverse  # B_d B_d'
    cross_products = (z * targets_on_b).sum(0).cumsum()
    prediction_squares = linalg.nested_norms(z.T @ z, bb)
    return target_squares + np.append(0, prediction_squares - 2 * cross_products)
