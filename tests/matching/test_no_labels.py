"""Matching without labels."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from accuracy import error, share
from helpers import cells, fitted, study
from integration import score
from numpy.testing import assert_allclose

import ruviii as ruv


def scores(adata):
    return score(adata.obsm["X_pca_ruviii"][:, :20], adata.obs["type"], adata.obs["batch"])


def set_purity(adata, column="prps_batch_set"):
    table = pd.crosstab(adata.obs[column], adata.obs["type"])
    return table.max(axis=1).sum() / table.sum().sum()


@pytest.mark.parametrize("labelled", ["none", "half", "one batch", "all"])
def test_recipe_mixes_batches_and_keeps_types(labelled):
    adata = cells()
    known = {"half": np.arange(900) % 2 == 0, "one batch": adata.obs["batch"] == "0"}.get(
        labelled, np.ones(900, bool)
    )
    adata.obs["label"] = adata.obs["type"].where(known)
    ruv.pp.recipe_single_cell(adata, "batch", cell_type=None if labelled == "none" else "label")
    purity, mixing = scores(adata)
    assert purity > 0.99
    assert mixing > 0.9
    assert "ruviii" not in adata.layers
    if labelled != "none":
        assert adata.obs["prps_ruviii_batch_set"].dropna().isin(list("0123")).mean() > 0.97


@pytest.mark.parametrize("seed", range(4))
def test_types_absent_from_each_others_batch_are_not_matched(seed):
    adata = cells(1500, 2, 5, rng=seed)
    batch = adata.obs["batch"]
    kind = adata.obs["type"]
    adata = adata[~(((batch == "0") & (kind == "0")) | ((batch == "1") & (kind == "1")))].copy()
    ruv.pp.recipe_single_cell(adata, "batch")
    assert not adata.obs["prps_ruviii_batch_set"][adata.obs["type"].isin(["0", "1"])].notna().any()
    assert scores(adata)[0] > 0.99


def close_lone_types(batch_size, seed):
    """Return four batches of five types. Only batch 0 has type 0, and only batch 1 its relative."""
    rng = np.random.default_rng(seed)
    batch = np.arange(4 * batch_size) % 4
    kind = rng.integers(5, size=len(batch))
    kind = np.where((kind < 2) & (kind != batch), kind + 2, kind)
    centres = rng.normal(0, 0.7, (5, 200))
    centres[1] = centres[0] + rng.normal(0, 0.7, 200)
    values = centres[kind] + rng.normal(size=(len(batch), 200))
    values += rng.normal(0, 0.5, (4, 200))[batch] + rng.normal(0, 0.1, (4, 5, 200))[batch, kind]
    return ad.AnnData(values, obs={"batch": batch.astype(str)}), kind < 2


def joins_close_lone_types(batch_size, seed):
    adata, is_lone = close_lone_types(batch_size, seed)
    ruv.pp.prps(adata, "batch")
    in_a_set = adata.obs["prps_batch_set"].notna()
    assert in_a_set[~is_lone].mean() > 0.8
    return in_a_set[is_lone].any()


@pytest.mark.parametrize("batch_size", [60, 400])
def test_the_unpooled_matching_seldom_puts_close_lone_types_in_its_sets(batch_size):
    assert sum(joins_close_lone_types(batch_size, seed) for seed in range(6)) <= 1


def test_many_batches_and_a_sample(monkeypatch):
    monkeypatch.setattr("ruviii._core.matching.unlabelled.SAMPLE_SIZE", 1000)
    monkeypatch.setattr("ruviii._core.matching.unlabelled.LEAST_PER_BATCH", 60)
    adata = cells(3000, 30, n_genes=200)
    ruv.pp.prps(adata, "batch")
    assert set_purity(adata) > 0.99
    assert 1000 < adata.obs["prps_batch_set"].notna().sum() <= 30 * 60


def test_matching_is_seeded():
    first, again, other = (
        ruv.pp.prps(cells(400), "batch", rng=seed, copy=True).obs for seed in (1, 1, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)


def test_a_treatment_survives_within():
    adata = cells(1200)
    adata.obs["treated"] = treated = np.arange(1200) % 2 == 0
    adata.X = adata.X.toarray() + np.outer(treated, np.arange(300) >= 270).astype(np.float32)
    ruv.pp.recipe_single_cell(adata, "batch", within="treated", write_layer=True)
    assert (
        adata.obs.groupby("prps_ruviii_batch_set", observed=True)["treated"].nunique() == 1
    ).all()
    after = adata.layers["ruviii"][:, 270:]
    assert_allclose(after[treated].mean() - after[~treated].mean(), 1, atol=0.05)
    assert share(adata.layers["ruviii"], adata.obs["batch"]) < 0.1 * share(
        adata.X, adata.obs["batch"]
    )


def test_a_quantity_with_no_labels_and_no_batches():
    adata = study(400, 300, k=1, batch_sd=0, n_replicates=1)
    adata.obs["depth"] = adata.obsm["W"][:, 0]
    ruv.pp.prps(adata, continuous="depth")
    assert error(fitted(adata, replicates=None, prps="prps", k=1)) < 0.2


def test_tiny_batches_warn():
    one = cells(18, 1, 1)
    twins = ad.concat([one, one], label="batch", index_unique="-")  # so that they surely match
    with pytest.warns(ruv.RuvWarning, match="too few to match reliably"):
        ruv.pp.prps(twins, "batch")
