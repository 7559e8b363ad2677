"""Matching without labels, choosing controls, and the recipes."""

import numpy as np
import pandas as pd
import pytest
from accuracy import error, share, within
from helpers import cells, contents, fitted, study
from integration import score
from numpy.testing import assert_allclose, assert_equal

import ruviii as ruv


def scores(adata):
    return score(adata.obsm["X_pca_ruviii"][:, :20], adata.obs["type"], adata.obs["batch"])


def set_purity(adata, column="prps_batch_set"):
    table = pd.crosstab(adata.obs[column], adata.obs["type"])
    return table.max(axis=1).sum() / table.sum().sum()


@pytest.mark.parametrize("labelled", ["none", "half", "one batch", "all"])
def test_recipe_mixes_batches_and_keeps_types(labelled):
    adata = cells()
    known = {"half": np.arange(900) % 2 == 0, "one batch": adata.obs["batch"] == "0"}.get(labelled, np.ones(900, bool))
    adata.obs["label"] = adata.obs["type"].where(known)
    ruv.pp.recipe_single_cell(adata, "batch", cell_type=None if labelled == "none" else "label")
    purity, mixing = scores(adata)
    assert purity > 0.99
    assert mixing > 0.9
    assert "ruviii" not in adata.layers
    if labelled != "none":
        assert set(adata.obs["prps_ruviii_batch_set"].dropna()) == set("0123")


@pytest.mark.parametrize("seed", range(4))
def test_types_absent_from_each_others_batch_are_not_matched(seed):
    adata = cells(1500, 2, 5, rng=seed)
    batch, kind = adata.obs["batch"], adata.obs["type"]
    adata = adata[~(((batch == "0") & (kind == "0")) | ((batch == "1") & (kind == "1")))].copy()
    ruv.pp.recipe_single_cell(adata, "batch")
    assert not adata.obs["prps_ruviii_batch_set"][adata.obs["type"].isin(["0", "1"])].notna().any()
    assert scores(adata)[0] > 0.99


def test_many_batches_and_a_sample(monkeypatch):
    monkeypatch.setattr("ruviii._core.neighbourhoods.SAMPLE_SIZE", 1000)
    monkeypatch.setattr("ruviii._core.neighbourhoods.LEAST_PER_BATCH", 60)
    adata = cells(3000, 30, n_genes=200)
    ruv.pp.prps(adata, "batch")
    assert set_purity(adata) > 0.99
    assert 1000 < adata.obs["prps_batch_set"].notna().sum() <= 30 * 60


def test_matching_is_seeded():
    first, again, other = (ruv.pp.prps(cells(400), "batch", rng=seed, copy=True).obs for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_a_treatment_survives_within():
    adata = cells(1200)
    adata.obs["treated"] = treated = np.arange(1200) % 2 == 0
    adata.X = adata.X.toarray() + np.outer(treated, np.arange(300) >= 270).astype(np.float32)
    ruv.pp.recipe_single_cell(adata, "batch", within="treated", write_layer=True)
    assert (adata.obs.groupby("prps_ruviii_batch_set", observed=True)["treated"].nunique() == 1).all()
    after = adata.layers["ruviii"][:, 270:]
    assert_allclose(after[treated].mean() - after[~treated].mean(), 1, atol=0.05)
    assert share(adata.layers["ruviii"], adata.obs["batch"]) < 0.1 * share(adata.X, adata.obs["batch"])


def test_a_quantity_with_no_labels_and_no_batches():
    adata = study(400, 300, k=1, batch_sd=0, n_replicates=1)
    adata.obs["depth"] = adata.obsm["W"][:, 0]
    ruv.pp.prps(adata, continuous="depth")
    assert error(fitted(adata, replicates=None, prps="prps", k=1)) < 0.2


def test_tiny_batches_warn():
    with pytest.warns(ruv.RuvWarning, match="too few to match reliably"):
        ruv.pp.prps(cells(36, 2, 1), "batch")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "told", [{"unwanted": "batch", "biology": "group"}, {"biology": "sample"}, {"unwanted": "batch"}]
)
def test_chosen_controls_are_nearly_as_good_as_true_ones(told, seed):
    adata = ruv.datasets.simulate(300, 500, n_groups=6, biology_sd=3, rng=seed)
    ruv.pp.negative_controls(adata, **told)
    best = error(fitted(adata))
    assert error(fitted(adata, controls="negative_control")) < 1.2 * best
    assert error(fitted(adata, controls=np.arange(500) % 5 == 0)) > 1.2 * best
    assert adata.var.groupby("control")["negative_control_score"].median().is_monotonic_increasing


