"""Adjusted counts of bulk samples."""

import numpy as np
import pytest
from count_studies import samples_with_truth
from helpers import quiet

import ruviii as ruv

DESIGN = {"unwanted": "batch", "biology": "condition"}


def adjusted(adata):
    ruv.pp.recipe_bulk(adata, **DESIGN)
    ruv.pp.adjust_counts(adata)
    return adata.layers["ruviii_counts"]


def centred_logs(counts):
    logs = np.log2(counts + 0.5)
    return logs - np.median(logs - logs.mean(0), axis=1, keepdims=True)


def difference(logs, labels):
    return logs[labels == "1"].mean(0) - logs[labels == "0"].mean(0)


@pytest.mark.parametrize("n_samples", [12, 60])
def test_the_batch_goes_and_the_condition_and_library_sizes_stay(n_samples):
    adata = samples_with_truth(n_samples, 500)
    counts = adjusted(adata)
    assert counts.min() >= 0
    assert not (counts % 1).any()
    np.testing.assert_allclose(counts.sum(1), adata.X.sum(1), rtol=1e-3)
    logs = centred_logs(counts)
    assert difference(centred_logs(adata.X), adata.obs["batch"]).std() > 0.65
    assert difference(logs, adata.obs["batch"]).std() < 0.08
    slope = np.polyfit(adata.var["effect"], difference(logs, adata.obs["condition"]), 1)[0]
    assert slope == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("base", [2, np.e, 10])
def test_the_counts_are_the_adjusted_logs_undone_and_rounded_without_bias(base):
    adata = samples_with_truth(12, 500)
    adata.X += 5
    units = 1e5 / adata.X.sum(1, keepdims=True)
    adata.layers["logs"] = np.log1p(adata.X * units) / np.log(base)
    ruv.pp.ruviii(adata, controls="all", replicates="condition", k=2, layer="logs")
    ruv.pp.adjust_counts(adata)
    exact = np.maximum(base ** adata.layers["ruviii"] - 1, 0)
    exact *= (adata.X.sum(1) / exact.sum(1))[:, None]
    errors = adata.layers["ruviii_counts"] - exact
    assert np.abs(errors).max() < 1
    assert abs(errors.mean()) < 0.02
    assert errors.var() == pytest.approx(1 / 6, rel=0.1)


def test_estimates_are_accepted():
    adata = samples_with_truth(12, 300)
    whole = adjusted(adata.copy())
    adata.X += np.random.default_rng(0).uniform(0, 0.1, adata.shape)
    counts = adjusted(adata)
    assert not (counts % 1).any()
    assert np.corrcoef(np.log1p(counts).ravel(), np.log1p(whole).ravel())[0, 1] > 0.995


def test_with_no_factors_the_counts_come_back():
    adata = samples_with_truth(6, 300, n_batches=1)
    ruv.pp.recipe_bulk(adata, biology="condition")
    assert adata.uns["ruviii"]["k"] == 0
    ruv.pp.adjust_counts(adata)
    np.testing.assert_array_equal(adata.layers["ruviii_counts"], adata.X)


def test_a_gene_that_is_off_in_a_condition_stays_off():
    adata = samples_with_truth(12, 300)
    is_control = (adata.obs["condition"] == "0").to_numpy()
    adata.X[is_control, :30] = 0
    assert not adjusted(adata)[is_control, :30].any()


@pytest.mark.parametrize("filling", [0, np.nan])
def test_a_gene_that_a_batch_never_measured_is_not_invented(filling):
    adata = samples_with_truth(12, 300)
    lacks = (adata.obs["batch"] == "2").to_numpy()
    adata.X[lacks, :30] = filling
    with quiet():
        counts = adjusted(adata)
    np.testing.assert_array_equal(counts[lacks, :30], filling)
    assert np.median(counts[~lacks, :30] / adata.X[~lacks, :30].clip(1)) == pytest.approx(
        1, abs=0.2
    )


def test_a_few_genes_are_adjusted_as_they_are_among_all():
    adata = samples_with_truth(12, 400)
    ruv.pp.recipe_bulk(adata, unwanted="batch", biology="condition")
    genes = np.argsort(adata.X.mean(0))[200:202]
    few = ruv.pp.adjust_counts(adata[:, genes], copy=True).layers["ruviii_counts"]
    ruv.pp.adjust_counts(adata)
    np.testing.assert_allclose(few, adata.layers["ruviii_counts"][:, genes], rtol=0.1, atol=1)
