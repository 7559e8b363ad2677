"""The matcher's clusters, and what must not change a matching."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import ruviii as ruv
from ruviii._core import groups
from ruviii._core.matching.neighbourhoods import rough_centres
from ruviii._core.matching.states import _batch_p_value


def test_centres_are_the_means_of_clear_clusters_however_rare():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(6), [900, 500, 60, 5, 3, 2])
    points = 100 * np.eye(6)[cluster] + np.arange(0, 1200, 200) + rng.normal(size=(len(cluster), 6))
    centres = rough_centres(points, 6, rng, steps=15)
    assert_allclose(centres[centres.argmax(0)], groups.means(points, cluster))


def test_there_are_no_more_centres_than_distinct_points():
    points = np.tile(np.eye(3, dtype=np.float32), (10, 1))
    centres = rough_centres(points, 8, np.random.default_rng(0), steps=15)
    assert_array_equal(centres[centres.argmax(0)], np.eye(3))
    assert len(centres) == 3


def test_random_batches_look_alike_although_states_differ_in_size_and_spread():
    rng = np.random.default_rng(0)
    states = np.repeat(np.arange(6), [200, 100, 50, 8, 5, 1])
    points = rng.normal(size=(len(states), 10)) * np.array([1, 1, 1, 3, 3, 3])[states, None]

    def p_value(shift):
        batch = rng.integers(3, size=len(states))
        shifted = points + shift * (batch == 0)[:, None]
        return _batch_p_value(shifted, states, groups.combine(states, batch))

    z = scipy.special.ndtri([p_value(0) for _ in range(200)])
    assert abs(z.mean()) < 0.25
    assert 0.8 < z.std() < 1.25
    assert p_value(0.7) < 1e-3


def test_first_rows_are_in_order_of_code():
    assert_array_equal(groups.first_rows(np.array([2, -1, 0, 2, 1, 0])), [2, 4, 0])


def _cells(values, batch, convert):
    obs = pd.DataFrame({"batch": batch.astype(str)}, index=np.arange(len(batch)).astype(str))
    return ad.AnnData(convert(values.astype(np.float32)), obs=obs)


@pytest.mark.parametrize(
    ("n_genes", "pool", "convert"),
    [
        (25, True, np.asarray),
        (150, True, sparse.csr_matrix),
        (25, False, sparse.csr_matrix),
        (150, False, np.asarray),
    ],
)
def test_empty_and_constant_genes_change_nothing_in_the_recipe(n_genes, pool, convert, monkeypatch):
    # The added genes would take the wider study past this.
    monkeypatch.setattr("ruviii._core.matching.embedding.MOST_GENES", 160)
    monkeypatch.setattr("ruviii._core.matching.embedding.N_VARIABLE_GENES", 80)
    rng = np.random.default_rng(0)
    batch = rng.integers(3, size=500)
    kind = rng.integers(4, size=500)
    logs = rng.normal(1, 1, (4, n_genes))[kind] + rng.normal(0, 0.3, (3, n_genes))[batch]
    values = np.log1p(rng.poisson(np.exp(logs)))
    places = np.sort(rng.integers(n_genes + 1, size=20))
    padded = np.insert(values, places, rng.choice([0, 0.1, 2.3], 20), axis=1)
    added = places + np.arange(20)

    plain = _cells(values, batch, convert)
    cells = _cells(padded, batch, convert)
    for adata in (plain, cells):
        ruv.pp.recipe_single_cell(adata, "batch", pool=pool, n_comps=10)
    adjusted = np.asarray(ruv.get.adjusted(cells))
    assert_allclose(np.delete(adjusted, added, axis=1), ruv.get.adjusted(plain), atol=1e-4)
    assert_allclose(adjusted[:, added], padded[:, added], atol=1e-6)
    assert_allclose(cells.obsm["X_pca_ruviii"], plain.obsm["X_pca_ruviii"], atol=1e-3)
