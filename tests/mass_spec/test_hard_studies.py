"""Studies in which the loading or a weak run is easily misjudged, against a known truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulated_plexes import (
    corrected,
    error,
    load,
    loading_error,
    plexes,
    summary,
    with_repeats_in_next_plex,
)

import ruviii as ruv


def lean(result, levels):
    """Return how much more loading the ill seem to have than they do."""
    return loading_error(result, levels).groupby(result.obs["ill"]).mean().diff().iloc[1]


def with_standards(adata, count):
    standards = np.arange(adata.n_vars) >= adata.n_vars - count
    adata.X[:, standards] -= adata.layers["truth"][:, standards] - 18
    adata.layers["truth"][:, standards] = 18
    return standards


def test_a_modest_rise_in_a_third_of_the_features_is_not_loading():
    adata = plexes(n_features=400, n_bridges=0)
    adata.X[:, 40:135] += 0.4 * adata.obs[["ill"]].to_numpy()
    adata.X[:, :40] -= 0.6 * adata.obs[["ill"]].to_numpy()
    levels = load(adata)
    assert abs(lean(corrected(adata, biology="ill"), levels)) < 0.025


def test_too_few_standards_give_way_to_a_large_panel():
    adata = plexes(n_bridges=0)
    standards = with_standards(adata, 2)
    load(adata)
    result = corrected(adata, controls=standards)
    assert_allclose(result.obs["ruviii_loading"], corrected(adata).obs["ruviii_loading"])
    assert error(result) < 0.18


def test_the_best_of_three_standards_counts():
    adata = plexes(20, 1, 200, n_bridges=0)
    standards = with_standards(adata, 3)
    adata.X[:, -3] = 18
    adata.X[:, -2:] = 18 + np.outer(np.random.default_rng(2).normal(0, 0.3, 200), [1, -0.5])
    levels = load(adata)
    with_best = corrected(adata, controls=standards)
    moved = adata.copy()
    moved.X[0, -3] += 0.01
    step = corrected(moved, controls=standards).obs["ruviii_loading"].iloc[0]
    assert step - with_best.obs["ruviii_loading"].iloc[0] > 0.003
    assert loading_error(with_best, levels).std() < 0.04


def test_k_may_be_the_number_of_standards():
    adata = with_repeats_in_next_plex(plexes(n_features=20, n_bridges=0))
    given = {"replicates": "specimen", "controls": with_standards(adata, 3), "k": 3}
    load(adata)
    with pytest.warns(ruv.RuvWarning, match="over half the number of usable controls"):
        result = corrected(adata, **given)
    with pytest.warns(ruv.RuvWarning, match="over half the number of usable controls"):
        expected = corrected(adata, **given, loading=False)
    assert_allclose(result.layers["ruviii"], expected.layers["ruviii"])
    assert "left to the factors" in summary(result)
    assert "k was given" in summary(result)


def test_a_few_responders_in_a_small_panel_seldom_raise_a_warning_of_loading(recwarn):
    for seed in range(20):
        adata = plexes(n_features=8, n_bridges=0, seed=seed)
        adata.X[:, :2] += adata.obs[["ill"]].to_numpy()
        corrected(adata, biology="ill")
    assert len(recwarn) <= 9  # the median of eight features is often moved by chance


@pytest.mark.parametrize("filled", [False, True])
def test_gaps_that_follow_unequal_loading_are_named_with_a_cure_that_works(filled):
    adata = plexes(400, 2, 60, n_bridges=0)
    load(adata)
    limits = np.quantile(adata.X, 0.4, axis=0)
    below = (limits > adata.X) & (np.arange(400) >= 300)
    adata.X = np.where(below, limits - 1 if filled else np.nan, adata.X)
    with pytest.warns(ruv.RuvWarning, match="lighter runs lost.*'ruviii_loading' a covariate"):
        result = corrected(adata, biology="ill")
    plain = ruv.tl.compare(result, "ill")["fdr"] < 0.05
    cured = ruv.tl.compare(result, "ill", covariates="ruviii_loading")["fdr"] < 0.05
    assert plain[40:].sum() > cured[40:].sum() + 2
    assert cured[40:].sum() <= 5
    assert cured[:40].all()


def test_gaps_at_random_raise_no_warning(recwarn):
    adata = plexes(n_bridges=0)
    load(adata)
    adata.X[np.random.default_rng(2).random(adata.shape) < 0.2] = np.nan
    corrected(adata, biology="ill")
    assert not recwarn


def test_strong_bridges_do_not_make_the_samples_weak():
    adata = plexes(size=8, n_bridges=3)
    expected = corrected(adata, qc="qc")
    qc = adata.obs["qc"].to_numpy()
    adata.X[qc] += 4
    gaps = (corrected(adata, qc="qc").layers["ruviii"] - expected.layers["ruviii"])[~qc]
    assert gaps.std() < 0.03  # the noise is 0.1


def test_the_mean_curve_is_the_drift_that_all_features_share():
    adata = plexes(60, 1, 40, n_bridges=0)
    shared = np.linspace(-1, 1, 40)
    adata.X += shared[:, None]
    ruv.pp.drift(adata, "order")
    assert_allclose(adata.obs["drift_mean_curve"], shared, atol=0.2)
    assert_allclose(adata.obs["drift_mean_curve"], (adata.X - adata.layers["drift"]).mean(1))
