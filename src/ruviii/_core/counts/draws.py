"""Random numbers that belong to a place in the matrix, and the counts that they stand for.

One stream of random numbers runs along the rows of the whole matrix, and a chunk of rows jumps to
its own part. Each entry turns its one number into a count through the quantile function. So no
entry's result depends on another's, or on where a block begins.

Chances are rows × genes. The arguments of `quantiles` have one value to an entry.
"""

import numpy as np
import scipy  # its subpackages load on first use

# Chances are whole numbers below this.
N_CHANCES = 2.0**32
# Counts below this are drawn exactly, one step at a time. Larger ones follow a smooth curve.
EXACT_STEPS = 24


def chances(seed: int, first_row: int, shape: tuple[int, int]) -> np.ndarray:
    """Return a random 32-bit integer for each entry of some consecutive rows."""
    n_rows, n_genes = shape
    draws_to_a_row = (n_genes + 1) // 2  # each gives two chances
    stream = np.random.PCG64(seed)
    stream.advance(int(first_row) * draws_to_a_row)
    draws = stream.random_raw((n_rows, draws_to_a_row))
    return draws.astype("<u8", copy=False).view("<u4")[:, :n_genes]


def as_uniform(chances: np.ndarray) -> np.ndarray:
    """Turn chances into numbers strictly between 0 and 1."""
    return (chances + 0.5) / N_CHANCES


def _smooth_quantiles(upper_tail: np.ndarray, size: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """Match the mean, variance and skewness, by Wilson and Hilferty's cube of a normal."""
    mean = size * odds
    deviation = np.sqrt(mean * (1 + odds))
    skewness = (1 + 2 * odds) / deviation
    normal = -scipy.special.ndtri(upper_tail) - skewness / 6
    bend = normal * skewness / 6
    return np.rint(mean + deviation * normal * (1 + bend + bend**2 / 3))


def quantiles(upper_tail: np.ndarray, size: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """Return the least count that is exceeded with a probability of at most `upper_tail`.

    The distribution is the negative binomial with mean size × odds and variance mean × (1 + odds).
    The same formulas give the binomial of n trials with probability p, as size = −n and odds = −p.
    """
    counts = np.zeros(len(size))
    mass = np.exp(-size * np.log1p(odds))  # of the count that has been reached, at first 0
    shortfall = 1 - upper_tail - mass
    rising = np.flatnonzero(shortfall > 0)
    mass = mass[rising]
    shortfall = shortfall[rising]
    step_odds = odds / (1 + odds)
    for count in range(1, EXACT_STEPS + 1):
        if not len(rising):
            break
        counts[rising] = count
        mass *= (size[rising] + (count - 1)) * step_odds[rising] / count
        shortfall -= mass
        still = np.flatnonzero(shortfall > 0)
        rising = rising[still]
        mass = mass[still]
        shortfall = shortfall[still]
    if len(rising):
        smooth = _smooth_quantiles(upper_tail[rising], size[rising], odds[rising])
        counts[rising] = np.maximum(smooth, EXACT_STEPS + 1)
    return counts
