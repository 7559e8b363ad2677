"""The quick PCA against a full SVD, on rows that are sorted and types that are rare."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from ruviii._blocks import as_matrix
from ruviii._core.adjusted import quick
from ruviii._core.adjusted.centred import Centred
from ruviii._core.adjusted.pca import principal_components
from ruviii._core.adjusted.sketch import sketch_of

N_CELLS = 6000
N_GENES = 360
N_COMPS = 15
N_MARKERS = 12


@pytest.fixture(autouse=True)
def _quick_on_small_data(monkeypatch):
    monkeypatch.setattr(quick, "FEWEST_ROWS", 100)
    monkeypatch.setattr(quick, "START_GENES", 60)


def with_rare_types(first_rows):
    """Return noise, and a type of 20 adjacent cells at each first row, with quiet markers."""
    rng = np.random.default_rng(0)
    values = rng.standard_normal((N_CELLS, N_GENES)) * np.linspace(1, 0.3, N_GENES)
    values[:, -N_MARKERS * len(first_rows) :] = 0
    for number, row in enumerate(first_rows):
        markers = N_GENES - 1 - N_MARKERS * number - np.arange(N_MARKERS)
        values[row : row + 20, markers] = rng.normal(6.5, 0.5, (20, N_MARKERS))
    return values.astype(np.float32)


def quick_pcs(values):
    n_obs, n_genes = values.shape
    no_w = np.zeros((n_obs, 0))
    no_alpha = np.zeros((0, n_genes))
    genes = np.ones(n_genes, bool)
    return principal_components(as_matrix(values), no_w, no_alpha, genes, N_COMPS, approximate=True)


@pytest.mark.parametrize("first_rows", [[0], [200], [N_CELLS - 20], range(150, 6000, 600)])
def test_rare_types_of_adjacent_cells_keep_their_components(first_rows):
    values = with_rare_types(first_rows)
    exact = np.linalg.eigvalsh(np.cov(values.T))[::-1]
    pcs = quick_pcs(values)
    assert 0.999 < pcs.variance.sum() / exact[:N_COMPS].sum() < 1 + 1e-5
    assert_allclose(pcs.variance_ratio[0], exact[0] / exact.sum(), rtol=1e-3)
    marker_weight = (pcs.loadings[-N_MARKERS * len(first_rows) :] ** 2).sum()
    assert marker_weight > 0.95 * len(first_rows)


def test_the_promise_holds_where_all_genes_vary_alike():
    values = np.random.default_rng(0).standard_normal((2000, N_GENES))
    exact = np.linalg.eigvalsh(np.cov(values.T))[-N_COMPS:]
    assert quick_pcs(values).variance.sum() > 0.999 * exact.sum()


def test_data_of_low_rank_is_solved_exactly():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(500, 3)) @ rng.normal(size=(3, N_GENES))
    exact = np.linalg.eigvalsh(np.cov(values.T))[::-1]
    assert_allclose(quick_pcs(values).variance, exact[:N_COMPS], atol=1e-6)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_empty_and_constant_genes_change_nothing(convert):
    values = with_rare_types([200])[:1500]
    places = [0, 0, 7, 100, N_GENES]
    padded = np.insert(values, places, [0, 0.1, 0, 7.3, 0], axis=1)
    added = places + np.arange(len(places))
    plain = quick_pcs(convert(values))
    pcs = quick_pcs(convert(padded))
    assert_allclose(pcs.scores, plain.scores, atol=1e-4)
    assert_array_equal(pcs.loadings[added], 0)


@pytest.mark.parametrize("gaps", [False, True])
def test_the_sketch_estimates_the_gram_matrix_in_any_form(gaps, monkeypatch):
    rng = np.random.default_rng(0)
    values = rng.poisson(1.0, (3000, 6)).astype(float)
    values[1000:] += [3, 3, 0, 0, 0, 0]  # sorted by type
    w = rng.normal(size=(3000, 2))
    centred = Centred(None, values.mean(0), rng.normal(size=(2, 6)))
    if gaps:
        values[::7, 1] = np.nan
    adjusted = np.nan_to_num(values - centred.mean - w @ centred.alpha)
    sketch = sketch_of(as_matrix(values), w, centred, 32)
    gram = adjusted.T @ adjusted
    assert np.linalg.norm(sketch.T @ sketch - gram) < 0.15 * np.linalg.norm(gram)

    monkeypatch.setattr("ruviii._blocks.sizes.BLOCK_ENTRIES", 3000)
    monkeypatch.setattr("ruviii._blocks.sizes.CHUNK_ENTRIES", 1000)
    assert_allclose(
        sketch_of(as_matrix(sparse.csr_array(values)), w, centred, 32), sketch, atol=1e-4
    )
