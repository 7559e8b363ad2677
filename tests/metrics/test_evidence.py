"""The assessment, the moderated t test, and small versions of the paper's results."""

import anndata as ad
import numpy as np
import pandas as pd
import paper_figures
import paper_simulations
import pytest
from accuracy import error, share, within
from helpers import DATA, fitted, quiet, study
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA
from sklearn.metrics import silhouette_score

import ruviii as ruv

STATISTICS = ["effect", "t", "pvalue", "fdr"]


@pytest.mark.parametrize("covariates", [None, ["site", "age"]])
@pytest.mark.parametrize("name", ["unequal", "equal", "gaps"])
def test_equals_limma(name, covariates):
    obs = pd.read_csv(DATA / "limma_design.csv").rename(index=str)
    adata = ad.AnnData(pd.read_csv(DATA / f"limma_{name}.csv").to_numpy(float), obs=obs)
    adata = fitted(adata, controls=np.arange(80) < 40, k=2)
    table = ruv.tl.differential(adata, "group", covariates=covariates)
    limma = pd.read_csv(DATA / "limma_results.csv")
    formula = " + ".join(["group", *(covariates or [])])
    limma = limma[(limma["data"] == name) & (limma["formula"] == formula)]
    assert list(table) == [
        f"{statistic}_{when}" for when in ("before", "after") for statistic in STATISTICS
    ]
    assert table.index.equals(adata.var_names)
    for statistic in STATISTICS:
        assert_allclose(table[f"{statistic}_before"], limma[statistic], rtol=1e-6, atol=1e-9)

    adata.X = adata.layers["ruviii"]
    again = ruv.tl.differential(
        fitted(adata, controls=np.arange(80) < 40, k=2), "group", covariates=covariates
    )
    assert_allclose(table.iloc[:, 4:], again.iloc[:, :4], rtol=1e-6, atol=1e-9)


def test_direction_missing_labels_and_w_as_covariates():
    adata = fitted(study(n_groups=2))
    table = ruv.tl.differential(adata, "group")
    means = adata.to_df().groupby(adata.obs["group"], observed=True).mean()
    assert_allclose(table["effect_before"], means.loc["group_1"] - means.loc["group_0"])
    assert_allclose(
        ruv.tl.differential(adata, "group", baseline="group_1")["t_after"], -table["t_after"]
    )
    with_w = ruv.tl.differential(adata, "group", covariates="ruviii_W")
    assert_allclose(with_w["t_before"], with_w["t_after"], atol=1e-8)
    expected = ruv.tl.differential(adata[10:], "group")
    adata.obs["group"] = adata.obs["group"].mask(np.arange(48) < 10)
    assert_allclose(ruv.tl.differential(adata, "group"), expected, atol=1e-9)


def test_tests_that_cannot_be_made():
    adata = fitted(study(n_groups=2))
    adata.obs["twin"] = adata.obs["group"]
    adata.obs["run"] = adata.obs["batch"].cat.codes
    with pytest.raises(ruv.InputError, match="has 4 levels"):
        ruv.tl.differential(adata, "batch")
    with pytest.raises(ruv.InputError, match="wholly confounded"):
        ruv.tl.differential(adata, "group", covariates="twin")
    with pytest.warns(ruv.RuvWarning, match="enters as a straight line"):
        ruv.tl.differential(adata, "group", covariates="run")


def test_measures_equal_their_definitions():
    adata = fitted(study(96, 300))
    depth = adata.obsm["W"][:, 0]
    adata.obs["depth"] = depth
    table = ruv.tl.assess(adata, biology="group", unwanted="batch", continuous="depth")
    table = table.set_index(["measure", "variable"])
    for when, values in {"before": adata.X, "after": adata.layers["ruviii"]}.items():
        pcs = PCA(10, svd_solver="full").fit_transform(values)
        rle = values - np.median(values, 0)
        slopes, _ = np.polyfit(depth, values, 1)
        explained_by_depth = (slopes**2).sum() * depth.var()
        within_squares = (within(values, adata.obs["sample"]) ** 2).sum().mean()
        expected = {
            ("variance in genes", "batch"): share(values, adata.obs["batch"]),
            ("variance in genes", "depth"): explained_by_depth / values.var(0).sum(),
            ("variance in PCs", "group"): share(pcs, adata.obs["group"]),
            ("silhouette", "group"): silhouette_score(pcs, adata.obs["group"]),
            ("SD of RLE medians", ""): np.median(rle, 1).std(),
            ("SD of RLE ranges", ""): np.diff(np.quantile(rle, [0.25, 0.75], axis=1), axis=0).std(),
            ("SD between replicates", "sample"): np.sqrt(within_squares / (96 - 24)),
        }
        assert_allclose(table.loc[list(expected), when], list(expected.values()), rtol=1e-7)
    assert list(table.index[table["fitted"]]) == [("SD between replicates", "sample")]
    assert not table["concern"].any()


