"""Logs of some well-measured features, and what the whole table says of each sample's depth.

Values are samples × features, with NaN for gaps.
"""

from dataclasses import dataclass

import numpy as np

from .. import groups, linalg
from ..inputs import classify

# A sample's variance is then known to a few percent. More would only cost time.
N_FEATURES = 1500
# These are added, so that the few genes of a sex or a genotype are not passed over.
N_VARIABLE = 200
# They show in so many samples.
N_ROWS = 60
# Counts come down to a few reads. Values that never go under this are intensities.
LEAST_INTENSITY = 10
# A sample has failed if it has under this share of its batch's typical depth,
FAILED_DEPTH = 1 / 8
# or of its observed features.
FAILED_COVERAGE = 1 / 2
# A group's typical value is its median, with so many further votes for that of all samples.
PRIOR_VOTES = 2
# The standard deviation of normal values, over their median deviation.
MAD_TO_SD = 1.4826
# Iglewicz and Hoaglin's usual limit for a robust z.
FAR = 3.5


def typical_of_group(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return for each sample the median of its group, which a tiny group takes from the rest."""
    known = np.isfinite(values)
    overall = np.median(values[known]) if known.any() else np.nan
    typical = np.full(len(values), overall)
    for rows in groups.members(codes):
        typical[rows] = np.median(np.append(values[rows][known[rows]], [overall] * PRIOR_VOTES))
    return typical


def robust_z(deviations: np.ndarray) -> np.ndarray:
    """Divide deviations from a median by their typical size."""
    known = np.isfinite(deviations)
    spread = MAD_TO_SD * np.median(np.abs(deviations[known])) if known.any() else 0
    return deviations / max(spread, linalg.NEGLIGIBLE_LENGTH)


def _chosen_features(
    some_logs: np.ndarray, levels: np.ndarray, n_seen: np.ndarray, is_usable: np.ndarray
) -> np.ndarray:
    """Return features of every level among the better observed half, and the most variable."""
    candidates = np.flatnonzero(is_usable)
    if not len(candidates):
        return candidates
    candidates = candidates[n_seen[candidates] >= np.median(n_seen[candidates])]
    # By level and not by position, so that the order of the table makes no difference.
    candidates = candidates[np.argsort(levels[candidates], kind="stable")]
    logs = some_logs[:, candidates]
    deviations, freedom = groups.observed_deviations(
        logs - groups.row_levels(logs)[:, None], np.zeros(len(logs), int)
    )
    variances = (deviations**2).sum(0) / np.maximum(freedom, 1)
    most_variable = np.argsort(variances, kind="stable")[-N_VARIABLE:]
    return candidates[np.union1d(groups.evenly_spaced(len(candidates), N_FEATURES), most_variable)]


def _some_rows(values: np.ndarray) -> np.ndarray:
    # At random, since every tenth row of a sheet may well be of one group.
    return values[groups.sample_rows(len(values), N_ROWS, np.random.default_rng(0))].astype(float)


@dataclass(frozen=True)
class Panel:
    logs: np.ndarray  # less each feature's median and each sample's level
    counting_variance: np.ndarray  # of each log, or 0 if they are not of counts
    depths: np.ndarray  # total counts, or else 2 to the power of the sample's level
    shares_missing: np.ndarray  # of the features that some sample has

    @classmethod
    def of(cls, values: np.ndarray, are_logs: bool | None = None) -> "Panel":
        if are_logs is None:
            rows = groups.evenly_spaced(len(values), 16)
            are_logs = classify.scale_of(values[rows].astype(float)) == classify.LOGS
        if are_logs:
            return cls._of_logs(values)
        is_positive = values > 0
        smallest = values.min(initial=np.inf, where=is_positive)
        if smallest >= LEAST_INTENSITY or np.isnan(values).any():
            logs = np.log2(values, out=np.full(values.shape, np.nan), where=is_positive)
            return cls._of_logs(logs)
        return cls._of_counts(values)

    @classmethod
    def _of_logs(cls, values: np.ndarray) -> "Panel":
        is_seen = ~np.isnan(values)
        n_seen = is_seen.sum(0)
        varies = np.fmax.reduce(values) > np.fmin.reduce(values)
        means = np.nansum(values, axis=0) / np.maximum(n_seen, 1)
        features = _chosen_features(_some_rows(values), means, n_seen, varies)
        logs, levels = _centred(values[:, features].astype(float))
        shares_missing = 1 - is_seen.sum(1) / max(np.count_nonzero(n_seen), 1)
        return cls(logs, np.zeros(logs.shape), 2**levels, shares_missing)

    @classmethod
    def _of_counts(cls, values: np.ndarray) -> "Panel":
        totals = values.sum(1, dtype=float)
        means = values.mean(0, dtype=float)
        varies = values.max(0) > values.min(0)
        # The better expressed half, as gaps decide for logs.
        features = _chosen_features(np.log2(_some_rows(values) + 0.5), means, means, varies)
        counts = values[:, features].astype(float)
        sizes = np.maximum(totals, 1)[:, None] / max(np.median(totals), 1)
        logs, _ = _centred(np.log2((counts + 0.5) / sizes))
        expected = sizes * counts.sum(0) / sizes.sum()
        return cls(logs, 1 / (np.log(2) ** 2 * (expected + 0.5)), totals, np.zeros(len(totals)))

    def failures(self, batch: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each sample's depth and observed features, as shares of what is typical.

        That is the lesser of its batch's and its group's, since either may be poor by design. But
        a batch that would itself have failed excuses nothing further.
        """

        def share(values: np.ndarray, failed: float) -> np.ndarray:
            of_group = typical_of_group(values, group)
            typical = np.clip(typical_of_group(values, batch), failed * of_group, of_group)
            return values / np.maximum(typical, linalg.TINY)

        return share(self.depths, FAILED_DEPTH), share(1 - self.shares_missing, FAILED_COVERAGE)


def _centred(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take out the features' medians and the samples' levels. Also return those levels."""
    if not logs.shape[1]:
        return logs, np.zeros(len(logs))
    levels = groups.observed_medians((logs - groups.observed_medians(logs)).T)
    logs = logs - np.nan_to_num(levels)[:, None]
    return logs - groups.observed_medians(logs), levels
