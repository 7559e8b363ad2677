"""Level the batches on QCs, repeats and samples together, each weighted by its precision.

A batch that is levelled on its samples loses their mean biology too, and its QCs then carry that
biology with the sign reversed. QCs and bridges have no biology, but they are few, and may sit
apart from the samples in a batch. So for each feature the mean of a specimen's runs in a batch (a
unit) is modelled as

    the batch's level + the specimen's effect + noise,

and the levels are estimated by generalised least squares. Samples have random effects, and the
pooled QC has a fixed one. The noise of QCs, and that of repeats, is what their runs show within a
batch, plus whatever more their units disagree between batches than chance explains. So QCs that
don't track the samples lose their weight.

Values are runs × features, unit means are units × features, and shifts are batches × features.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..._blocks import sizes
from ..._blocks.threads import map_on_threads
from .. import groups
from .outliers import CLIP, MAD_TO_SD

# A feature's variances are moderated by those of the typical one, with these degrees of freedom.
PRIOR_FREEDOM = 4
# As a share of the samples' variance. No run is exact, and specimens are never quite alike.
LEAST_VARIANCE = 0.01


@dataclass(frozen=True)
class Units:
    """The runs of one specimen in one batch. Every array but the first has a row for each unit."""

    of_run: np.ndarray
    batch: np.ndarray
    specimen: np.ndarray
    is_qc: np.ndarray
    n_runs: np.ndarray

    @classmethod
    def of(cls, specimen: np.ndarray, batch: np.ndarray, qc: np.ndarray) -> "Units":
        of_run = groups.combine(specimen, batch)
        first = groups.first_rows(of_run)
        return cls(of_run, batch[first], specimen[first], qc[first], groups.sizes(of_run))

    @cached_property
    def links(self) -> np.ndarray:
        """The codes of the specimens that are in several batches, and -1 for the others."""
        return groups.drop_small(self.specimen, 2)


@dataclass(frozen=True)
class Variance:
    """A variance for each feature, with its degrees of freedom."""

    value: np.ndarray
    freedom: np.ndarray

    @classmethod
    def within(cls, values: np.ndarray, codes: np.ndarray) -> "Variance":
        """Pool the variance within groups. It is 0 where there is no freedom."""
        codes = groups.drop_small(codes, 2)
        if not groups.count(codes):
            return cls(np.zeros(values.shape[1]), np.zeros(values.shape[1], int))
        deviations, freedom = groups.observed_deviations(values[codes >= 0], codes[codes >= 0])
        squares = np.einsum("ij,ij->j", deviations, deviations)
        return cls(squares / np.maximum(freedom, 1), freedom)


@dataclass(frozen=True)
class Disagreement:
    """How the QCs, or the repeats, disagree among themselves."""

    within_batches: Variance  # of a run
    between_batches: Variance  # of a unit, as seen from the mean of its batch's samples


@dataclass(frozen=True)
class Summary:
    """All that the levels of some features depend on, in units of `scale`."""

    scale: np.ndarray  # the standard deviation of the samples within a batch, or NaN
    means: np.ndarray  # units × features
    n_observed: np.ndarray  # batches × features
    qcs: Disagreement
    repeats: Disagreement


def level_shifts(levelled: np.ndarray, group: np.ndarray, units: Units) -> np.ndarray:
    """Return what is still to be subtracted from each batch. Each feature keeps its mean.

    `group` holds the codes of the runs' biological groups, of which the QCs are one.
    """
    n_batches = groups.count(units.batch)
    n_links = groups.count(units.links)
    if not n_links or units.is_qc.all():
        return np.zeros((n_batches, levelled.shape[1]))

    parts = sizes.spans(levelled.shape[1], 4 * len(levelled) + n_batches * (n_batches + n_links))
    alone = len(parts) == 1
    columns = ((levelled[:, part], group, units) for part in parts)
    summaries = list(map_on_threads(_summarise, columns, alone))
    qc_noise = _noise([each.qcs for each in summaries], units, units.is_qc)
    repeat_noise = np.minimum(_noise([each.repeats for each in summaries], units, ~units.is_qc), 1)

    systems = (
        (summary.means, units, qc_noise[part], repeat_noise[part])
        for summary, part in zip(summaries, parts, strict=True)
    )
    shifts = np.hstack(list(map_on_threads(_solve, systems, alone)))
    shifts *= np.nan_to_num(np.concatenate([each.scale for each in summaries]))
    n_observed = np.hstack([each.n_observed for each in summaries])
    return shifts - (shifts * n_observed).sum(0) / np.maximum(n_observed.sum(0), 1)


def _summarise(levelled: np.ndarray, group: np.ndarray, units: Units) -> Summary:
    residuals = np.empty(levelled.shape)
    for rows in groups.members(group):
        residuals[rows] = levelled[rows] - groups.observed_medians(levelled[rows])
    limit = CLIP * MAD_TO_SD * groups.observed_medians(np.abs(residuals))
    qc = units.is_qc[units.of_run]
    for rows in (qc, ~qc):
        residuals[rows] = _pseudo_values(residuals[rows], limit)

    means = _observed_means(residuals, units.of_run)
    variance = Variance.within(means, np.where(units.is_qc, -1, units.batch)).value
    scale = np.sqrt(np.where(variance > 0, variance, np.nan))
    means /= scale
    residuals /= scale
    sample_means = _observed_means(np.where(units.is_qc[:, None], np.nan, means), units.batch)

    def disagreement(kind: np.ndarray) -> Disagreement:
        linking = kind & (units.links >= 0)
        gaps = means[linking] - sample_means[units.batch[linking]]
        return Disagreement(
            Variance.within(residuals, np.where(linking[units.of_run], units.of_run, -1)),
            Variance.within(gaps, units.specimen[linking]),
        )

    n_observed = groups.indicator(units.batch[units.of_run]).T @ ~np.isnan(levelled)
    return Summary(scale, means, n_observed, disagreement(units.is_qc), disagreement(~units.is_qc))


def _pseudo_values(residuals: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """Clip, and scale up so that a mean still moves one for one with the level, as Huber's does."""
    n_observed = np.count_nonzero(~np.isnan(residuals), axis=0)
    n_inside = np.count_nonzero(np.abs(residuals) <= limit, axis=0)
    return np.clip(residuals, -limit, limit) * (n_observed / np.maximum(n_inside, 1))