def test_roles_come_from_the_fit_and_samples_are_seeded():
    adata = study(600)
    ruv.pp.prps(adata, "batch", biology="group")
    adata = fitted(adata, replicates=None, prps="prps")
    first, again, other = (
        ruv.tl.assess(adata, replicates="sample", max_obs=100, rng=seed) for seed in (0, 0, 1)
    )
    assert first.equals(again)
    assert not first.equals(other)
    assert set(first.loc[first["fitted"], "variable"]) == {"batch", "group"}
    assert "sample" in set(first["variable"])


def concerns(adata, **options):
    with pytest.warns(ruv.RuvWarning) as caught:
        table = ruv.tl.assess(adata, **options).query("concern")
    assert [str(warning.message) for warning in caught] == list(table["note"])
    return set(table["measure"])


def test_each_condition_is_noticed_when_it_fails():
    with quiet():
        few = fitted(study(n_controls=10), k=6)
    assert "controls per factor" in concerns(few)

    adata = study(96, 600, noise_sd=0.2)
    between = 8 * np.random.default_rng(0).normal(size=24)[np.arange(96) // 4]
    adata.X += np.outer(between, adata.varm["alpha"][:, 0])
    adata.obs["site"] = np.arange(96) // 48
    assert concerns(fitted(adata), unwanted="site") == {"λ_M/λ_m", "unlinked levels"}

    adata = study(96, 300)
    assert concerns(fitted(adata, controls=~adata.var["control"]), biology="group") == {
        "biology in controls"
    }
    adata.X += np.outer(2.5 * adata.obs["group"].cat.codes, adata.varm["alpha"][:, 0])
    with pytest.warns(ruv.RuvWarning, match="'group' keeps"):
        confounded = fitted(adata)
    assert concerns(confounded, biology="group") == {"biology in Ŵ", "unnamed effect kept"}


def test_compressed_simulations_equal_the_full_ones():
    adata = study(16, 256, biology_sd=0, n_controls=32)
    y, alpha, tiers = paper_simulations.compress(adata.X, adata.varm["alpha"].T, [32, 100])
    with quiet():
        for rule, k, q in paper_simulations.replicate_errors(
            y, adata.obsm["W"] @ alpha, np.arange(16) // 4, tiers <= 32
        ):
            full = fitted(adata, k=int(rule) if rule.isdigit() else rule)
            assert (k, q) == (full.uns["ruviii"]["k"], pytest.approx(error(full)))


@pytest.mark.slow
def test_the_error_decays_as_the_paper_finds(tmp_path, monkeypatch):
    results = paper_simulations.run(tmp_path, {32: 3, 128: 2})
    slopes = paper_figures.draw_all(results, tmp_path)["slope"].unstack("rule")
    plenty = slopes.xs("m²/8", level="controls").drop("prps", level="structure")
    assert plenty[["3", "10", "max", "auto", "k_hat"]].stack().between(-0.85, -0.35).all()
    assert (plenty[["1", "2"]] > -0.15).all(axis=None)
    largest = results.query("m == 128 and structure == 'samples'")
    last = largest.groupby(["controls", "rule"])["q"].mean()
    # Too large a k costs only where controls are few.
    assert last["2m", "max"] / last["2m", "3"] > 1.3
    assert last["m²/8", "max"] / last["m²/8", "3"] < 1.1
    assert slopes.loc[("normal", "prps", "m²/8"), "3"] < -0.35
    assert len(list(tmp_path.glob("figure_*.png"))) == 9

    monkeypatch.setattr(paper_simulations, "one_data_set", None)  # a resumed run repeats nothing
    assert paper_simulations.run(tmp_path, {32: 3, 128: 2}).equals(results)


@pytest.mark.parametrize("k", [2, 3, 6])
def test_the_profile_changes_at_the_true_k(k):
    norm = fitted(study(64, 4096, k=k, batch_sd=0), k="max").uns["ruviii"]["k_profile"]["norm"]
    gains = np.diff(norm, prepend=0)
    assert gains[:k].min() > 10 * np.abs(gains[k:]).max()
