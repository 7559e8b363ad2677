"""Features that are empty or constant change nothing for the others, in any recipe."""

import anndata as ad
import numpy as np
import pytest
from helpers import cells, quiet, study
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_equal

import ruviii as ruv

seeded = settings(
    max_examples=6, derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)


def with_idle_features(adata, fills, rng):
    """Scatter a feature for each fill among the others."""
    idle = ad.AnnData(np.tile(fills, (adata.n_obs, 1)).astype(adata.X.dtype), obs=adata.obs[[]])
    idle.var_names = "idle " + idle.var_names
    joined = ad.concat([adata, idle], axis=1, merge="first")
    places = np.append(np.arange(adata.n_vars), rng.uniform(-1, adata.n_vars, len(fills)))
    return joined[:, np.argsort(places)].copy()


def mass_spec(rng):
    adata = study(72, 60, rng=rng)
    intensities = 2 ** (adata.X + 12 + rng.normal(0, 0.3, (72, 1)))
    adata.X = np.where(rng.random(adata.shape) < rng.choice([0, 0.1]), 0, intensities)
    adata.obs["order"] = rng.permutation(72)
    options = {
        "order": rng.choice(["order", None]),
        "replicates": rng.choice(["sample", "sample", None]),
        "biology": rng.choice(["group", None]),
        "controls": rng.choice(["all", None, None]),
    }
    return adata, lambda data: ruv.pp.recipe_mass_spec(data, "batch", **options)


def bulk(rng):
    adata = study(48, 200, noise_sd=0.5, rng=rng)
    adata.X = rng.poisson(2 ** (adata.X / 3 + 6 + rng.normal(0, 1, (48, 1)))).astype(float)
    options = rng.choice([{"unwanted": "batch", "biology": "group"}, {"replicates": "sample"}])
    return adata, lambda data: ruv.pp.recipe_bulk(data, **options)


def single_cell(rng):
    adata = cells(300, n_genes=100, rng=rng)
    adata = ad.AnnData(adata.to_df(), obs=adata.obs)
    options = {"cell_type": rng.choice(["type", None]), "n_comps": 10, "write_layer": True}
    return adata, lambda data: ruv.pp.recipe_single_cell(data, "batch", **options)


@pytest.mark.parametrize(
    ("make", "fills"),
    [
        (mass_spec, [0, np.nan, 1, 5000]),
        pytest.param(bulk, [0, np.nan], marks=pytest.mark.slow),
        pytest.param(single_cell, [0, np.nan, 2], marks=pytest.mark.slow),
    ],
)
@seeded
@given(seed=st.integers(0, 1000), n_idle=st.integers(1, 150))
@example(seed=805, n_idle=90)  # in bulk, pseudo-samples that share noise beside empty features
def test_idle_features_change_nothing(make, fills, seed, n_idle):
    rng = np.random.default_rng(seed)
    adata, recipe = make(rng)
    padded = with_idle_features(adata, rng.choice(fills, n_idle), rng)
    with quiet():
        recipe(adata)
        recipe(padded)
    assert padded.uns["ruviii"]["k"] == adata.uns["ruviii"]["k"]
    assert_allclose(padded[:, adata.var_names].layers["ruviii"], adata.layers["ruviii"], atol=1e-4)
    idle = padded[:, padded.var_names.str.startswith("idle")].layers["ruviii"]
    assert_equal(idle, idle[[0] * len(idle)])
