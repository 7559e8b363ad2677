"""The measures and checks, on cases whose values are known or against their literal definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA

from ruviii._core.metrics import checks, measures, neighbours
from ruviii._core.ruv3.design import Design


def test_the_span_is_that_of_the_factor_which_replicates_see_least():
    # Four pairs. Each factor has its own contrast between pairs, and its own within them.
    between = np.repeat([[1, 1], [1, -1], [-1, 1], [-1, -1]], 2, axis=0) * [2.0, 5.0]
    within = np.array([[1, 1], [-1, -1], [1, -1], [-1, 1]] * 2)
    design = Design.build(np.arange(8) // 2)
    mixed = (between + within) @ [[1, 2], [0, 3]] + 7  # neither the basis nor the mean matters
    check = checks.replicates_span_w(mixed, design)
    assert check.value == pytest.approx(5**2 + 1)
    assert "14.9 times" in check.note  # (26 / 7) / (1 / 4), by the degrees of freedom
    assert check.concern
    assert not checks.replicates_span_w((between + within)[:, :1], design).concern


def test_biology_is_measured_by_adjusted_r_squared():
    biology = np.repeat([0, 1], 4)
    noise = np.tile([1.0, -1.0], 4)
    values = np.column_stack([noise, noise + 4 * biology])
    # Residual sums of squares of 8 on 6 degrees of freedom, and totals of 8 and 40 on 7.
    in_factors = checks.biology_in_factors("group", biology, values)
    assert in_factors.value == pytest.approx(1 - (8 / 6) / (40 / 7))
    assert "factor 2" in in_factors.note
    in_controls = checks.biology_in_controls("group", biology, values, False)
    assert in_controls.value == pytest.approx(1 - (16 / 6) / (48 / 7))
    assert in_controls.concern
    assert not checks.biology_in_controls("group", biology, values, True).concern


def test_a_line_is_fitted_to_each_columns_observed_values():
    rng = np.random.default_rng(0)
    x = rng.normal(size=30)
    values = x[:, None] + rng.normal(size=(30, 3))
    values[rng.random(values.shape) < 0.3] = np.nan
    x[0] = np.nan
    expected = []
    for column in values.T:
        known = ~np.isnan(column + x)
        r = np.corrcoef(x[known], column[known])[0, 1]
        expected.append(1 - (1 - r**2) * (known.sum() - 1) / (known.sum() - 2))
    assert_allclose(measures.adjusted_r_squared(values, x), expected)


def test_rle_boxes_skip_gaps():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(9, 40))
    values[rng.random(values.shape) < 0.2] = np.nan
    relative = values - np.nanmedian(values, axis=0)
    expected = np.nanquantile(relative, [0.05, 0.25, 0.5, 0.75, 0.95], axis=1)
    assert_allclose(list(vars(measures.rle_boxes(values)).values()), expected)


def test_rle_takes_the_mostly_detected_genes_or_the_best_hundred():
    n_detected = np.repeat([0, 1, 4, 5], [10, 50, 40, 120])
    values = (np.arange(10)[:, None] < n_detected).astype(float)
    assert_equal(measures.rle_genes(values), np.arange(100, 220))
    assert_equal(measures.rle_genes(values[:, :160]), np.arange(60, 160))
    assert_equal(measures.rle_genes(values[:, :30]), np.arange(10, 30))


def test_qc_precision_is_on_the_scale_of_intensities():
    intensities = np.array([90, 100, 110, np.nan, 160, 200, 240])
    precision = measures.qc_precision(np.log2(intensities)[:, None], np.arange(7) < 4)
    assert precision.rsd == pytest.approx(10 / 100)
    assert precision.d_ratio == pytest.approx(10 / 40)


def test_mixing_is_the_share_of_other_batches_over_that_expected():
    # Four far clusters of 16, so that each cell's neighbours are the rest of its cluster.
    cluster = np.repeat(np.arange(4), 16)
    points = 100 * cluster[:, None] + np.random.default_rng(0).normal(size=(64, 2))
    batch = np.repeat([0, 1, 0, 1, 0], [12, 4, 4, 12, 32])
    # The first type has 16 cells of each batch. The second is in one batch, and cannot mix.
    cell_types = cluster // 2
    observed = (12 * 4 / 15 + 4 * 12 / 15) / 16
    assert neighbours.mixing(points, batch, cell_types) == pytest.approx(observed / (16 / 31))
    assert neighbours.mixing(points, cluster % 2, cell_types) == 0
    assert np.isnan(neighbours.mixing(points, cell_types, cell_types))


def test_neighbours_kept_are_those_of_each_batchs_own_pcs():
    rng = np.random.default_rng(0)
    batch = np.repeat([0, 1, 2], [60, 40, 20])  # the last is too small to count
    values = rng.normal(size=(120, 6)) * [4, 2, 1, 0.5, 0.5, 0.5] + 9 * batch[:, None]
    other = rng.normal(size=(120, 3))
    faithful = np.zeros((120, 3))

    def nearest(points):
        return [set(order[1:16]) for order in np.argsort(cdist(points, points))]

    shared = []
    for rows in (batch == 0, batch == 1):
        faithful[rows] = PCA(3).fit_transform(values[rows])
        pairs = zip(nearest(faithful[rows]), nearest(other[rows]), strict=True)
        shared += [len(first & second) / 15 for first, second in pairs]
    kept = neighbours.neighbours_kept(values, [faithful, other], batch)
    assert_allclose(kept, [1, np.mean(shared)])


def test_the_span_counts_observations_that_have_no_replicate():
    # Two pairs with a scatter of 4 about 0, and two lone observations far from them.
    w = np.array([[1.0], [-1], [1], [-1], [10], [-10]])
    check = checks.replicates_span_w(w, Design.build(np.array([0, 0, 1, 1, 2, 3])))
    assert check.value == pytest.approx((4 + 200) / 4)
    assert "20.4 times" in check.note  # (204 / 5) / (4 / 2)
