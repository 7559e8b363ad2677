"""What a recipe learns of a cohort of samples, so that new samples can be adjusted alike.

The Ŵ of a named batch came from the sample sheet, which says nothing of a new sample. So a
*readout* is learned, a ridge regression that gives each sample of the cohort its Ŵ from its genes.
A new batch may also have a shift of its own, which is measured from what the cohort's biology
leads one to expect.

Values are samples × genes. A design is samples × terms of the biology, centred as the cohort was.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
import scipy  # its subpackages load on first use

from ..._blocks import as_matrix
from .. import groups, linalg
from ..bulk.named import BOLDNESS, MOST_NOISE
from ..de.table import Table
from ..ruv3 import estimator, w_hat
from ..ruv3.estimator import Fit

# The readout's ridge, for standardised genes, as a share of the lesser of samples and genes. With
# many genes it changes nothing, and with about as many as samples it keeps the readout steady.
RIDGE = 0.1
# No gene is taken as quieter than this quantile, or nearly empty ones would outweigh all others.
QUIETEST = 0.25
# In samples. The cohort was levelled on its QCs, which flatters them.
MOST_QC_WORTH = 20


@dataclass(frozen=True)
class Cohort:
    """Each array has one row to a gene. NaN marks a gene that has no say in a step."""

    mean: np.ndarray  # of the adjusted values
    variance: np.ndarray  # of those, beyond the biology
    qc_variance: np.ndarray  # the same among the pooled QCs
    rates: np.ndarray  # for size factors, as in `bulk.logs.Scaling`
    typical: np.ndarray
    level_centres: np.ndarray  # from which a sample's overall level is measured
    readout: np.ndarray  # genes × named factors
    effects: np.ndarray  # genes × terms of the biology

    @classmethod
    def of(
        cls,
        logs: np.ndarray,
        adjusted: np.ndarray,
        named_w: np.ndarray,
        design: np.ndarray,
        is_qc: np.ndarray,
    ) -> "Cohort":
        """Learn all but the normalisation, which the recipe adds."""
        is_observed = ~np.isnan(adjusted)
        n_observed = np.maximum(is_observed.sum(0), 1)
        mean = np.nansum(adjusted, axis=0, dtype=float) / n_observed
        centred = np.where(is_observed, adjusted - mean, 0)
        # A gap counts as the mean, which shrinks a gene's effects by its share of gaps.
        effects = np.linalg.pinv(design, linalg.NEGLIGIBLE_LENGTH) @ centred
        effects *= len(adjusted) / n_observed
        centred -= (design @ effects) * is_observed
        squares = centred**2
        freedom = is_observed[~is_qc].sum(0) - 1 - linalg.column_basis(design).shape[1]
        variance = squares[~is_qc].sum(0) / np.maximum(freedom, 1)
        qc_freedom = is_observed[is_qc].sum(0) - 1
        qc_variance = squares[is_qc].sum(0) / np.where(qc_freedom > 0, qc_freedom, np.nan)
        unused = np.full(len(mean), np.nan)
        readout = _readout(logs, named_w)
        return cls(mean, variance, qc_variance, unused, unused, unused, readout, effects.T)

    def on_genes(self, source: np.ndarray) -> "Cohort":
        """Return it for other genes, given each one's position among ours, or -1."""
        arrays = {field.name: getattr(self, field.name)[source] for field in fields(self)}
        for name, array in arrays.items():
            array[source < 0] = 0 if name in {"readout", "effects", "variance"} else np.nan
        return Cohort(**arrays)

    @property
    def noise(self) -> np.ndarray:
        """The variances for weighing genes. One that never varied has no weight."""
        varies = self.variance > 0
        floor = np.quantile(self.variance[varies], QUIETEST) if varies.any() else 1
        return np.where(varies, np.maximum(self.variance, floor), np.inf)


def _readout(logs: np.ndarray, w: np.ndarray) -> np.ndarray:
    readout = np.zeros((logs.shape[1], w.shape[1]))
    if not w.shape[1]:
        return readout
    means = np.nansum(logs, axis=0) / np.maximum((~np.isnan(logs)).sum(0), 1)
    genes = Table(logs, means).learning_genes()
    centred = np.nan_to_num(logs[:, genes] - means[genes]).astype(float)
    deviations = centred.std(0)
    deviations = np.maximum(deviations, np.quantile(deviations, QUIETEST)) + linalg.TINY
    y = centred / deviations
    ridge = RIDGE * min(y.shape) * np.eye(min(y.shape))
    if len(y) <= len(genes):
        coefficients = y.T @ np.linalg.solve(y @ y.T + ridge, w)
    else:
        coefficients = np.linalg.solve(y.T @ y + ridge, y.T @ w)
    readout[genes] = coefficients / deviations[:, None]
    return readout


