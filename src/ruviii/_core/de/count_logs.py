"""Counts as logs that depend on a gene's rate and not on the depth of sequencing.

A count c is taken as Poisson, with mean μ = size factor × rate. log(c + ½) estimates log μ well
from about three reads upwards. Below that it is too high and too flat, and a shallow library would
seem to differ from a deep one. So each log is corrected by its known bias and slope, at the mean
that the count would have if the tested factor did nothing. For large counts that changes nothing,
and for small ones it gives the working response of a Poisson regression.

`counts` is libraries × genes, with NaN where a gene was not measured.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy  # its subpackages load on first use

from .. import groups

# The one value for which log(c + it) has no bias of order 1/μ.
HALF = 0.5
# edgeR's filter (Chen, Lun and Smyth 2016): this many reads at the median depth, in as many
# specimens as the smallest group has, and this many in all.
FEWEST_READS = 10
FEWEST_READS_IN_ALL = 15
# Of a group's specimens beyond this number, edgeR asks for only this share.
LARGE_GROUP = 10
SHARE_OF_LARGE_GROUP = 0.7
# A usual biological variance of natural logs. It only weighs the genes until theirs is known.
USUAL_VARIANCE = 0.05
# The size factors settle in three rounds.
SIZE_FACTOR_ROUNDS = 3
# In standard deviations. A gene that lies further off pulls on a size factor no harder.
MOST_PULL = 2.0


@dataclass(frozen=True)
class Logs:
    values: np.ndarray  # libraries × genes: log2 of the count at the typical depth
    counting_variance: np.ndarray  # the part of their variance that is Poisson's


def has_enough_reads(counts: np.ndarray, totals: np.ndarray, smallest_group: int) -> np.ndarray:
    """Flag the genes that are worth a test. The rule doesn't know which specimens are alike."""
    needed = float(min(smallest_group, LARGE_GROUP))
    needed += SHARE_OF_LARGE_GROUP * max(smallest_group - LARGE_GROUP, 0)
    cutoffs = FEWEST_READS * totals / np.median(totals)
    n_above = (counts >= cutoffs[:, None] * (1 - 1e-12)).sum(0)
    return (n_above >= needed - 1e-9) & (np.nansum(counts, axis=0) >= FEWEST_READS_IN_ALL)


@cache
def _poisson_moments() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a grid of log μ, and on it the bias of log(c + ½) and its slope on log μ."""
    log_means = np.linspace(np.log(1e-6), np.log(200), 400)  # by 200 the bias is under 1e-5
    means = np.exp(log_means)
    counts = np.arange(400)[:, None]
    chances = np.exp(counts * log_means - means - scipy.special.gammaln(counts + 1))
    logs = np.log(counts + HALF)
    bias = (chances * logs).sum(0) - log_means
    slope = (chances * logs * (counts - means)).sum(0)
    return log_means, bias, slope


def _expected_counts(
    counts: np.ndarray, size_factors: np.ndarray, groupings: list[np.ndarray]
) -> np.ndarray:
    """Return each count's mean, given its depth and such groupings as its batch and its subject."""
    measured = ~np.isnan(counts)
    known = np.where(measured, counts, 0)
    expected = np.outer(size_factors, (known.sum(0) + HALF) / (size_factors @ measured))
    for codes in groupings:
        membership = groups.indicator(codes).T
        ratios = (membership @ known + HALF) / (membership @ (expected * measured) + HALF)
        expected *= ratios[codes]
    return expected


def _log_ratios(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return the natural log of each count's mean over the expected one."""
    grid, bias, slope = _poisson_moments()
    log_expected = np.log(expected).clip(grid[0])
    centred = np.log(counts + HALF) - log_expected - np.interp(log_expected, grid, bias)
    return centred / np.interp(log_expected, grid, slope)


def size_factors(counts: np.ndarray) -> np.ndarray:
    """Return each library's depth, as the typical gene shows it. Their geometric mean is 1.

    It is a robust mean of log ratios. Their median would fail where most counts are zero.
    """
    factors = np.nansum(counts, axis=1) + HALF
    for _ in range(SIZE_FACTOR_ROUNDS):
        expected = _expected_counts(counts, factors, [])
        ratios = _log_ratios(counts, expected)
        precision = ~np.isnan(counts) / (1 / expected + USUAL_VARIANCE)
        ratios = np.nan_to_num(ratios)
        ratios -= (ratios * precision).sum(0) / precision.sum(0)
        # A few reads always lie many deviations above their mean, and must count in full.
        reach = MOST_PULL * np.sqrt(USUAL_VARIANCE + 1 / expected) + 1 / expected
        pull = (ratios.clip(-reach, reach) * precision).sum(1)
        factors = factors * np.exp(pull / (precision.sum(1) + HALF))
    return factors / np.exp(np.log(factors).mean())


def as_logs(
    counts: np.ndarray, groupings: list[np.ndarray], depths: np.ndarray | None = None
) -> Logs:
    """Return the logs of some filtered genes. `groupings` are the model's, less the tested one."""
    factors = size_factors(counts) if depths is None else depths / np.exp(np.log(depths).mean())
    expected = _expected_counts(counts, factors, groupings)
    natural = np.log(expected / factors[:, None]) + _log_ratios(counts, expected)
    return Logs(natural / np.log(2), 1 / expected / np.log(2) ** 2)