def test_shares_equal_a_two_way_analysis_of_variance():
    adata = study(60, 30)
    ruv.pp.negative_controls(adata, unwanted="batch", biology="group", n_hidden=0)

    def rss(*names):
        x = np.column_stack([np.ones(60), *(pd.get_dummies(adata.obs[name]) for name in names)])
        return ((adata.X - x @ np.linalg.lstsq(x, adata.X, rcond=None)[0]) ** 2).sum(0)

    noise = rss("batch", "group") / (60 - 6)
    assert_allclose(adata.var["negative_control_biological"], (rss("batch") - 56 * noise) / rss(), atol=1e-10)
    assert_allclose(adata.var["negative_control_unwanted"], (rss("group") - 57 * noise) / rss(), atol=1e-10)


@pytest.mark.parametrize("biology", ["type", None])
def test_controls_in_umi_data_are_expressed_and_stable(biology):
    adata = cells()
    silent = np.arange(300) >= 200
    adata.X = adata.X.multiply(~silent | (np.random.default_rng(0).random(adata.shape) < 0.005)).tocsr()
    ruv.pp.negative_controls(adata, unwanted="batch", biology=biology, n_genes=30)
    chosen = adata.var["negative_control"]
    assert not chosen[silent].any()
    assert adata.var["control"][chosen].mean() > 0.8


def test_controls_from_a_list_alone_or_with_the_data():
    adata, listed = study(200, biology_sd=3), [f"gene_{j}" for j in range(20, 60)]
    ruv.pp.negative_controls(adata, genes=listed, unwanted="batch", biology="group")
    chosen = adata.var[adata.var["negative_control"]]
    assert len(chosen) == 20
    assert set(chosen.index) <= set(listed)
    assert chosen["control"].mean() >= 0.9
    ruv.pp.negative_controls(adata, genes=listed)
    assert list(adata.var_names[adata.var["negative_control"]]) == listed
    assert "negative_control_score" not in adata.var


@pytest.mark.parametrize("told", [{"unwanted": "batch", "biology": "group"}, {"replicates": "sample"}])
def test_bulk_recipe_removes_library_size_and_can_be_rerun(told):
    adata, rng = study(120, 300, noise_sd=0.5), np.random.default_rng(0)
    depth = rng.normal(0, 1.5, 120)
    adata.X = counts = rng.poisson(2 ** (adata.X / 3 + 6 + depth[:, None]))
    ruv.pp.recipe_bulk(adata, **told)
    assert_equal(adata.X, counts)
    assert_allclose(adata.layers["ruviii_log2"], np.log2(counts + 1))
    group = adata.obs["group"]
    assert within(adata.layers["ruviii"], group).corrwith(within(depth, group)[0]).abs().median() < 0.1
    assert share(adata.layers["ruviii"], group) > 0.5
    first = contents(adata)
    ruv.pp.recipe_bulk(adata, **told)
    assert_equal(contents(adata), first)


def test_bulk_recipe_notices_logs():
    adata = study()
    adata.X -= adata.X.min()
    with pytest.warns(ruv.RuvWarning, match="look like logs already"):
        ruv.pp.recipe_bulk(adata, replicates="sample")
    adata.X -= 5
    with pytest.raises(ruv.InputError, match="negative values"):
        ruv.pp.recipe_bulk(adata, replicates="sample")
