"""Weighted least squares for every gene at once, where each value may have its own weight.

The model of gene j is  y_j = others × a_j + tested × b_j + (a level for each subject) + noise.
Only b_j is reported. The subjects' levels are swept out of the normal equations, so a study of
many pairs costs no more than one without. They are either free (the subjects are blocks) or drawn
towards zero (a random effect, as with limma's `duplicateCorrelation`).

`values` is rows × genes, with NaN for a gap. `precision` is rows × genes, or rows × 1 where all
genes share it. `others` and `tested` are rows × columns.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._blocks import sizes
from .. import groups, linalg
from .moderated_t import MOST_ALONG_LOST_AXES


@dataclass(frozen=True)
class Terms:
    """The columns of a linear model."""

    tested: np.ndarray
    others: np.ndarray
    subjects: np.ndarray | None = None  # each row's subject, if some have several rows
    correlation: float | None = None  # between rows of one subject; None makes subjects blocks

    @property
    def has_blocks(self) -> bool:
        return self.subjects is not None and self.correlation is None

    def allowing_for(self, columns: np.ndarray) -> "Terms":
        return replace(self, others=np.hstack([self.others, columns]))

    def within_blocks(self, columns: np.ndarray) -> np.ndarray:
        """Return what the subjects' own levels leave of some columns."""
        if self.subjects is None or not self.has_blocks:
            return columns
        left = groups.deviations(columns, self.subjects)
        is_rounding = np.linalg.norm(left, axis=0) < 1e-9 * np.linalg.norm(columns, axis=0)
        return np.where(is_rounding, 0, left)

    def basis(self, *columns: np.ndarray) -> np.ndarray:
        """Return an orthonormal basis of what these columns add to the blocks."""
        return linalg.column_basis(self.within_blocks(np.hstack(columns)))

    def rank(self, *columns: np.ndarray) -> int:
        return self.basis(*columns).shape[1]

    @property
    def is_estimable(self) -> bool:
        return self.rank(self.others, self.tested) == self.rank(self.others) + self.tested.shape[1]

    @property
    def freedom(self) -> int:
        """The residual degrees of freedom of a gene without gaps."""
        n_blocks = (
            groups.count(self.subjects) if self.subjects is not None and self.has_blocks else 0
        )
        return len(self.tested) - n_blocks - self.rank(self.others, self.tested)


@dataclass(frozen=True)
class Regression:
    """Each gene's fit."""

    effects: np.ndarray  # contrasts × genes; NaN where the observed values cannot give one
    unscaled: np.ndarray  # genes × contrasts × contrasts: their covariance over the gene's variance
    squares: np.ndarray  # each gene's weighted residual sum of squares
    freedom: np.ndarray  # each gene's residual degrees of freedom
    residuals: np.ndarray  # rows × genes, times the root of their precision, and 0 in a gap

    @property
    def unscaled_variances(self) -> np.ndarray:
        """Contrasts × genes."""
        return np.einsum("gcc->cg", self.unscaled)

    def standardised_residuals(self) -> np.ndarray:
        """Return the residuals over their gene's standard deviation."""
        variances = self.squares / np.maximum(self.freedom, 1)
        return self.residuals / np.sqrt(np.where(variances > 0, variances, np.inf))


