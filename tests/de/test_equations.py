"""The equations of docs/test_rules.md, written out for logs without gaps."""

import anndata as ad
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import ruviii as ruv
from ruviii._core.de import hidden, procedure
from ruviii._core.de.moderated_t import variance_prior  # which is held to limma's elsewhere

N_ROWS = 16
N_GENES = 600


def moderated_fit(y, design, most_borrowed):
    """Equations 1 and 2."""
    inverse = np.linalg.inv(design.T @ design)
    coefficients = inverse @ design.T @ y
    residuals = y - design @ coefficients
    d = N_ROWS - design.shape[1]
    squares = (residuals**2).sum(0)
    d0, trend = variance_prior(squares, np.full(N_GENES, float(d)), y.mean(0))
    d0 = min(d0, most_borrowed)
    return coefficients, inverse, residuals, (d0 * trend + squares) / (d0 + d), d0 + d


def literal(y, arm, k):
    design = np.column_stack([arm, np.ones(N_ROWS)])
    d = N_ROWS - 2
    coefficients, inverse, residuals, variances, plain_freedom = moderated_fit(y, design, np.inf)
    b = coefficients[0]
    plain_variance = inverse[0, 0] * variances

    # Equation 3: the factors.
    deviations = np.sqrt((residuals**2).sum(0) / d)
    r = residuals / deviations
    u, _, v = np.linalg.svd(r, full_matrices=False)

    # Equations 4 and 5: their loadings, and how far they differ between the arms.
    larger = np.column_stack([design, u[:, :k]])
    coefficients, larger_inverse, _, variances, freedom = moderated_fit(y, larger, 10)
    a = coefficients[2:].T
    delta = np.zeros(k)
    for _ in range(200):
        weights = np.exp(-0.5 * (b - a @ delta) ** 2 / plain_variance) / variances
        delta = np.linalg.solve((a.T * weights) @ a, (a.T * weights) @ b)

    # Equation 6: the adjusted test.
    excess = hidden.usual_excess(hidden.shared_factors(r, d, 30), d, k)
    own_share = (v[:k] ** 2).sum(0)
    variance = (larger_inverse[0, 0] + delta @ delta) * variances
    variance *= (1 + excess) / (1 - own_share) ** 2

    # Equation 7: the rotation test.
    rows = np.vstack([b / np.sqrt(inverse[0, 0]) / deviations, u[:, :d].T @ r])
    rows /= np.linalg.norm(rows, axis=0)
    directions = stats.uniform_direction(d + 1).rvs(4000, random_state=0)
    p = (np.median((directions @ rows) ** 2, axis=1) >= np.median(rows[0] ** 2)).mean()
    return (b, plain_variance, plain_freedom), (b - a @ delta, variance, freedom), p


def test_the_test_is_its_equations(monkeypatch):
    rng = np.random.default_rng(0)
    arm = np.repeat([0, 1], N_ROWS // 2)
    scores = rng.normal(size=(2, N_ROWS // 2, 2))
    scores = (scores - scores.mean(1, keepdims=True)).reshape(N_ROWS, 2) + 0.55 * arm[:, None]
    noise = rng.normal(size=(N_ROWS, N_GENES)) * rng.uniform(0.6, 1.4, N_GENES)
    y = noise + scores @ rng.normal(size=(2, N_GENES)) + rng.normal(8, 2, N_GENES)
    # The controls confirm both factors, so this only turns their axes.
    monkeypatch.setattr(hidden, "shown_by_controls", lambda shared, *_: shared)
    pvalues = []
    test = procedure.broadness.pvalues
    monkeypatch.setattr(
        procedure.broadness, "pvalues", lambda *given: pvalues.append(test(*given)) or pvalues[0]
    )
    table = ruv.tl.compare(ad.AnnData(y, obs={"arm": arm.astype(str)}), "arm", n_hidden=2)

    plain, adjusted, p = literal(y, arm, 2)
    assert_allclose(pvalues[0], p, atol=0.08)
    # Equation 8: the blend.
    share = np.clip((pvalues[0] - 0.1) / 0.3, 0, 1)
    assert share > 0
    effect, variance, freedom = (
        (1 - share) * first + share * second for first, second in zip(plain, adjusted, strict=True)
    )
    assert_allclose(table["effect"], effect, atol=2e-3)
    assert_allclose(table["se"], np.sqrt(variance), rtol=2e-3)
    expected = 2 * stats.t.sf(np.abs(effect) / np.sqrt(variance), freedom)
    assert_allclose(table["pvalue"], expected, rtol=0.02)
