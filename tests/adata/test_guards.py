"""Each guard, at the point where it starts to act."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import FIT, fitted, quiet, study
from numpy.testing import assert_allclose
from scipy import linalg, stats

import ruviii as ruv
from ruviii._core.de import moderated_t
from ruviii._core.matching.unlabelled import extend_labels


def test_mostly_missing_genes_are_never_controls_and_fifty_are_taken():
    adata = study(96, 130)
    adata.X[:60, :10] = np.nan
    ruv.pp.negative_controls(adata, unwanted="batch", biology="group", n_hidden=0)
    assert adata.var["negative_control_score"][:10].isna().all()
    assert adata.var["negative_control"].sum() == 50


def test_the_bulk_recipe_refuses_an_empty_library_and_its_own_logs():
    adata = study()
    adata.X = adata.layers["ruviii_log2"] = np.round(2**adata.X)
    with pytest.raises(ruv.InputError, match="overwrite the input layer"):
        ruv.pp.recipe_bulk(adata, replicates="sample", layer="ruviii_log2")
    adata.X[5] = 0
    with pytest.raises(ruv.InputError, match="no counts, the first at position 5"):
        ruv.pp.recipe_bulk(adata, replicates="sample", key_added="other")


def test_the_span_check_equals_its_definition():
    adata = fitted()
    w = pd.DataFrame(adata.obsm["ruviii_W"])
    inside = (w - w.groupby(np.arange(48) // 4).transform("mean")).to_numpy()
    stretch = linalg.eigvalsh(np.cov(w.T), inside.T @ inside / 36)[-1]
    table = ruv.tl.assess(adata).set_index("measure")
    assert f"up to {stretch:.1f} times" in table.loc["λ_M/λ_m", "note"]


def test_freedom_never_exceeds_that_of_all_genes():
    result = moderated_t.moderate(np.full(3, 2.0), np.ones(3), np.full(3, 2.0), np.full(3, 2.0))
    assert_allclose(result["pvalue"], 2 * stats.t.sf(2, 6))


def test_a_divided_group_gives_no_label():
    labels = np.array([0, 1, -1, 1, 1, -1])
    found = np.array([0, 0, 0, 1, 1, 1])
    assert list(extend_labels(labels, found)) == [0, 1, -1, 1, 1, 1]


def test_pca_stores_variances_and_loadings_that_give_its_scores():
    adata = fitted()
    ruv.tl.pca(adata, 4)
    scores = adata.obsm["X_pca_ruviii"]
    values = adata.layers["ruviii"]
    assert_allclose(adata.uns["ruviii"]["pca"]["variance"], scores.var(0, ddof=1))
    assert_allclose((values - values.mean(0)) @ adata.varm["PCs_ruviii"], scores, atol=1e-9)


def test_a_row_gets_one_factor_for_two_controls():
    new = study()
    new.X[0, 3:40] = np.nan
    with pytest.warns(ruv.RuvWarning, match="too few observed controls"):
        ruv.pp.apply(new, fitted())
    assert list(np.abs(new.obsm["ruviii_W"][0]) > 1e-9) == [True, True, False]


def test_controls_missing_where_w_is_low_do_not_shift_the_means():
    adata = study(200, 200, k=1, noise_sd=0.1)
    full = fitted(adata, k=1).layers["ruviii"]
    low = adata.obsm["W"][:, 0] < -0.5
    rows = low & (np.arange(200) % 4 > 0)  # each sample keeps one whole replicate
    rising_controls = np.flatnonzero(adata.varm["alpha"][:66, 0] > 0)
    adata.X[np.ix_(rows, rising_controls)] = np.nan
    with quiet():
        gappy = fitted(adata, k=1).layers["ruviii"]
    assert abs(gappy - full)[:, 66:].mean() < 0.03


def test_a_slight_rescaling_and_a_damaged_w_are_noticed():
    adata = fitted()
    adata.X = adata.X * 1.001
    with pytest.raises(ruv.InputError, match="no longer belongs"):
        ruv.get.adjusted(adata)
    adata = fitted()
    adata.obsm["ruviii_W"][7, 1] = np.nan
    with pytest.raises(ruv.InputError, match="doesn't cover"):
        ruv.get.adjusted(adata)


def test_a_view_of_a_file_cannot_hold_results(tmp_path):
    study().write_h5ad(tmp_path / "a.h5ad")
    with pytest.raises(ruv.InputError, match="view of a backed file"):
        ruv.tl.fit(ad.read_h5ad(tmp_path / "a.h5ad", backed="r")[1:], **FIT)


def test_columns_that_are_twice_there_infinite_or_dates():
    adata = study(96)
    adata.obs["day"] = pd.Timestamp("2020-01-15") + pd.to_timedelta(np.arange(96), unit="D")
    ruv.pp.prps(adata, continuous="day", biology="group", size=None)
    assert adata.obs["prps_day_sample"][:30].str.contains("low").all()
    adata.obs["depth"] = [np.inf, *range(95)]
    with pytest.raises(ruv.InputError, match="1 infinite values"):
        ruv.pp.prps(adata, continuous="depth", biology="group")
    adata.obs = adata.obs[["sample", "sample"]]
    with pytest.raises(ruv.InputError, match="several columns"):
        fitted(adata)


def test_levels_that_nothing_links_are_all_counted():
    adata = fitted()
    adata.obs["site"] = np.arange(48) // 16
    with quiet():
        table = ruv.tl.assess(adata, unwanted="site").set_index("measure")
    assert table.loc["unlinked levels", "after"] == 3
