"""The random draws, against scipy's distributions."""

import numpy as np
import pytest
from scipy import stats

from ruviii._core.counts import draws, reference
from ruviii._core.counts.denoise import denoised

TAILS = (np.arange(2000) + 0.5) / 2000


def quantiles(size, odds):
    return draws.quantiles(TAILS, np.full(len(TAILS), size), np.full(len(TAILS), odds))


@pytest.mark.parametrize(("size", "odds"), [(0.2, 0.01), (3.5, 0.4), (200.0, 0.03), (1.0, 1.5)])
def test_small_negative_binomials_are_exact(size, odds):
    expected = stats.nbinom.isf(TAILS, size, 1 / (1 + odds))
    np.testing.assert_array_equal(quantiles(size, odds), expected)


@pytest.mark.parametrize(("trials", "chance"), [(1, 0.3), (7, 0.999), (24, 0.6), (5000, 0.001)])
def test_small_binomials_are_exact(trials, chance):
    expected = stats.binom.isf(TAILS, trials, chance)
    np.testing.assert_array_equal(quantiles(-float(trials), -chance), expected)


@pytest.mark.parametrize(
    ("size", "odds"), [(-60.0, -0.5), (-1e6, -0.9), (-400.0, -0.98), (40.0, 3.0), (0.7, 90.0)]
)
def test_large_draws_have_the_right_mean_and_variance(size, odds):
    counts = quantiles(size, odds)
    assert counts.mean() == pytest.approx(size * odds, rel=0.01)
    assert counts.var() == pytest.approx(size * odds * (1 + odds), rel=0.04)


def test_chances_belong_to_their_place():
    whole = draws.chances(5, 0, (40, 51))
    np.testing.assert_array_equal(draws.chances(5, 17, (9, 51)), whole[17:26])
    assert len(np.unique(whole)) == whole.size
    assert stats.kstest(draws.as_uniform(whole).ravel(), "uniform").pvalue > 0.01


@pytest.mark.parametrize("unit", [0.3, 1.0, 8.0])
def test_mean_logs_give_their_mean_counts_back(unit):
    means = np.geomspace(0.001, 100, 12)
    counts = np.arange(5000)[:, None]
    mean_logs = (stats.nbinom.pmf(counts, 5, 5 / (5 + means)) * np.log1p(unit * counts)).sum(0)
    found = reference.mean_counts(mean_logs[None], np.array([unit]), np.full(12, 1 / 5))
    np.testing.assert_allclose(found[0], means, rtol=0.03)


def test_profiles_lose_their_noise_and_keep_their_differences():
    means = np.full((20, 600), 40.0)
    means[:10, :200] = 80
    means[:10, 200:220] = 0
    sums = np.random.default_rng(0).poisson(means).astype(float)
    profiles = 2 * denoised(sums, np.full(sums.shape, 2.0))
    assert profiles[:, 220:].std(0).mean() < 0.2 * np.sqrt(40)
    assert profiles[:10, :200].mean() == pytest.approx(80, rel=0.02)
    assert not profiles[:10, 200:220].any()