def _named_w(
    centred: np.ndarray, alpha: np.ndarray, readout: np.ndarray, whole: np.ndarray
) -> np.ndarray:
    """Read each sample's Ŵ, and make up for the genes that it lacks.

    `whole` is α̂ times the readout, over all the cohort's genes.
    """
    genes = readout.any(1)
    centred, alpha, readout = centred[:, genes], alpha[:, genes], readout[genes]
    w = np.nan_to_num(centred) @ readout
    patterns, pattern = np.unique(np.isnan(centred), axis=0, return_inverse=True)
    for gaps, rows in zip(patterns, groups.members(pattern.ravel()), strict=True):
        w[rows] = w[rows] @ np.linalg.pinv(alpha[:, ~gaps] @ readout[~gaps]) @ whole
    return w


def stored_factors(logs: np.ndarray, reference: Fit, readout: np.ndarray, whole: np.ndarray) -> Fit:
    """Measure the reference's factors in each sample alone: the named ones, and then the others.

    Only the genes' arrays of `reference` are read.
    """
    n_named = readout.shape[1]
    named_alpha = reference.alpha[:n_named]
    named_w = _named_w(logs - reference.mean, named_alpha, readout, whole)
    w = named_w
    t = np.eye(n_named)
    if len(reference.alpha) > n_named:
        further = estimator.transfer(
            as_matrix(logs - named_w @ named_alpha),
            alpha=reference.alpha[n_named:],
            mean=reference.mean,
            controls=reference.controls,
            gene_ranks=reference.gene_ranks,
            profile={},
            complete=True,
        )
        w = np.hstack([w, further.w])
        t = scipy.linalg.block_diag(t, further.t) if n_named else further.t
    return replace(reference, w=w, t=t)


@dataclass(frozen=True)
class NewBatch:
    rows: np.ndarray
    defining: np.ndarray  # those of the rows that measure its shift
    is_qc: np.ndarray  # of each of those
    unknown_terms: np.ndarray  # the mask of terms that some of those have no label for


def _own_shift(deviations: np.ndarray, cohort: Cohort, batch: NewBatch) -> np.ndarray:
    """Return what a batch's samples have in common, shrunk by its signal to noise."""
    # A pool has no biology of its own, so it is worth several samples.
    qc_worth = np.nan_to_num(cohort.variance / (cohort.qc_variance + linalg.RIDGE), nan=1)
    worth = np.where(batch.is_qc[:, None], qc_worth.clip(1, MOST_QC_WORTH), 1)
    n_observed = (worth * ~np.isnan(deviations)).sum(0)
    shift = np.nansum(worth * deviations, axis=0) / np.maximum(n_observed, 1)
    genes = np.flatnonzero(np.isfinite(cohort.noise) & (n_observed > 0))
    out = np.zeros(len(shift))
    if not len(genes):
        return out
    variance = cohort.noise[genes]
    errors = np.sqrt(variance / n_observed[genes])
    z = shift[genes] / errors
    # Without labels, the batch may hold any shares of the groups, so that part of it must stay.
    biology = linalg.column_basis(cohort.effects[genes][:, batch.unknown_terms] / errors[:, None])
    z -= biology @ (biology.T @ z)
    expected = BOLDNESS * max(np.mean(z**2) - 1, 0)
    expected *= np.minimum(variance, MOST_NOISE * np.median(variance))
    out[genes] = z * errors * expected / (expected + variance)
    return out


def with_own_shifts(
    fit: Fit, logs: np.ndarray, cohort: Cohort, design: np.ndarray, batches: list[NewBatch]
) -> Fit:
    """Append a factor for each new batch that differs from the cohort."""
    deviations = logs - fit.w @ fit.alpha - cohort.mean - design @ cohort.effects.T
    w = fit.w
    alpha = fit.alpha
    for batch in batches:
        shift = _own_shift(deviations[batch.defining], cohort, batch)
        if shift.any():
            w = np.column_stack([w, np.isin(np.arange(len(w)), batch.rows)])
            alpha = np.vstack([alpha, shift])
    n_stored = len(fit.alpha)
    if len(alpha) == n_stored:
        return fit
    t = np.eye(len(alpha))
    t[:n_stored, :n_stored] = fit.t
    profile = w_hat.untested_profile(w, t, alpha)
    ranks = np.where(np.isnan(cohort.mean), 0, fit.gene_ranks + len(alpha) - n_stored)
    return replace(fit, w=w, alpha=alpha, t=t, profile=profile, gene_ranks=ranks)
