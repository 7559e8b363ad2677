"""The weights, sums and widening of a test, each against its known value."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ruviii._blocks import as_matrix
from ruviii._core.bulk import small_study
from ruviii._core.de import libraries, procedure, sums, variances, weights
from ruviii._core.de.annotations import averaging_matrix
from ruviii._core.de.regression import Terms
from ruviii._core.de.table import Table
from ruviii._core.inputs.counts_in_logs import Logarithm

TWO_ARMS = Terms(np.repeat([[0.0], [1.0]], 10, axis=0), np.ones((20, 1)))


@pytest.mark.parametrize("biological", [0.02, 0.4])
def test_the_biological_variance_is_what_counting_leaves(biological):
    rng = np.random.default_rng(0)
    counting = np.full((20, 2000), 0.05)
    table = Table(rng.normal(0, np.sqrt(counting + biological)), rng.random(2000), counting)
    found = weights.first_weighting(table, TWO_ARMS)
    assert_allclose(found.precision(table), 1 / (0.05 + biological), rtol=0.08)
    assert_allclose(found.counting_share(table), 0.05 / (0.05 + biological), rtol=0.08)


def test_a_mean_of_cells_counts_by_its_precision():
    rng = np.random.default_rng(0)
    sizes = np.resize([10.0, 40, 40, 400], 20)
    # Cells vary 160 times as much as donors, so n₀ is 160.
    values = rng.normal(0, np.sqrt(1 + 160 / sizes)[:, None], (20, 500))
    assert_allclose(weights.weights_by_size(values, TWO_ARMS, sizes)[:, 0], sizes / (sizes + 160))


def test_two_libraries_of_a_specimen_count_as_their_sum_does():
    rates = np.random.default_rng(0).uniform(50, 500, 200)
    counts = np.outer([1, 3, 4], rates)
    both = libraries.Libraries(None, np.array([0, 0, 1]), np.ones(3), counts, None)
    table = libraries._table_of_counts(
        both, averaging_matrix(both.row, counts.sum(1)), np.arange(200), [], []
    )
    assert_allclose(table.counting_variance * np.log(2) ** 2, [1 / (4 * rates)] * 2, rtol=0.01)


def test_normalised_values_are_summed_in_units_of_one_count():
    counts = np.array([[1, 2.5, 0], [0, 1, 7.3], [4.2, 1, 1]])
    logs = as_matrix(np.log1p(8 * counts))
    found = sums.sum_libraries(logs, np.array([0, 0, 1]), True, Logarithm(np.e, whole=False))
    assert_allclose(found.values, [counts[0] + counts[1], counts[2]])


def with_a_leaning_factor():
    """Return a table in which half of the genes vary between specimens, and half by counting."""
    rng = np.random.default_rng(0)
    varies = np.arange(2000) < 1000
    score = rng.normal(size=20)
    score += 0.7 * TWO_ARMS.tested[:, 0] - score.reshape(2, 10).mean(1).repeat(10)
    counting = np.tile(np.where(varies, 0.001, 0.2), (20, 1))
    noise = rng.normal(0, np.sqrt(counting + 0.04 * varies))
    values = noise + np.outer(score, rng.normal(0, 0.3, 2000) * varies)
    return Table(values, varies + rng.random(2000) / 10, counting), varies


def run(table, joint):
    options = {"joint": joint, "fitted": None, "most_hidden": 0}
    return procedure.run(table, TWO_ARMS, np.eye(1), **options).statistics


def test_only_the_genes_that_vary_between_specimens_are_widened(monkeypatch):
    table, varies = with_a_leaning_factor()
    widened = run(table, joint=False)["se"][0]
    monkeypatch.setattr(variances, "widening", lambda t, *_: np.ones(len(t)))
    ratios = widened / run(table, joint=False)["se"][0]
    assert np.median(ratios[varies]) > 1.1
    assert np.median(ratios[~varies]) < 1.03


def test_a_joint_test_of_one_contrast_is_its_t_test_with_the_same_widening():
    table = with_a_leaning_factor()[0]
    assert_allclose(run(table, joint=True)["pvalue"], run(table, joint=False)["pvalue"])


def test_a_small_study_looks_for_factors_in_its_well_expressed_genes():
    rng = np.random.default_rng(0)
    r = rng.normal(size=(12, 600))
    r[:, :300] += np.outer(np.resize([1, -1], 12), rng.normal(size=300))
    levels = np.arange(600.0)
    assert small_study._hidden_directions(r, levels, 12).shape[1] == 0
    assert small_study._hidden_directions(r, -levels, 12).shape[1] == 1