def _orthonormal_columns(terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """Return a basis of the model, and the map from its coefficients to the tested ones."""
    known = terms.basis(terms.others)
    tested = terms.within_blocks(terms.tested)
    added, triangle = np.linalg.qr(tested - known @ (known.T @ tested))
    to_tested = np.hstack([np.zeros((len(triangle), known.shape[1])), np.linalg.inv(triangle)])
    return np.hstack([known, added]), to_tested


class _Subjects:
    """The subjects' levels, for given weights. `weights` is rows × genes, or rows × 1."""

    def __init__(self, terms: Terms, weights: np.ndarray) -> None:
        n_rows = len(weights)
        # Rows that are uncorrelated within subjects are independent, and have no level to sweep.
        if terms.subjects is None or terms.correlation == 0:
            self.membership = sparse.csr_array((n_rows, 0))
        else:
            self.membership = groups.indicator(terms.subjects)
        self.weights = weights
        totals = self.membership.T @ weights
        self.n_free = (totals > 0).sum(0) if terms.has_blocks else 0
        self.pull = np.zeros(1)  # the prior's precision, which draws each level towards zero
        if terms.correlation:
            typical = weights.sum(0) / np.maximum((weights > 0).sum(0), 1)
            self.pull = typical * (1 - terms.correlation) / terms.correlation
        self.totals = np.where(totals > 0, totals + self.pull, np.inf)

    def levels(self, values: np.ndarray) -> np.ndarray:
        return (self.membership.T @ (self.weights * values)) / self.totals

    def swept(self, values: np.ndarray) -> np.ndarray:
        if not self.membership.shape[1]:
            return values
        return values - self.membership @ self.levels(values)

    def grams(self, basis: np.ndarray) -> np.ndarray:
        """Return genes × columns × columns of normal equations, with the levels swept out."""
        n_rows, n_columns = basis.shape
        if self.weights.shape[1] < n_columns:
            grams = (basis.T * self.weights.T[:, None]) @ basis
        else:
            outer = (basis[:, :, None] * basis[:, None, :]).reshape(n_rows, -1)
            grams = (self.weights.T @ outer).reshape(-1, n_columns, n_columns)
        if self.membership.shape[1]:
            sums = [self.membership.T @ (self.weights * column[:, None]) for column in basis.T]
            scaled = (np.array(sums) / np.sqrt(self.totals)).transpose(2, 0, 1)
            grams -= scaled @ scaled.transpose(0, 2, 1)
        return grams


def _invert(
    grams: np.ndarray, gappy: np.ndarray, contrasts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each gene's pseudo-inverse, its rank, and which contrasts it can give."""
    inverses = np.empty_like(grams)
    ranks = np.full(len(grams), grams.shape[1])
    estimable = np.ones((len(grams), len(contrasts)), bool)
    inverses[~gappy] = np.linalg.inv(grams[~gappy])

    # Gaps can take away a whole direction of the model.
    information, axes = np.linalg.eigh(grams[gappy])
    kept = information > linalg.NEGLIGIBLE_EIGENVALUE
    reciprocals = 1 / np.where(kept, information, np.inf)
    inverses[gappy] = (axes * reciprocals[:, None]) @ axes.transpose(0, 2, 1)
    ranks[gappy] = kept.sum(1)
    along_lost_axes = (np.abs(contrasts @ axes) * ~kept[:, None]).max(2)
    estimable[gappy] = along_lost_axes < MOST_ALONG_LOST_AXES * np.abs(contrasts).max(1)
    return inverses, ranks, estimable


def _regress_some(
    values: np.ndarray,
    precision: np.ndarray,
    terms: Terms,
    basis: np.ndarray,
    contrasts: np.ndarray,
) -> Regression:
    n_genes = values.shape[1]
    observed = ~np.isnan(values)
    scale = precision.max(0)
    weights = precision / scale
    if not observed.all():
        weights = weights * observed
        values = np.where(observed, values, 0)
    subjects = _Subjects(terms, weights)
    gappy = ~(weights > 0).all(0)
    inverses, ranks, estimable = _invert(subjects.grams(basis), gappy, contrasts)

    products = (weights * subjects.swept(values)).T @ basis
    coefficients = (inverses @ products[:, :, None])[:, :, 0]
    left = values - basis @ coefficients.T
    residuals = subjects.swept(left) * np.sqrt(weights * scale)
    squares = np.einsum("ij,ij->j", residuals, residuals)
    squares += scale * subjects.pull * (subjects.levels(left) ** 2).sum(0)
    freedom = observed.sum(0) - ranks - subjects.n_free
    unscaled = contrasts @ inverses @ contrasts.T / scale[:, None, None]
    unscaled[~estimable] = np.nan
    return Regression(
        effects=np.where(estimable, coefficients @ contrasts.T, np.nan).T,
        unscaled=np.broadcast_to(unscaled, (n_genes, *unscaled.shape[1:])),
        squares=np.where(freedom > 0, squares, 0),
        freedom=freedom.astype(float),
        residuals=residuals,
    )


def regress(
    values: np.ndarray, precision: np.ndarray, terms: Terms, contrasts: np.ndarray | None = None
) -> Regression:
    """Fit every gene. `contrasts` weighs the tested columns, and by default takes each alone."""
    basis, to_tested = _orthonormal_columns(terms)
    on_basis = to_tested if contrasts is None else contrasts @ to_tested
    n_rows, n_columns = basis.shape
    parts = []
    for genes in sizes.spans(values.shape[1], n_columns * max(n_rows, n_columns)):
        own = precision if precision.shape[1] == 1 else precision[:, genes]
        parts.append(_regress_some(values[:, genes], own, terms, basis, on_basis))
    return Regression(
        effects=np.hstack([part.effects for part in parts]),
        unscaled=np.concatenate([part.unscaled for part in parts]),
        squares=np.concatenate([part.squares for part in parts]),
        freedom=np.concatenate([part.freedom for part in parts]),
        residuals=np.hstack([part.residuals for part in parts]),
    )


def typical_precision(precision: np.ndarray) -> np.ndarray:
    """Return each row's precision in the typical gene, relative to the other rows."""
    return (precision / precision.mean(0)).mean(1)


def leverages(precision: np.ndarray, terms: Terms) -> np.ndarray:
    """Return the share of each row's noise that the model fits, in the typical gene."""
    basis = _orthonormal_columns(terms)[0]
    weights = typical_precision(precision)[:, None]
    subjects = _Subjects(terms, weights)
    swept = subjects.swept(basis)
    of_columns = ((swept @ np.linalg.inv(subjects.grams(basis)[0])) * swept).sum(1)
    of_subject = subjects.membership @ (1 / subjects.totals[:, 0])
    return weights[:, 0] * (of_columns + of_subject)
