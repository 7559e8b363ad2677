"""The weights and sums of a test, each against its known value."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ruviii._blocks import as_matrix
from ruviii._core.de import libraries, procedure, sums, weights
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


def test_a_mean_of_cells_counts_by_its_precision():
    rng = np.random.default_rng(0)
    sizes = np.resize([10.0, 40, 40, 400], 20)
    # Cells vary 160 times as much as donors, so n₀ is 160.
    values = rng.normal(0, np.sqrt(1 + 160 / sizes)[:, None], (20, 500))
    assert_allclose(weights.weights_by_size(values, TWO_ARMS, sizes)[:, 0], sizes / (sizes + 160))


def test_two_libraries_of_a_specimen_count_as_their_sum_does():
    rates = np.random.default_rng(0).uniform(50, 500, 200)
    counts = np.outer([1, 3, 4], rates)
    row = np.array([0, 0, 1])
    both = libraries.Libraries(None, row, row, np.ones(3), counts, None)
    request = libraries.Request("arm", [], True, False, procedure.Options())
    table = libraries._table(request, both, np.arange(200), [], None)[0]
    assert_allclose(table.counting_variance * np.log(2) ** 2, [1 / (4 * rates)] * 2, rtol=0.01)


def test_normalised_values_are_summed_in_units_of_one_count():
    counts = np.array([[1, 2.5, 0], [0, 1, 7.3], [4.2, 1, 1]])
    logs = as_matrix(np.log1p(8 * counts))
    found = sums.sum_libraries(logs, np.array([0, 0, 1]), True, Logarithm(np.e, whole=False))
    assert_allclose(found.values, [counts[0] + counts[1], counts[2]])
