"""The recipe removes what is named, and keeps the biology that is not."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from bulk_studies import simulated
from helpers import quiet
from numpy.testing import assert_allclose, assert_equal

import ruviii as ruv
from ruviii._messages import muted
from ruviii._report.study import AssessedFit
from ruviii._report.verdict import judge


def fitted(adata, **options):
    told = {"unwanted": "batch", "biology": "condition"} | options
    return ruv.pp.recipe_bulk(adata, copy=True, **told)


def adjusted(adata, **options):
    return fitted(adata, **options).layers["ruviii"]


def verdict(adata):
    with muted():
        return judge(AssessedFit.of(adata, "ruviii", None, None))


@pytest.mark.parametrize(("n", "n_batches"), [(20, 2), (52, 4), (240, 40)])
def test_at_every_size_the_batches_go_and_the_hidden_effect_stays(n, n_batches):
    study = simulated(n, n_batches)
    logs = adjusted(study.adata)
    assert study.kept(logs) == pytest.approx(1, abs=0.04)
    assert abs(study.left(logs)) < 0.1
    # A batch's mean is known to 0.3 / sqrt(its samples), and the linear model has that error.
    assert study.error(logs) < 0.33 * np.sqrt(n_batches / n)


def test_where_the_batches_have_no_effect_nothing_changes():
    result = fitted(simulated(strength=0).adata)
    assert np.std(result.layers["ruviii"] - result.layers["ruviii_log2"]) < 0.015


def test_a_batch_effect_that_is_graded_goes_from_each_sample():
    study = simulated(96, 2, strength=0.5, graded=0.25)
    result = fitted(study.adata)
    own = study.batch_effect @ result.varm["ruviii_alpha"][:, 0]
    of_one_batch = (study.adata.obs["batch"] == "0").to_numpy()
    assert np.corrcoef(result.obsm["ruviii_W"][of_one_batch, 0], own[of_one_batch])[0, 1] > 0.9
    assert study.kept(result.layers["ruviii"]) == pytest.approx(1, abs=0.04)


def test_biology_that_leans_to_a_batch_loses_no_more_than_its_batches_means():
    study = simulated(200, 2)
    study.hidden = (np.arange(200) % 2) ^ (np.arange(200) // 4 % 5 == 0)  # 80 to 20
    study.adata.X = study.adata.X * 2 ** np.outer(
        study.hidden, np.random.default_rng(1).normal(size=1000)
    )
    assert study.kept(adjusted(study.adata)) > 0.6  # the batches explain 0.36 of it


def test_a_few_genes_with_a_large_effect_lose_it():
    study = simulated(strength=0)
    in_batch = (study.adata.obs["batch"] == "0").to_numpy()
    study.adata.X[np.ix_(in_batch, np.arange(10))] *= 8
    logs = adjusted(study.adata)[:, :10]
    assert abs(np.median(logs[in_batch].mean(0) - logs[~in_batch].mean(0))) < 0.2


def test_k_changes_only_the_number_of_factors():
    adata = simulated().adata
    automatic = fitted(adata)
    assert automatic.uns["ruviii"]["k"] == 3
    assert_equal(adjusted(adata, k=3), automatic.layers["ruviii"])
    assert_allclose(adjusted(adata, k=2), ruv.get.adjusted(automatic, k=2))
    with quiet():
        larger = fitted(adata, k=4)
    assert_allclose(ruv.get.adjusted(larger, k=3), automatic.layers["ruviii"])
    assert "nothing shows to be unwanted" in larger.uns["ruviii"]["plan"]["summary"]


def test_the_order_of_samples_and_genes_makes_no_difference():
    adata = simulated(n_genes=1500).adata
    rng = np.random.default_rng(1)
    rows, genes = rng.permutation(48), rng.permutation(1500)
    assert_allclose(adjusted(adata[rows, genes].copy()), adjusted(adata)[rows][:, genes], atol=1e-6)


def test_quantities_are_removed_or_kept_as_they_are_named():
    adata = simulated(60).adata
    rng = np.random.default_rng(1)
    purity = rng.normal(size=60)
    age = np.round(50 + 8 * purity + 8 * rng.normal(size=60)).astype(int)
    of_purity, of_age = rng.normal(0, 0.3, (2, 1000))
    adata.X = rng.poisson(
        adata.X * 2 ** (np.outer(purity, of_purity) + np.outer((age - 50) / 10, of_age))
    )
    adata.obs["purity"], adata.obs["age"] = purity, age
    result = fitted(adata, continuous="purity", biology=["condition", "age"])
    design = np.column_stack([purity, age / 10, np.ones(60)])
    slopes = np.linalg.lstsq(design, result.layers["ruviii"], rcond=None)[0]
    assert slopes[0] @ of_purity / (of_purity @ of_purity) == pytest.approx(0, abs=0.05)
    assert slopes[1] @ of_age / (of_age @ of_age) == pytest.approx(1, abs=0.05)
    assert "+ age" in ruv.tl.compare(result, "condition").attrs["model"]


@pytest.mark.parametrize("missing", [0, 0.15])
def test_logs_are_adjusted_as_they_are_gaps_and_all(missing):
    study = simulated()
    logs = study.truth + study.batch_effect - 8
    logs[np.random.default_rng(1).random(logs.shape) < missing] = np.nan
    logs[:, 0] = np.nan if missing else 0
    result = fitted(ad.AnnData(logs, obs=study.adata.obs), log=False)
    assert_equal(np.isnan(result.layers["ruviii"]), np.isnan(logs))
    gap = (result.layers["ruviii"] - study.truth)[:, 1:]
    assert np.nanstd(gap - np.nanmean(gap, axis=0)) < 0.12
    assert ruv.tl.compare(result, "condition").attrs["matrix"] == "the values in `X`"


@pytest.mark.parametrize("log", [True, False])
def test_listed_controls_give_the_level_and_the_factors_that_they_show(log):
    study = simulated(strength=0)
    rng = np.random.default_rng(1)
    is_control = np.arange(1100) >= 1000
    rise = np.outer(study.adata.obs["condition"] == "1", ~is_control)
    degradation = rng.normal(size=48)
    loadings = rng.normal(0, 0.4, 1100)
    logs = np.hstack([study.truth, 9 + rng.normal(0, 0.1, (48, 100))])
    logs += rise + np.outer(degradation, loadings) + rng.normal(0, 0.5, (48, 1))
    adata = ad.AnnData(rng.poisson(2**logs) if log else logs, obs=study.adata.obs)
    result = adjusted(adata, unwanted=None, controls=is_control, log=log)[:, :1000]
    treated = rise[:, 0] == 1
    assert np.median(result[treated].mean(0) - result[~treated].mean(0)) == pytest.approx(
        1, abs=0.12
    )
    assert np.std(np.polyfit(degradation, result - study.truth, 1)[0]) < 0.1
    assert study.kept(result) > 0.85


def with_repeats():
    study = simulated(40, n_genes=400)
    rng = np.random.default_rng(1)
    specimen = np.r_[np.arange(40), np.arange(16)]
    batch = np.r_[np.arange(40), np.arange(16) + 1] % 4
    logs = study.truth[specimen] + rng.normal(0, 0.3, (4, 400))[batch]
    obs = pd.DataFrame({"specimen": specimen, "batch": batch}).astype(str).rename(index=str)
    return ad.AnnData(rng.poisson(2 ** (logs + rng.normal(0, 0.1, logs.shape))), obs=obs)


@pytest.mark.parametrize("unwanted", [None, "batch"])
def test_with_replicates_it_is_the_papers_estimator(unwanted):
    adata = with_repeats()
    adata.X *= 20  # so that counting doesn't bias the logs
    controls = np.arange(400) < 200
    ruv.pp.recipe_bulk(adata, unwanted=unwanted, replicates="specimen", controls=controls, k=3)
    paper = {"controls": controls, "replicates": "specimen", "k": 3, "layer": "ruviii_log2"}
    ruv.pp.ruviii(adata, **paper, key_added="paper")
    assert_allclose(adata.layers["ruviii"], adata.layers["paper"], atol=1e-9)


def test_a_correct_fit_on_replicates_is_not_red():
    adata = with_repeats()
    ruv.pp.recipe_bulk(adata, unwanted="batch", replicates="specimen")
    assert verdict(adata).concerns == []


def test_a_failed_library_changes_little_for_the_others():
    adata = simulated(12, 2, level=6).adata
    without = adjusted(adata[1:].copy())
    adata.X[0] = np.random.default_rng(1).binomial(adata.X[0].astype(int), 0.01)
    result = fitted(adata)
    removed = (result.layers["ruviii_log2"] - result.layers["ruviii"])[1:]
    expected = fitted(adata[1:].copy()).layers["ruviii_log2"] - without
    assert np.std((removed - removed.mean(0)) - (expected - expected.mean(0))) < 0.05


def test_depth_alone_changes_no_share_in_the_adjusted_counts():
    adata = simulated(60, 2, level=5).adata
    faint = adata.X.mean(0) < np.quantile(adata.X.mean(0), 0.2)
    shallow = (adata.obs["batch"] == "0").to_numpy()
    adata.X[shallow] = np.random.default_rng(1).binomial(adata.X[shallow].astype(int), 0.05)
    counts = ruv.pp.adjust_counts(fitted(adata), copy=True).layers["ruviii_counts"]
    shares = [counts[rows][:, faint].sum() / counts[rows].sum() for rows in (shallow, ~shallow)]
    assert shares[0] / shares[1] == pytest.approx(1, abs=0.1)


def test_a_gene_that_is_off_in_women_stays_off():
    adata = simulated(12, 2).adata
    is_man = np.isin(np.arange(12), [0, 2, 4, 6, 1, 3])
    adata.X[:, :10] = np.outer(is_man, np.ones(10)) * np.random.default_rng(1).poisson(
        2000, (12, 10)
    )
    counts = ruv.pp.adjust_counts(fitted(adata), copy=True).layers["ruviii_counts"][:, :10]
    assert not counts[~is_man].any()
    assert_allclose(counts[is_man], 2000, rtol=0.7)


def test_batches_that_are_the_biology_are_refused_and_nested_ones_are_named():
    adata = simulated().adata
    adata.obs["site"] = adata.obs["batch"].isin(["0", "1"]).astype(str)
    with pytest.raises(ruv.InputError, match="'site' is wholly confounded"):
        fitted(adata, unwanted="site", biology="batch")
    with pytest.warns(ruv.RuvWarning, match="share no biology.*`within`"):
        fitted(adata, biology="site")
    assert fitted(adata, within="site").uns["ruviii"]["k"] == 2


def by_the_papers_route(with_column):
    study = simulated(96, strength=0.1)
    adata = ad.AnnData(study.truth + study.batch_effect, obs=study.adata.obs)
    adata.X += 2 * np.outer(study.hidden, np.random.default_rng(1).normal(size=1000))
    if with_column:
        adata.obs["tissue"] = study.hidden.astype(str)
    ruv.pp.prps(adata, "batch", biology="condition", size=3)
    return adata


@pytest.mark.parametrize(
    ("with_column", "words"), [(True, r"'tissue' keeps \d%"), (False, "nothing to do with 'batch'")]
)
def test_the_papers_route_tells_of_the_biology_that_it_removed(with_column, words):
    adata = by_the_papers_route(with_column)
    with pytest.warns(ruv.RuvWarning, match=words):
        ruv.pp.ruviii(adata, controls="all", prps="prps")
    del adata.uns["ruviii"]["warnings"]  # as an earlier release stored it
    assert verdict(adata).tone == "concern"


@pytest.mark.parametrize("n_batches", [4, 8])
def test_one_reference_in_each_batch_removes_the_batches(n_batches):
    study = simulated(12 * n_batches, n_batches, strength=0.5)
    reference = 2 ** (study.truth[0] + study.batch_effect[:n_batches])
    study.adata.X[:n_batches] = np.random.default_rng(1).poisson(reference)
    study.adata.obs["specimen"] = np.maximum(np.arange(12 * n_batches), n_batches - 1)
    result = fitted(study.adata, replicates="specimen")
    assert abs(study.left(result.layers["ruviii"])) < 0.1


def test_pairs_whose_two_samples_are_in_different_batches_are_taken():
    adata = simulated(24, 3).adata
    adata.obs["subject"] = 101 + np.arange(24) // 2
    adata.obs["visit"] = (np.arange(24) % 2).astype(str)
    params = fitted(adata, biology=["visit", "subject"]).uns["ruviii"]["params"]
    assert list(params["biology"]) == ["visit", "subject"]


def test_a_feature_that_is_seen_in_a_few_samples_is_not_thrown_out_of_its_range():
    study = simulated(120)
    rng = np.random.default_rng(1)
    logs = study.truth + study.batch_effect
    logs[:, :300][rng.random((120, 300)) < 0.95] = np.nan
    adata = ad.AnnData(logs, obs=study.adata.obs.assign(age=rng.uniform(20, 80, 120)))
    assert np.nanmax(np.abs(adjusted(adata, biology=["condition", "age"], log=False) - logs)) < 2


def test_depth_that_the_papers_route_removes_is_not_called_biology():
    rng = np.random.default_rng(0)
    batch = np.arange(64) % 4
    logs = (
        rng.normal(8, 0.3, (64, 500))
        + rng.normal(0, 0.3, (4, 500))[batch]
        + rng.normal(size=(64, 1))
    )
    adata = ad.AnnData(logs, obs={"batch": batch.astype(str), "all": "one", "depth": logs.sum(1)})
    ruv.pp.prps(adata, "batch", biology="all", size=3)
    ruv.pp.ruviii(adata, controls="all", prps="prps")
    assert "warnings" not in adata.uns["ruviii"]


def test_genes_that_a_batch_never_measured_are_named():
    adata = simulated().adata
    adata.X[np.ix_(adata.obs["batch"] == "0", np.arange(100))] = 0
    with pytest.warns(ruv.RuvWarning, match="100 genes are zero in every observation of a batch"):
        fitted(adata)
