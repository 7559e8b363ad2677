"""Hidden factors add power, and take no real effect."""

import re

import anndata as ad
import numpy as np
import pytest
from de_studies import (
    N_GENES,
    NUMBERS,
    assert_true_list,
    bulk,
    gene_list,
    planted,
    with_hidden_factors,
)
from helpers import quiet
from numpy.testing import assert_allclose
from scipy import stats

import ruviii as ruv
from ruviii._core.de import broadness, hidden, variances
from ruviii._core.de.regression import Regression, Terms, regress


def n_found(table):
    return (table["fdr"] < 0.05).sum()


def test_factors_that_chance_put_there_add_power():
    effect = planted(0.05, 0.6)
    adata = bulk((12, 12), effect, 2 * with_hidden_factors(0.1))
    table = ruv.tl.compare(adata, "arm")
    assert re.search("[23] hidden factors", table.attrs["model"])
    assert (table["fdr"][:50] < 0.05).mean() > 0.7
    assert (ruv.tl.compare(adata, "arm", n_hidden=0)["fdr"][:50] < 0.05).mean() < 0.5
    assert 0.8 < table["t"][50:].std() < 1.1


def tumours(rng=1):
    """Return a broad effect, most of which lies along the factors in which specimens vary."""
    rng = np.random.default_rng(rng)
    loadings = rng.normal(0, 0.3, (2, N_GENES))
    effect = 2.5 * loadings.sum(0) + rng.normal(0, 0.5, N_GENES)
    scores = rng.normal(size=(2, 12, 2))
    scores -= scores.mean(1, keepdims=True)
    return bulk((12, 12), effect, scores.reshape(24, 2) @ loadings), effect


def test_a_broad_effect_is_kept_whole_and_the_model_says_so():
    adata, effect = tumours()
    table = ruv.tl.compare(adata, "arm")
    assert "hidden factors follow 'b - a' beyond chance, and are kept" in table.attrs["model"]
    plain = ruv.tl.compare(adata, "arm", n_hidden=0)
    assert n_found(table) == pytest.approx(n_found(plain), rel=0.05)
    tested = table["effect"].notna()
    assert np.polyfit(effect[tested], table["effect"][tested], 1)[0] == pytest.approx(1, abs=0.08)


def test_each_contrast_is_judged_for_itself():
    effect = tumours()[1]
    is_tumour = np.arange(24) % 3 == 2
    logs = with_hidden_factors(0) + np.outer(is_tumour, effect)
    logs[np.arange(24) % 3 == 1] = logs[np.arange(24) % 3 == 0]
    adata = bulk((12, 12), logs=logs, group=np.tile(["a", "b", "tumour"], 8))
    table, plain = (ruv.tl.compare(adata, "group", n_hidden=most) for most in (None, 0))
    ratios = (table["se"] / plain["se"]).groupby(table["contrast"]).median()
    assert ratios["tumour - a"] == pytest.approx(1, abs=0.1)
    assert ratios["b - a"] < 0.85


@pytest.mark.parametrize("lean", [2, 5])
def test_a_confounder_is_kept_with_a_warning_whose_cures_remove_it(lean):
    effect = planted(0.05, 2.5)
    adata = bulk((12, 12), effect, with_hidden_factors(lean, 1))
    with pytest.warns(ruv.RuvWarning, match="little is left.*`controls=.all.`"):
        assert n_found(ruv.tl.compare(adata, "arm")) > 200
    for controls in ("all", np.arange(N_GENES) >= 700):
        table = ruv.tl.compare(adata, "arm", controls=controls)
        assert (table["fdr"][:50] < 0.05).mean() > 0.55
        assert n_found(table[50:]) < 12


@pytest.mark.parametrize("controls", [None, "all"])
def test_a_response_that_varies_between_specimens_is_not_taken_for_a_factor(controls):
    effect = planted(0.1, 2)
    adata = bulk((12, 12), logs=np.outer(np.r_[np.zeros(12), np.linspace(0.5, 1.5, 12)], effect))
    assert_true_list(gene_list(adata, controls=controls), effect, power=0.95)


@pytest.mark.parametrize("are_counts", [True, False])
def test_listed_controls_set_the_level_where_all_other_genes_rise(are_counts):
    is_spike = np.arange(N_GENES) < 40
    adata = bulk(effect=1.0 * ~is_spike, level=10)
    if not are_counts:
        adata.X = np.log2(adata.X + 0.5)
    adata.var["spike"] = is_spike
    effects = ruv.tl.compare(adata, "arm", controls="spike")["effect"]
    assert_allclose([effects[:40].mean(), effects[40:].mean()], [0, 1], atol=0.1)


