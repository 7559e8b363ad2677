"""How many directions the batches differ in, against what shuffling their labels within states gives."""

import numpy as np

from ..._blocks import Matrix
from .. import groups, linalg
from ..survey import survey
from .units import Units

NULL_ROWS, ROWS_OF_STRATUM = 4000, 8
# The spectrum of a large R barely varies, so it needs few shuffles.
WANTED_FREEDOM, MOST_SHUFFLES = 2000, 30
FIRST_MARGIN, FIRST_SPREADS, MARGIN = 1.05, 3.0, 1.01


def small_gram(r: np.ndarray) -> np.ndarray:
    return r @ r.T if len(r) <= r.shape[1] else r.T @ r


def singular_values(r: np.ndarray) -> np.ndarray:
    return np.sqrt(
        np.maximum(np.linalg.eigvalsh(small_gram(r.astype(np.float32)))[::-1], 0)
    ).astype(float)


def null_sample(units: Units, rng: np.random.Generator) -> np.ndarray:
    """Return rows from every stratum. R has the same noise whatever the strata's sizes."""
    return groups.sample_evenly(units.strata, NULL_ROWS, ROWS_OF_STRATUM, rng)


def shuffled_spectra(
    matrix: Matrix, genes: np.ndarray, units: Units, rng: np.random.Generator
) -> np.ndarray:
    """Return shuffles × singular values of R, where observations trade places within their states."""
    rows = null_sample(units, rng)
    values, small = Matrix(matrix.select(rows, genes)), Units(units.study.only(rows))
    state, spectra = small.study.state, []
    for _ in range(int(np.clip(WANTED_FREEDOM // units.freedom, 1, MOST_SHUFFLES))):
        places = np.empty(len(rows), int)
        places[np.argsort(state, kind="stable")] = np.lexsort((rng.random(len(rows)), state))
        seen = survey(values, small.membership[places])
        spectra.append(singular_values(small.contrasts(small.filled(seen.averages))))
    return np.array(spectra)


def stands_out(top: float, shuffled: np.ndarray) -> bool:
    """Tell whether the first singular value is beyond chance, so that there is anything to remove."""
    return bool(
        top > max(FIRST_MARGIN * shuffled.mean(), shuffled.mean() + FIRST_SPREADS * shuffled.std())
    )


def count_beyond_chance(found: np.ndarray, shuffled: np.ndarray) -> int:
    """Count the leading singular values that exceed the shuffled ones of the same rank."""
    n = min(len(found), shuffled.shape[1])
    if not n or not stands_out(found[0], shuffled[:, 0]):
        return 0
    return linalg.leading(found[:n] > MARGIN * shuffled[:, :n].mean(0))
