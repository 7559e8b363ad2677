"""From counts to an adjusted layer."""

import anndata as ad
import numpy as np
import pytest
from accuracy import share, small_study_measures, within
from helpers import contents, quiet, study
from numpy.testing import assert_allclose, assert_equal

import ruviii as ruv
from ruviii._cli import main


@pytest.mark.parametrize(
    "told", [{"unwanted": "batch", "biology": "group"}, {"replicates": "sample"}]
)
def test_bulk_recipe_removes_library_size_and_can_be_rerun(told):
    adata, rng = study(120, 300, noise_sd=0.5), np.random.default_rng(0)
    depth = rng.normal(0, 1, 120)
    counts = rng.poisson(2 ** (adata.X / 3 + 6 + depth[:, None]))
    adata.X = counts.copy()
    ruv.pp.recipe_bulk(adata, **told)
    assert_equal(adata.X, counts)
    factors = counts / (2 ** adata.layers["ruviii_log2"] - 1)
    assert_allclose(np.log2(factors[:, 0]), depth - depth.mean(), atol=0.3)
    assert np.nanstd(factors / factors[:, :1]) < 1e-6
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


def small_study(batch, condition, batch_sd=0.5, rng=0):
    """Return counts with an odd sample, which is larger than the batches, and the true effect."""
    rng = np.random.default_rng(rng)
    batch, condition = np.array(batch), np.array(condition)
    effect = (np.arange(800) < 80) * rng.choice([-1.5, 1.5], 800)
    logs = (
        rng.normal(8, 1.5, 800) + np.outer(condition, effect) + rng.normal(0, 0.4, (len(batch), 1))
    )
    logs += rng.normal(0, batch_sd, (3, 800))[batch] + rng.normal(0, 0.25, logs.shape)
    if batch_sd:
        logs[0] += rng.normal(0, 1, 800)
    obs = {"batch": batch.astype(str), "condition": condition.astype(str)}
    return ad.AnnData(rng.poisson(2**logs).astype(float), obs=obs), effect


def kept_share(adata, effect):
    treated = (adata.obs["condition"] == "1").to_numpy()
    values = adata.layers["ruviii"]
    return (values[treated].mean(0) - values[~treated].mean(0)) @ effect / (effect @ effect)


@pytest.mark.parametrize(
    ("batch", "condition"),
    [
        ([0, 0, 1, 0, 1, 1], [0, 0, 0, 1, 1, 1]),
        ([0, 0, 1, 2, 0, 1, 1, 2], [0] * 4 + [1] * 4),
        ([0] * 3 + [1] * 3 + [2] * 2 + [0] * 3 + [1] * 4 + [2], [0] * 8 + [1] * 8),
    ],
)
def test_a_small_study_loses_its_batches_and_keeps_its_replicates_apart(batch, condition):
    adata, effect = small_study(batch, condition)
    batch_share, spread = small_study_measures(adata)
    assert adata.uns["ruviii"]["k"] == max(batch)
    assert batch_share < 0.25  # the odd sample is not taken for its batch, and stays
    assert 0.9 < spread < 1.05
    assert kept_share(adata, effect) == pytest.approx(1, abs=0.08)
    removed = adata.obsm["ruviii_W"] @ adata.varm["ruviii_alpha"].T
    assert_allclose(adata.layers["ruviii"], adata.layers["ruviii_log2"] - removed)
    assert_allclose(adata.uns["ruviii"]["k_profile"]["norm"].iloc[-1], (removed**2).sum())


def test_a_small_study_with_true_replicates_loses_its_batches_too():
    adata, _ = small_study([0, 0, 1, 1, 2, 2] * 2, [0] * 6 + [1] * 6)
    adata.obs["sample"] = np.arange(12) // 2  # they never cross a batch
    with quiet():
        ruv.pp.recipe_bulk(adata, unwanted="batch", biology="condition", replicates="sample")
    assert share(within(adata.layers["ruviii"], adata.obs["condition"]), adata.obs["batch"]) < 0.15


def test_with_nothing_named_it_only_normalises_and_says_so(caplog):
    adata, _ = small_study([0, 1] * 6, [0] * 6 + [1] * 6)
    ruv.pp.recipe_bulk(adata, biology="condition")
    assert adata.uns["ruviii"]["k"] == 0
    assert_equal(adata.layers["ruviii"], adata.layers["ruviii_log2"])
    assert "removed nothing" in caplog.text
    assert adata.uns["ruviii"]["plan"]["summary"] in caplog.text


def test_replicate_numbers_that_cross_the_condition_remove_none_of_it():
    adata, effect = small_study([0, 1] * 6, [0] * 6 + [1] * 6)
    adata.obs["replicate"] = np.tile(np.arange(6), 2)
    with pytest.warns(ruv.RuvWarning, match="differ in 'condition'.*are not used"):
        ruv.pp.recipe_bulk(adata, unwanted="batch", biology="condition", replicates="replicate")
    assert kept_share(adata, effect) == pytest.approx(1, abs=0.08)
    assert "12 specimens" in ruv.tl.compare(adata, "condition").attrs["model"]


@pytest.mark.parametrize("count", [0, 50])
@pytest.mark.parametrize("n_samples", [12, 60])
def test_empty_and_constant_genes_change_nothing_for_the_others(n_samples, count):
    adata, _ = small_study(np.arange(n_samples) % 3, np.arange(n_samples) % 2)
    padded = ad.AnnData(
        np.hstack([np.full((n_samples, 500), count), adata.X]), obs=adata.obs.copy()
    )
    for one in (adata, padded):
        ruv.pp.recipe_bulk(one, unwanted="batch", biology="condition")
    assert_allclose(padded.layers["ruviii"][:, 500:], adata.layers["ruviii"], atol=1e-8)
    assert_equal(padded.layers["ruviii"][:, :500], padded.layers["ruviii_log2"][:, :500])


def test_the_command_takes_logs_and_quantities(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = study(24, 100, n_groups=2, n_replicates=1)
    adata.obs["age"] = np.random.default_rng(0).uniform(20, 80, 24).round(1)
    adata.to_df().T.to_csv("logs.csv")
    adata.obs.to_csv("sheet.csv", index_label="name")
    flags = "--samples sheet.csv --no-log --unwanted batch --biology group age --compare age -o out"
    assert main(["bulk", "logs.csv", *flags.split()]) == 0
    ruv.pp.recipe_bulk(adata, unwanted="batch", biology=["group", "age"], log=False)
    assert_allclose(ad.read_h5ad("out/adjusted.h5ad").layers["ruviii"], adata.layers["ruviii"])
