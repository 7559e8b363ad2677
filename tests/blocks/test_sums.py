"""Sums over columns and groups, against numpy on the dense values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from ruviii._blocks import as_matrix
from ruviii._blocks.sources import column_squares
from ruviii._core import groups
from ruviii._core.inputs.first_pass import make_first_pass


@pytest.fixture
def values(monkeypatch):
    monkeypatch.setattr("ruviii._blocks.sizes.CACHE_ENTRIES", 50)
    return np.random.default_rng(0).poisson(0.5, (90, 30)).astype(np.float32)


@pytest.mark.parametrize("gaps", [False, True])
def test_groups_are_averaged_whether_they_overlap_are_empty_or_span_several_parts(values, gaps):
    if gaps:
        values[4, 2] = np.nan
    codes = np.random.default_rng(1).choice([-1, 0, 1, 3], 90)  # 2 is empty
    membership = sparse.hstack([groups.indicator(codes), groups.indicator(np.arange(90) // 45)])
    matrix = as_matrix(sparse.csr_array(values))
    assert matrix.is_better_summed_by_group(membership.shape[1])
    found = make_first_pass(matrix, membership.tocsr())
    for average, is_member in zip(found.averages, membership.T.toarray() > 0, strict=True):
        expected = np.nanmean(values[is_member], axis=0) if is_member.any() else np.nan
        assert_allclose(average, expected, rtol=1e-6)
    assert_allclose(found.mean, np.nanmean(values, axis=0), rtol=1e-6)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_squares_skip_gaps_and_leave_the_values_alone(values, convert):
    values = values.astype(float)
    values[4, 2] = np.nan
    block = convert(values.copy())
    assert_allclose(column_squares(block), np.nansum(values**2, axis=0))
    assert_allclose(sparse.csr_array(block).toarray(), values)