def _observed_means(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    observed = ~np.isnan(values)
    membership = groups.indicator(codes).T
    counts = membership @ observed
    return membership @ np.where(observed, values, 0) / np.where(counts > 0, counts, np.nan)


def _moderated(parts: list[Variance]) -> np.ndarray:
    """Join the parts' features, and shrink their variances towards the typical one."""
    variance = np.concatenate([part.value for part in parts])
    freedom = np.concatenate([part.freedom for part in parts])
    known = variance > 0
    if not known.any():
        return variance
    # A variance with little freedom is below its expectation more often than above.
    median_of_chi2 = special.chdtri(freedom[known], 0.5) / freedom[known]
    typical = np.median(variance[known] / median_of_chi2)
    return (freedom * variance + PRIOR_FREEDOM * typical) / (freedom + PRIOR_FREEDOM)


def _noise(parts: list[Disagreement], units: Units, kind: np.ndarray) -> np.ndarray:
    """Return the variance of a unit of this kind about its specimen, for each feature."""
    within = _moderated([part.within_batches for part in parts])
    between = _moderated([part.between_batches for part in parts])
    linking = kind & (units.links >= 0)
    if not linking.any():
        return np.ones(len(within))
    within *= np.mean(1 / units.n_runs[linking])
    # Seen from its batch's samples, a unit also moves with their mean biology.
    n_samples = np.bincount(units.batch, ~units.is_qc)
    between -= np.mean(1 / np.maximum(n_samples[units.batch[linking]], 1))
    return np.maximum(np.maximum(within, between), LEAST_VARIANCE)


def _solve(
    means: np.ndarray, units: Units, qc_noise: np.ndarray, repeat_noise: np.ndarray
) -> np.ndarray:
    """Return the batches' levels, having eliminated the effects of the specimens that link them."""
    links = units.links
    linking = links >= 0
    n_batches = groups.count(units.batch)
    n_links = groups.count(links)
    n_features = means.shape[1]

    # A sample that is in one batch has the variance 1: its effect and its noise together.
    noise = np.where(linking[:, None], repeat_noise, 1.0)
    noise[units.is_qc] = qc_noise
    weights = ~np.isnan(means) / noise
    weights[units.is_qc & ~linking] = 0
    weighted = weights * np.nan_to_num(means)
    of_batch = groups.indicator(units.batch).T
    of_link = groups.indicator(links).T

    prior = np.tile(1 / np.maximum(1 - repeat_noise, LEAST_VARIANCE), (n_links, 1))
    prior[units.is_qc[groups.first_rows(links)]] = 1e-9
    effect_precision = (of_link @ weights + prior).T  # features × links
    crossed = np.zeros((n_features, n_batches, n_links))
    crossed[:, units.batch[linking], links[linking]] = weights[linking].T
    scaled = crossed / effect_precision[:, None]

    normal = -scaled @ crossed.transpose(0, 2, 1)
    diagonal = np.arange(n_batches)
    # The ridge gives 0 to a batch in which a feature was never observed.
    normal[:, diagonal, diagonal] += (of_batch @ weights).T + 1e-6
    right = (of_batch @ weighted).T[..., None] - scaled @ (of_link @ weighted).T[..., None]
    return np.linalg.solve(normal, right)[..., 0].T
