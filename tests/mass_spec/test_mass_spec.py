"""Loading, blanks, bridges and the choice of steps, against simulations with known truth."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import contents
from numpy.testing import assert_allclose, assert_equal
from simulated_plexes import (
    corrected,
    error,
    load,
    loading_error,
    plexes,
    share_kept,
    summary,
    with_repeats,
    with_repeats_in_next_plex,
)

import ruviii as ruv

# Levels


@pytest.mark.parametrize("n_bridges", [1, 2])
def test_bridges_and_samples_level_a_plex_as_precisely_as_both_can(n_bridges, shrink_blocks):
    adata = plexes(n_bridges=n_bridges)
    result = corrected(adata, qc="qc", loading=False)
    level_variance = 1 / (n_bridges / 0.1**2 + (11 - n_bridges) / (0.4**2 + 0.1**2))
    assert error(result) == pytest.approx(np.sqrt(0.1**2 + level_variance * 5 / 6), rel=0.06)
    assert result.uns["ruviii"]["k"] == 0
    assert share_kept(result) > 0.93
    assert_allclose(result.layers["ruviii"].mean(0), adata.X.mean(0))
    shrink_blocks()
    assert_allclose(
        corrected(adata, qc="qc", loading=False).layers["ruviii"], result.layers["ruviii"]
    )


def test_qcs_that_do_not_track_the_samples_lose_their_weight():
    adata = plexes()
    qc = adata.obs["qc"].to_numpy()
    adata.X[qc] += np.random.default_rng(1).normal(0, 0.4, (6, 200))[adata.obs["plex"][qc]]
    assert error(corrected(adata, qc="qc")) < 1.02 * error(corrected(adata[~qc]))


def test_qcs_teach_true_factors_and_no_more():
    adata = plexes(n_plexes=3, size=48, n_bridges=8)
    adata.obs["order"] = np.tile(np.arange(48).reshape(8, 6).T.ravel()[::-1].argsort(), 3)
    plain = corrected(adata, qc="qc", order="order")
    assert plain.uns["ruviii"]["k"] == 0
    assert share_kept(plain) > 0.93
    rng = np.random.default_rng(1)
    adata.X += rng.normal(size=(144, 2)) @ rng.normal(0, 0.2, (2, 200))
    result = corrected(adata, qc="qc", order="order")
    assert result.uns["ruviii"]["k"] == 2
    assert error(result) < 1.5 * error(plain)  # the factors add 0.28, and `plain` has 0.12


def test_bridges_bring_real_repeats_together(real_data):
    adata = ad.read_h5ad(real_data / "tmt_plubell.h5ad")
    adata = adata[:, np.isfinite(adata.X).all(0)].copy()
    adata.obs["qc"] = adata.obs["kind"] == "reference"
    values = corrected(adata, "batch", qc="qc").to_df("ruviii")
    gaps = values.loc[["C_131N", "C_128C"]].to_numpy() - values.loc[["D_129N", "D_130N"]].to_numpy()
    assert np.median(np.abs(gaps)) < 0.115


# Loading


@pytest.mark.parametrize("biology", [None, "ill"])
def test_the_loading_is_measured_on_features_that_do_not_respond(biology):
    adata = plexes(n_features=400, n_bridges=0)
    adata.X[:, 40:120] += 0.8 * adata.obs[["ill"]].to_numpy()  # so that 30% are up
    levels = load(adata)
    result = corrected(adata, biology=biology)
    off = loading_error(result, levels)
    assert off.std() < 0.04
    assert abs(off.groupby(adata.obs["ill"]).mean().diff().iloc[1]) < 0.025
    assert_allclose(
        result.layers["ruviii_normalised"], adata.X - result.obs[["ruviii_loading"]].values
    )
    assert_equal(result.layers["ruviii_log2"], adata.X)


def test_gaps_below_a_detection_limit_do_not_bias_the_loading():
    adata = plexes(n_features=600, n_bridges=0)
    levels = load(adata, noise=0.5)
    adata.X[np.quantile(adata.X, 0.45) > adata.X] = np.nan
    off = loading_error(corrected(adata), levels)
    assert abs(np.polyfit(levels, off, 1)[0]) < 0.035


def test_standards_measure_the_loading_where_everything_else_responds():
    adata = plexes(n_features=20, n_bridges=0)
    standards = np.arange(20) >= 15
    adata.X[:, standards] -= adata.layers["truth"][:, standards] - 18
    adata.X[:, ~standards] += adata.obs[["ill"]].to_numpy()
    levels = load(adata)
    result = corrected(adata, biology="ill", controls=standards)
    assert loading_error(result, levels).std() < 0.07
    assert "the standards were trusted" in summary(result)


def test_the_loading_of_a_small_panel_stays_and_is_named_if_it_follows_the_biology():
    adata = plexes(n_features=20, n_bridges=0)
    assert "the panel is too small" in summary(corrected(adata, biology="ill"))
    load(adata)
    with pytest.warns(ruv.RuvWarning, match=r"differs 1\.[345]\d-fold.*`loading=True`"):
        result = corrected(adata, biology="ill")
    assert "ruviii_normalised" not in result.layers
    assert "ruviii_normalised" in corrected(adata, biology="ill", loading=True).layers
    assert "left in, as asked" in summary(corrected(adata, biology="ill", loading=False))


def test_repeats_tell_loading_from_a_level_that_belongs_to_the_specimen():
    adata = with_repeats_in_next_plex(plexes(n_bridges=0))
    of_specimen = adata.copy()
    of_specimen.X += np.random.default_rng(1).normal(0, 0.3, (66, 1))[
        adata.obs["specimen"].astype(int)
    ]
    assert "ruviii_normalised" not in corrected(of_specimen, replicates="specimen").layers
    load(adata)
    result = corrected(adata, replicates="specimen")
    assert "brings repeats closer" in summary(result)
    assert error(result) < 0.14


def test_a_drift_that_all_features_share_is_loading():
    adata = plexes(n_plexes=1, size=40, n_bridges=0)
    levels = 0.3 * np.sin(np.arange(40) / 6)
    adata.X += levels[:, None]
    assert loading_error(corrected(adata, order="order"), levels).std() < 0.05


def test_a_rerun_replaces_the_loading_and_the_users_own_column_is_safe():
    adata = plexes(n_features=60)
    joined = ad.concat([corrected(adata)[:30], corrected(adata)[30:]])
    for earlier in (corrected(adata), joined):
        assert "ruviii_normalised" not in corrected(earlier, loading=False).layers
    adata.obs["ruviii_loading"] = 1.0
    with pytest.raises(ruv.InputError, match=r"would overwrite `obs..ruviii_loading"):
        corrected(adata)


# Runs that aren't samples


def with_blanks(adata):
    """Put a blank after every second run. They look like repeats of one specimen."""
    blanks = adata[::2].copy()
    blanks.obs_names = "blank " + blanks.obs_names
    blanks.X = blanks.X + np.random.default_rng(2).normal(-7, 1, blanks.shape)
    blanks.X[:, ::3] = np.nan
    blanks.obs = blanks.obs.assign(order=blanks.obs["order"] + 0.4, specimen="blank", blank="yes")
    adata.obs["blank"] = "no"
    return ad.concat([blanks, adata], merge="same")


@pytest.mark.parametrize("k", ["auto", 2])
def test_blanks_change_nothing_for_the_other_runs(k):
    adata = with_repeats_in_next_plex(plexes(n_features=60))
    load(adata)
    given = {"order": "order", "qc": "qc", "replicates": "specimen", "biology": "ill", "k": k}
    expected = corrected(adata, **given)
    whole = with_blanks(adata)
    with pytest.warns(ruv.RuvWarning, match=r"33 runs are far weaker.*'blank 0'.*`blank`"):
        unmarked = corrected(whole, **given)
    assert_allclose(unmarked.layers["ruviii"][33:], expected.layers["ruviii"])

    whole.obs["plex"] = whole.obs["plex"].mask(whole.obs_names == "blank 0")
    result = corrected(whole, blank="blank", **given)
    assert_allclose(result.layers["ruviii"][33:], expected.layers["ruviii"])
    assert_equal(result.layers["ruviii"][:33], whole.X[:33])
    assert_allclose(ruv.get.adjusted(result), result.layers["ruviii"])
    assert_allclose(result.var["ruviii_drift_share"], expected.var["ruviii_drift_share"])
    pd.testing.assert_frame_equal(ruv.tl.compare(result, "ill"), ruv.tl.compare(expected, "ill"))
    drawn, wanted = (
        ruv.pl.drift(each, "order", n_genes=1, show=False)[0] for each in (result, expected)
    )
    assert_allclose(drawn.collections[0].get_offsets(), wanted.collections[0].get_offsets())
    assert_allclose(drawn.lines[0].get_xydata(), wanted.lines[0].get_xydata())


def test_a_weak_sample_is_still_corrected_and_an_empty_run_is_named():
    adata = plexes(n_bridges=0)
    adata.X[5] -= 5
    adata.X[30, 10:] = np.nan
    with pytest.warns(ruv.RuvWarning, match="2 runs are far weaker.*'5', '30'"):
        result = corrected(adata)
    gaps = result.layers["ruviii"] - result.layers["truth"]
    gaps -= np.nanmean(gaps[6:], axis=0)
    assert np.sqrt((gaps[5] ** 2).mean()) < 0.2


# The choice


@pytest.mark.parametrize(("gap", "is_judged"), [(1, False), (30, True)])
def test_only_repeats_that_are_far_apart_may_keep_the_drift(gap, is_judged):
    runs = np.arange(60)
    originals = runs[runs // gap % 2 == 0]
    adata = with_repeats(plexes(60, 1, 60, n_bridges=0), originals, originals + gap)
    given = {"order": "order", "replicates": "specimen", "loading": False}
    steady = corrected(adata, None, **given)
    assert steady.uns["ruviii"]["params"]["layer"] == (
        "ruviii_log2" if is_judged else "ruviii_drift"
    )
    assert ("is the default" in summary(steady)) != is_judged
    adata.X += np.outer(runs / 30, np.random.default_rng(1).normal(size=60))
    assert error(corrected(adata, None, **given)) < 0.2


def test_repeats_cannot_vouch_for_a_batch_that_they_never_reach():
    adata = plexes(n_plexes=3, size=20, n_bridges=0)
    adata.X = adata.layers["truth"] + np.random.default_rng(1).normal(0, 0.1, adata.shape)
    adata.X[40:] += np.random.default_rng(2).normal(size=200)
    result = corrected(with_repeats(adata, np.arange(10), np.arange(20, 30)), replicates="specimen")
    assert error(result) < 0.14
    assert "is the default" in summary(result)


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"loading": "median"}, "`loading` must be True, False or"),
        ({"blank": "all"}, "marks every run"),
        ({"controls": ["0"]}, "`controls` are empty or constant"),
        ({"blank": "qc", "qc": "qc", "k": 1}, "needs repeats or QCs"),
    ],
)
def test_bad_input_is_refused_before_any_change(options, says):
    adata = plexes(n_features=20)
    adata.obs["all"] = 1
    adata.X[:, 0] = 7
    before = contents(adata)
    with pytest.raises(ruv.InputError, match=says):
        ruv.pp.recipe_mass_spec(adata, "plex", log=False, **options)
    assert_equal(contents(adata), before)


def test_a_weak_sample_gets_the_curve_of_its_nearest_neighbour():
    adata = plexes(60, 1, 30, n_bridges=0)
    adata.X += np.outer(np.arange(30) / 15, np.random.default_rng(1).normal(size=60))
    adata.X[0] -= 6
    with pytest.warns(ruv.RuvWarning, match="1 run is far weaker"):
        result = corrected(adata, order="order", loading=False)
    curves = adata.X - result.layers["ruviii_drift"]
    assert_allclose(curves[0], curves[1], atol=1e-9)


def test_the_qcs_loading_is_precise_though_they_are_of_another_material():
    adata = plexes(100, 1, 40, n_bridges=12)
    adata.X[:12] += np.random.default_rng(2).choice([-2, 2], 100)
    levels = load(adata)
    assert loading_error(corrected(adata, qc="qc"), levels)[:12].std() < 0.02


def test_the_qcs_loading_is_measured_from_that_of_the_samples():
    adata = plexes(n_plexes=1, size=40, n_bridges=12)
    adata.X[:12] += 0.7  # more of the pool was injected
    loading = corrected(adata, qc="qc").obs["ruviii_loading"]
    assert loading[:12].mean() - loading[12:].mean() == pytest.approx(0.7, abs=0.06)


def test_with_few_repeats_only_the_true_factors_are_taken():
    found = []
    for seed in range(5):
        adata = with_repeats_in_next_plex(plexes(n_bridges=0, seed=seed))
        rng = np.random.default_rng(seed + 10)
        adata.X += rng.normal(size=(66, 2)) @ rng.normal(0, 0.2, (2, 200))
        result = corrected(adata, replicates="specimen")
        found.append((result.uns["ruviii"]["k"], share_kept(result)))
    typical_k, typical_share = np.median(found, axis=0)
    assert typical_k == 2
    assert typical_share > 0.85
