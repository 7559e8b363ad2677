"""Missing values."""

import numpy as np
import pytest
from accuracy import within
from helpers import fitted, layer, quiet, study
from numpy.testing import assert_allclose, assert_equal

import ruviii as ruv


def rms_error(adata):
    return np.sqrt(
        np.nanmean(
            (adata.X - adata.layers["ruviii"] - adata.obsm["W"] @ adata.varm["alpha"].T) ** 2
        )
    )


@pytest.mark.parametrize("k", [4, "auto"])
@pytest.mark.parametrize("pattern", ["at random", "when low"])
def test_gaps_in_every_control_cost_little(pattern, k):
    adata, rng = study(96, 400, k=4, noise_sd=0.3), np.random.default_rng(0)
    complete = rms_error(fitted(adata, k=4))
    gaps = (
        rng.random(adata.shape) < 0.2
        if pattern == "at random"
        else adata.X + rng.normal(size=adata.shape) < 6
    )
    gaps[np.arange(400) % 96, np.arange(400)] = True
    adata.X[gaps] = np.nan
    result = fitted(adata, k=k)
    assert_equal(np.isnan(result.layers["ruviii"]), gaps)
    assert result.uns["ruviii"]["k"] == 4
    assert rms_error(result) < 1.7 * complete


def test_a_gappy_feature_is_a_regression_on_w_and_leaves_the_others_alone():
    adata = study()
    expected = layer(adata[:, :-1])
    seen = np.arange(48) % 3 > 0
    adata.X[~seen, -1] = np.nan
    result = fitted(adata)
    assert_allclose(result.layers["ruviii"][:, :-1], expected, atol=1e-9)
    sets = adata.obs["sample"][seen]
    slopes = np.linalg.lstsq(
        within(result.obsm["ruviii_W"][seen], sets), within(adata.X[seen, -1], sets), rcond=None
    )
    assert_allclose(result.varm["ruviii_alpha"][-1], slopes[0].ravel(), atol=1e-8)


def test_one_gap_changes_little():
    adata = study()
    expected = layer(adata)
    adata.X[3, 5] = np.nan
    assert np.nanmean(np.abs(layer(adata) - expected)) < 0.01


def test_features_with_little_freedom_are_flagged():
    adata = study()
    adata.X[:, -1], adata.X[np.arange(48) % 4 > 0, -2], adata.X[8:, -3] = np.nan, np.nan, np.nan
    result = fitted(adata, k=8)
    assert list(result.var["ruviii_status"][-4:]) == ["full", "partial", "none", "none"]
    assert_equal(result.layers["ruviii"][:, -2:], adata.X[:, -2:])
    assert_equal(np.isnan(result.layers["ruviii"]), np.isnan(adata.X))
    with pytest.warns(ruv.RuvWarning, match="approximate"):
        ruv.get.adjusted(result, k=2)


def test_an_observation_without_controls_is_kept_and_reported():
    adata = study()
    adata.X[11, :40] = np.nan
    with pytest.warns(ruv.RuvWarning, match="1 of 48 observations .* position 11"):
        assert_equal(layer(adata)[11], adata.X[11])


def test_pseudo_samples_average_what_was_observed():
    adata = study(400, 300, n_replicates=1, noise_sd=0.3, batch_sd=2)
    adata.X[np.random.default_rng(0).random(adata.shape) < 0.1] = np.nan
    for biology in ("group", None):
        ruv.pp.prps(adata, "batch", biology=biology, size=5)
        assert rms_error(fitted(adata, replicates=None, prps="prps")) < 0.5  # of about 4


def test_pca_counts_a_gap_as_the_genes_mean():
    adata = study()
    adata.X[np.random.default_rng(0).random(adata.shape) < 0.1] = np.nan
    for part in (fitted(adata), fitted(adata)[:, 20:60].copy()):
        ruv.tl.pca(part, 3)
        u, s, _ = np.linalg.svd(
            np.nan_to_num(part.layers["ruviii"] - np.nanmean(part.layers["ruviii"], 0))
        )
        assert_allclose(np.abs(part.obsm["X_pca_ruviii"]), np.abs(u[:, :3] * s[:3]), atol=1e-8)


def test_no_usable_control_is_an_error():
    adata = study()
    adata.X[np.arange(48) % 4 > 0, :40] = np.nan
    with quiet(), pytest.raises(ruv.InputError, match="observed twice within a replicate set"):
        fitted(adata)