def test_the_order_of_genes_and_rows_makes_no_difference(monkeypatch):
    monkeypatch.setattr("ruviii._core.de.table.LEARNING_GENES", 300)
    monkeypatch.setattr("ruviii._core.de.procedure.BLEND", (0, 1))  # so that p itself shows
    adata = bulk((12, 12), planted(0.1), with_hidden_factors(0.3), batch=np.tile(list("xyz"), 8))
    rng = np.random.default_rng(0)
    shuffled = adata[rng.permutation(24), rng.permutation(N_GENES)].copy()
    with quiet():
        first, second = (
            ruv.tl.compare(each, "arm", covariates="batch").set_index("gene")[NUMBERS]
            for each in (adata, shuffled)
        )
    assert_allclose(second.loc[first.index], first, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("are_counts", [True, False])
def test_wild_genes_in_one_library_cost_the_others_no_power(are_counts):
    powers = []
    for excess in (1, 100):
        adata = bulk((3, 3), planted(0.1, 1.2))
        adata.X[1, -50:] *= excess
        if not are_counts:
            adata.X = np.log2(adata.X / np.median(adata.X, axis=1, keepdims=True) + 0.01)
        table = ruv.tl.compare(adata, "arm", n_hidden=0)
        powers.append((table["fdr"][:100] < 0.05).mean())
    assert powers[1] > 0.75 * powers[0] > 0.25


def test_a_wild_gene_keeps_its_own_variance():
    squares = np.random.default_rng(0).chisquare(6, 1000)
    squares[0] = 600
    found = variances.moderate(
        Regression(None, None, squares, np.full(1000, 6.0), None), np.zeros(1000)
    )
    assert (found.variances[0], found.freedom[0]) == (100, 6)
    assert_allclose(found.variances[1:], 1, atol=0.25)


def test_the_rotation_test_is_uniform_where_genes_share_a_factor():
    rng = np.random.default_rng(0)
    terms = Terms(np.repeat([[0.0], [1.0]], 4, axis=0), np.ones((8, 1)))
    pvalues = []
    for _ in range(200):
        values = rng.normal(size=(8, 60)) + np.outer(rng.normal(size=8), rng.normal(size=60))
        pvalues += [*broadness.pvalues(regress(values, np.ones((8, 1)), terms), np.arange(60), 6)]
    assert stats.kstest(pvalues, "uniform").statistic < 0.14


@pytest.mark.parametrize("n_factors", [0, 1, 3])
@pytest.mark.parametrize("shape", [(10, 2000), (300, 80)])
def test_the_factors_in_the_residuals_are_counted(n_factors, shape):
    rng = np.random.default_rng(0)
    scores = np.linalg.qr(rng.normal(size=(shape[0], n_factors)))[0] * np.sqrt(shape[0])
    residuals = rng.normal(size=shape) + scores @ rng.normal(0, 0.4, (n_factors, shape[1]))
    found = hidden.shared_factors(residuals / np.linalg.norm(residuals, axis=0), shape[0], 30)
    assert found.count == n_factors
    assert np.linalg.norm(found.scores.T @ scores) ** 2 >= 0.85 * n_factors * shape[0]


def test_what_is_usually_left_of_a_factor_is_that_of_a_held_out_direction():
    rng = np.random.default_rng(0)
    sizes = np.sqrt(np.r_[30, 12, 6, 3, np.ones(8)])
    ratios = []
    for _ in range(1000):
        turned = stats.ortho_group.rvs(12, random_state=rng) * sizes
        axes = np.linalg.svd(turned[1:])[2][:2]
        left = turned - turned @ axes.T @ axes
        ratios.append((left[0] ** 2).sum() / ((left[1:] ** 2).sum() / 9))
    shared = hidden.SharedFactors(np.empty((12, 2)), sizes[:11] ** 2, (sizes**2).sum())
    assert 1 + hidden.usual_excess(shared, 12, 2) == pytest.approx(np.median(ratios), rel=0.1)


def test_a_joint_test_of_one_contrast_is_its_t_test():
    adata = bulk((12, 12), logs=with_hidden_factors(0.3))
    with quiet():
        joint, single = (ruv.tl.compare(adata, "arm", joint=joint) for joint in (True, False))
    assert_allclose(joint["pvalue"], single["pvalue"])


def test_real_tumours_give_limmas_list():
    adata = ruv.datasets.bladder()
    ruv.pp.prps(adata, "batch", biology="status", size=4)
    ruv.tl.fit(adata, controls="all", prps="prps", k=3)
    table = ruv.tl.compare(adata, "status", baseline="Normal")
    # limma 3.54.1 finds 11,937, with the batch in its model.
    assert n_found(table.query("contrast == 'Cancer - Normal'")) == pytest.approx(11937, rel=0.01)


@pytest.mark.slow
def test_technical_replicates_do_not_cost_real_tumours_their_effect(real_data):
    adata = ad.read_h5ad(real_data / "lung.h5ad")
    plain = ruv.tl.compare(adata, "tissue", sample="sample", n_hidden=0)
    with quiet():
        ruv.tl.fit(adata, controls="all", replicates="sample")
        assert n_found(ruv.tl.compare(adata, "tissue")) > 0.7 * n_found(plain)


@pytest.mark.parametrize("n_controls", [12, 25])
def test_a_few_controls_remove_a_confounder_and_their_error_is_allowed_for(n_controls):
    false = []
    for seed in range(5):
        adata = bulk(
            (12, 12), planted(0.05, 2.5), with_hidden_factors(3, 1, rng=seed + 1), rng=seed
        )
        table = ruv.tl.compare(adata, "arm", controls=adata.var_names[-n_controls:])
        assert (table["fdr"][:50] < 0.05).mean() > 0.6
        false.append(n_found(table[50:]))
    assert np.median(false) < 6
