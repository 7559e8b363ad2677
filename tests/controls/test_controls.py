"""Choosing negative controls."""

import numpy as np
import pandas as pd
import pytest
from accuracy import error
from helpers import cells, fitted, study
from numpy.testing import assert_allclose

import ruviii as ruv


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "told",
    [{"unwanted": "batch", "biology": "group"}, {"biology": "sample"}, {"unwanted": "batch"}],
)
def test_chosen_controls_are_nearly_as_good_as_true_ones(told, seed):
    adata = ruv.datasets.simulate(300, 500, n_groups=6, biology_sd=3, rng=seed)
    ruv.pp.negative_controls(adata, **told)
    best = error(fitted(adata))
    assert error(fitted(adata, controls="negative_control")) < 1.2 * best
    assert error(fitted(adata, controls=np.arange(500) % 5 == 0)) > 1.2 * best
    assert adata.var.groupby("control")["negative_control_score"].median().is_monotonic_increasing


def test_shares_equal_a_two_way_analysis_of_variance():
    adata = study(60, 30)
    ruv.pp.negative_controls(adata, unwanted="batch", biology="group", n_hidden=0)

    def rss(*names):
        x = np.column_stack([np.ones(60), *(pd.get_dummies(adata.obs[name]) for name in names)])
        return ((adata.X - x @ np.linalg.lstsq(x, adata.X, rcond=None)[0]) ** 2).sum(0)

    noise = rss("batch", "group") / (60 - 6)
    assert_allclose(
        adata.var["negative_control_biological"], (rss("batch") - 56 * noise) / rss(), atol=1e-10
    )
    assert_allclose(
        adata.var["negative_control_unwanted"], (rss("group") - 57 * noise) / rss(), atol=1e-10
    )


@pytest.mark.parametrize("biology", ["type", None])
def test_controls_in_umi_data_are_expressed_and_stable(biology):
    adata = cells()
    silent = np.arange(300) >= 200
    adata.X = adata.X.multiply(
        ~silent | (np.random.default_rng(0).random(adata.shape) < 0.005)
    ).tocsr()
    ruv.pp.negative_controls(adata, unwanted="batch", biology=biology, n_genes=30)
    chosen = adata.var["negative_control"]
    assert not chosen[silent].any()
    assert adata.var["control"][chosen].mean() > 0.8


def test_controls_from_a_list_alone_or_with_the_data():
    adata, listed = study(200, biology_sd=3), [f"gene_{j}" for j in range(20, 60)]
    ruv.pp.negative_controls(adata, genes=listed, unwanted="batch", biology="group")
    chosen = adata.var[adata.var["negative_control"]]
    assert len(chosen) == 20
    assert set(chosen.index) <= set(listed)
    assert chosen["control"].mean() >= 0.9
    ruv.pp.negative_controls(adata, genes=listed)
    assert list(adata.var_names[adata.var["negative_control"]]) == listed
    assert "negative_control_score" not in adata.var
