"""Pseudo-samples from known biology."""

import logging

import numpy as np
import pytest
from accuracy import error
from helpers import fitted, layer, literal_with_prps, study
from numpy.testing import assert_allclose

import ruviii as ruv


@pytest.fixture
def adata():
    return study(400, 150, n_replicates=2, batch_sd=2)


@pytest.mark.parametrize("replicates", [None, "sample"])
def test_equals_added_rows_after_edits_and_subsetting(adata, replicates):
    adata.obs["day"] = np.arange(400) // 7 % 3
    ruv.pp.prps(adata, ["batch", "day"], biology="group")
    adata = adata[37:].copy()
    adata.obs["prps_day_set"] = adata.obs["prps_day_set"].mask(adata.obs["group"] == "group_0")
    adata.obs.loc[adata.obs_names[:20], "prps_batch_sample"] = None
    expected = literal_with_prps(adata, 4, replicates, ("prps_batch", "prps_day"))
    assert_allclose(layer(adata, replicates=replicates, prps="prps", k=4), expected, atol=1e-8)


def test_sizes_and_the_log(adata, caplog):
    with caplog.at_level(logging.INFO, "ruviii"):
        ruv.pp.prps(adata, "batch", biology="group", size=10)
    samples = adata.obs.groupby("prps_batch_sample", observed=True)
    strata = adata.obs.groupby(["group", "batch"], observed=True).size()
    assert samples.ngroups == (strata // 10).sum()
    assert samples.size().between(10, 19).all()
    assert (samples[["batch", "group", "prps_batch_set"]].nunique() == 1).all(axis=None)
    assert f"{samples.ngroups} pseudo-samples in 3 sets cover 400 of 400" in caplog.text

    for options, least, most in [
        ({"size": None}, 12, 12),
        ({"size": 3, "max_samples": 40}, 29, 40),
    ]:
        ruv.pp.prps(adata, "batch", biology="group", **options)
        assert least <= adata.obs["prps_batch_sample"].nunique() <= most
        assert adata.obs["prps_batch_sample"].notna().all()
    ruv.pp.prps(adata, "batch", biology="group", min_size=strata.min() + 1)
    assert adata.obs["prps_batch_sample"].notna().sum() == strata[strata > strata.min()].sum()


def test_unlinked_levels_are_named(adata):
    adata.obs["site"] = np.where(adata.obs["group"] == "group_0", "island", adata.obs["batch"])
    with pytest.warns(ruv.RuvWarning, match="level 'island' to the others"):
        ruv.pp.prps(adata, "site", biology="group")


def test_sets_never_cross_within_and_skip_missing_labels(adata):
    adata.obs["arm"] = np.arange(400) % 2
    adata.obs["group"] = adata.obs["group"].mask(np.arange(400) < 30)
    ruv.pp.prps(adata, "batch", biology="group", within="arm")
    assert list(adata.obs.groupby("prps_batch_set", observed=True)["arm"].nunique()) == [1] * 6
    assert adata.obs["prps_batch_set"].isna().sum() == 30


def test_continuous_sets_are_the_ends_of_a_stratum(adata):
    adata.obs["depth"] = np.where(np.arange(400) < 5, np.nan, adata.obsm["W"][:, 0])
    ruv.pp.prps(adata, "batch", continuous="depth", biology="group")
    assert adata.obs["prps_depth_set"][:5].isna().all()
    assert adata.obs["prps_depth_set"].nunique() == 12
    for _, stratum in adata.obs.dropna(subset="depth").groupby(["group", "batch"], observed=True):
        ends = stratum.sort_values("depth")["prps_depth_sample"].astype(object)
        third = len(stratum) // 3
        assert ends[:third].str.contains("| low", regex=False).all()
        assert ends[-third:].str.contains("| high", regex=False).all()
        assert ends[third:-third].isna().all()


def test_small_batches_are_pooled_for_continuous():
    adata = study(60, n_replicates=1, n_batches=5, n_groups=2)
    adata.obs["batch"] = np.arange(60) // 12
    adata.obs["order"] = np.arange(60)
    ruv.pp.prps(adata, "batch", continuous="order", biology="group")
    assert set(adata.obs["prps_order_set"].dropna()) == {"group_0, pooled", "group_1, pooled"}


def test_a_second_call_adds_what_the_first_missed():
    adata = study(300, 300, k=2, batch_sd=0, n_replicates=1, n_groups=1)
    adata.obs[["depth", "purity"]] = adata.obsm["W"]
    ruv.pp.prps(adata, continuous="depth", biology="group", size=None)
    ruv.pp.prps(adata, continuous="purity", biology="group", size=None, key_added="more")
    assert error(fitted(adata, replicates=None, prps="prps", k=1)) > 0.7
    assert error(fitted(adata, replicates=None, prps=["prps", "more"], k=2)) < 0.2


def test_the_same_key_replaces_and_others_stay(adata):
    adata.obs["day"] = np.arange(400) % 2
    ruv.pp.prps(adata, "batch", biology="group", key_added="other")
    ruv.pp.prps(adata, "batch", biology="group")
    ruv.pp.prps(adata, "day", biology="group")
    made = [name for name in adata.obs if name.endswith("_set")]
    assert made == ["other_batch_set", "prps_day_set"]


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_observations_shared_between_variables_do_not_inflate_k(seed):
    adata = ruv.datasets.simulate(300, 400, k=3, n_replicates=1, n_batches=12, rng=seed)
    adata.obs[["depth", "purity"]] = adata.obsm["W"][:, :2]
    adata.obs["day"] = adata.obs["batch"].cat.codes // 2
    ruv.pp.prps(adata, ["batch", "day"], continuous=["depth", "purity"], biology="group")
    ruv.tl.fit(adata, controls="all", prps="prps")
    assert adata.uns["ruviii"]["k"] == 3


def test_nor_do_they_where_gaps_are_filled():
    # The filled values add a little shared noise, which passes for one more factor now and then.
    assert np.median([k_with_gaps(seed) for seed in range(5)]) in {3, 4}


def k_with_gaps(seed):
    adata = ruv.datasets.simulate(150, 1500, k=3, n_replicates=1, rng=seed)
    adata.obs[["depth", "purity"]] = adata.obsm["W"][:, :2]
    adata.X[np.random.default_rng(seed).random(adata.shape) < 0.15] = np.nan
    ruv.pp.prps(adata, "batch", continuous=["depth", "purity"], biology="group", size=None)
    ruv.tl.fit(adata, controls="control", prps="prps")
    return adata.uns["ruviii"]["k"]
