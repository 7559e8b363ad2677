"""How much of a shift between batches is no more than their leaning to different cells.

A batch that is rich in the late stages of a continuum is also rich in late cells *inside* each
cluster. Its strata then lie to one side of their states, just as a batch effect would put them.
Following that, round after round, would slide all stages onto one another.

A batch's *lean* is where its shares of the states put its mean. It misleads as far as cells still
vary inside the strata: much along a continuum, and little between distinct types. So along each
axis of the leans, a shift is trusted if it is large beside them, and is dropped if it is small.

Shifts and leans are batches × axes. Covariances are axes × axes.
"""

import numpy as np

# A shift is trusted halfway where its variance is this many times that of the misleading lean.
# With less, weak continua slide. With more, batches of unlike composition stay further apart.
EVIDENCE = 4.0
# On the faintest axes a shift counts as evidence of so many times its own variance. That falls
# steeply towards the main axis. With less, cells that a stimulus moved were left half way.
SHARED_SHIFT = 5.0
# A share of the points' variance, which keeps divisions finite where there is no shift.
LEAST_VARIANCE = 1e-12


def _covariance(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return (values.T * sizes) @ values / sizes.sum()


def trusted_part(
    shifts: np.ndarray,
    leans: np.ndarray,
    batch_sizes: np.ndarray,
    *,
    in_batches: np.ndarray,
    in_strata: np.ndarray,
) -> np.ndarray:
    """Return the axes × axes map that takes a shift to its trusted part.

    `in_batches` and `in_strata` are the covariances of the points about those groups' means.
    """
    if not len(in_batches):  # a single state has no axis
        return in_batches
    left_in_strata = np.diag(in_strata) / np.diag(in_batches)
    misleading = leans * np.sqrt(left_in_strata)

    # Along a minor axis, such as depth, the clusters are different kinds of cell, and a shift that
    # they share is evidence. Along the main axis they are cut from the continuum itself. There a
    # shift is only expected to be as large as along any other axis.
    shift_variances = np.diag(_covariance(shifts, batch_sizes))
    prominence = np.diag(in_batches) / np.diag(in_batches).max()
    expected = shift_variances.mean() + SHARED_SHIFT * (1 - prominence) ** 4 * shift_variances
    # In these units, doubting one axis doesn't turn a large shift along another into a slide.
    units = np.sqrt(expected + LEAST_VARIANCE * np.trace(in_batches))

    lean_variances, axes = np.linalg.eigh(_covariance(misleading / units, batch_sizes))
    # The square makes the change from trust to doubt sharp, since half a shift mixes nothing.
    trust = 1 / (1 + (EVIDENCE * lean_variances) ** 2)
    return (axes * trust / units[:, None]) @ (axes.T * units)
