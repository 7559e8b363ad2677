"""How many directions the batches differ in, by comparing R with what noise alone gives.

For a fit, noise is R after cells have traded places at random within their states: a permutation
test of each singular value. For a mapping the reference's cells are gone, so noise is the
difference between random halves of each new stratum. Spectra are repeats × singular values.
"""

import numpy as np
import scipy  # its subpackages load on first use

from ..._blocks import Matrix, dense
from ..._blocks.sources import split_missing
from ..._messages import Argument, Cure, InputError, logger, warn
from .. import groups, linalg
from ..inputs.first_pass import make_first_pass
from .design import PooledDesign
from .factors import small_gram

# R has the same noise whatever the strata's sizes, so a sample of this many cells will do.
NULL_ROWS = 4000
# But each stratum gives this many if it can, so that sparse counts average to something smooth.
ROWS_OF_STRATUM = 8
# The spectrum of a large R barely varies, so repeats stop at this many rows of R in all.
WANTED_FREEDOM = 2000
# Enough to estimate a standard deviation to about an eighth.
MOST_REPEATS = 30
# The first singular value decides whether anything is removed, so it must clear two bars: this
# ratio to that of noise, which binds where repeats are few,
FIRST_MARGIN = 1.05
# and this many standard deviations, which binds where R is small.
FIRST_DEVIATIONS = 3.0
# Later ones need only this ratio. The whole spectrum of noise errs by about 1%, so without a margin
# the seed would decide whether all of its tail counts. With more, real batches mix less.
LATER_MARGIN = 1.02
# The share of the batch effect that `max_k` may leave before the user is told.
MOST_LEFT = 0.25
# The share that the k which we then suggest removes.
NEARLY_ALL = 0.95
# The default size of an unpooled pseudo-sample.
UNPOOLED_SIZE = 15


def singular_values(r: np.ndarray) -> np.ndarray:
    """Return them from the largest, in single precision, which is ample beside noise."""
    gram = small_gram(r.astype(np.float32))
    with linalg.threads_for(len(gram)):  # numpy would work in double precision
        eigenvalues = scipy.linalg.eigvalsh(gram, check_finite=False)[::-1]
    return np.sqrt(np.maximum(eigenvalues, 0)).astype(float)


def _null_rows(design: PooledDesign, rng: np.random.Generator) -> np.ndarray:
    return groups.sample_evenly(design.stratum, NULL_ROWS, ROWS_OF_STRATUM, rng)


def _n_repeats(freedom: int) -> int:
    return int(np.clip(WANTED_FREEDOM // freedom, 1, MOST_REPEATS))


def shuffled_spectra(
    matrix: Matrix, genes: np.ndarray, design: PooledDesign, rng: np.random.Generator
) -> np.ndarray:
    """Return the singular values of R where observations trade places within their states."""
    rows = _null_rows(design, rng)
    values = Matrix(matrix.select(rows, genes))
    sample = PooledDesign(design.study.only(rows), design.state[rows])
    by_state = np.argsort(sample.state, kind="stable")
    spectra = []
    for _ in range(_n_repeats(design.freedom)):
        places = np.empty(len(rows), int)
        places[by_state] = np.lexsort((rng.random(len(rows)), sample.state))
        means = make_first_pass(values, sample.membership[places]).averages
        spectra.append(singular_values(sample.contrasts(sample.fill_gaps(means))))
    return np.array(spectra)


def split_spectra(
    matrix: Matrix, genes: np.ndarray, design: PooledDesign, rng: np.random.Generator
) -> np.ndarray:
    """Return the singular values of R where each row compares two halves of one stratum."""
    rows = _null_rows(design, rng)
    values, _ = split_missing(matrix.select(rows, genes))
    strata = design.stratum[rows]
    n_paired = groups.sizes(strata)[strata] // 2 * 2
    spectra = []
    for _ in range(_n_repeats(design.n_strata)):
        ranks = groups.shuffled_ranks(strata, rng)
        signs = np.where(ranks % 2, 1, -1)
        weights = np.where(ranks < n_paired, signs, 0) / np.sqrt(np.maximum(n_paired, 1))
        spectra.append(singular_values(dense((groups.indicator(strata).T * weights) @ values)))
    return np.array(spectra)


def exceeds_noise(observed: np.ndarray, noise: np.ndarray) -> bool:
    """Tell whether the first singular value stands out, so that there is anything to remove."""
    first = noise[:, 0]
    bar = max(FIRST_MARGIN * first.mean(), first.mean() + FIRST_DEVIATIONS * first.std())
    return bool(observed[0] > bar)


def auto_k(observed: np.ndarray, noise: np.ndarray, most: int, n_controls: int) -> int:
    """Count the leading singular values that exceed those of noise of the same rank."""
    n_values = min(len(observed), noise.shape[1])
    wanted = 0
    if most and exceeds_noise(observed, noise):
        wanted = linalg.leading(observed[:n_values] > LATER_MARGIN * noise[:, :n_values].mean(0))
    if not wanted:
        logger.warning("The batches don't differ beyond chance, so k=0 and the data is unchanged.")
    if wanted <= most:
        return wanted

    excess = observed[:wanted] ** 2 - (noise[:, :wanted] ** 2).mean(0)
    removed = excess.cumsum() / excess.sum()
    left = 1 - removed[most - 1]
    if left > MOST_LEFT:
        enough = int(np.searchsorted(removed, NEARLY_ALL)) + 1
        cure = Cure("Give ", Argument("k", enough), " to remove nearly all of it.")
        if enough > n_controls:  # that k would be refused
            cure = Cure(
                "Give more ", Argument("controls"), f": nearly all of it takes {enough} factors."
            )
        warn(
            f"The batches differ in many directions, and k={most} leaves {left:.0%} of "
            "their effect in the genes.",
            cure,
        )
    return most


def given_k(k: int, limit: int, n_controls: int, n_cells: int) -> int:
    """Check the user's k. One that an unpooled fit would accept is cut to the limit."""
    cure = Cure("Use less, or ", Argument("k", "auto"), ".")
    unpooled_limit = min(n_controls, n_cells // UNPOOLED_SIZE)
    if k > max(limit, unpooled_limit):
        raise InputError(
            f"k={k} is above the limit of {limit}, set by the strata and controls.", cure
        )
    if k > limit:
        warn(f"The batches can differ in only {limit} directions, so k={k} is cut to that.", cure)
    return min(k, limit)
