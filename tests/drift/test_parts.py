"""The parts of the drift step, against their equations written literally."""

import anndata as ad
import numpy as np
from numpy.testing import assert_allclose, assert_equal

import ruviii as ruv
from ruviii._core.drift import choice, outliers, smoother
from ruviii._core.drift.runs import Runs


def layout(order):
    order = np.asarray(order, float)
    return Runs.of(np.zeros(len(order), int), order, np.zeros(len(order), bool), [])


def test_the_controls_are_the_features_that_do_not_respond():
    rng = np.random.default_rng(0)
    specimen = np.arange(60) % 30
    ill = specimen % 2 == 1
    responds = np.arange(50) % 5 == 0
    values = rng.normal(size=(60, 50)) + 5 * np.outer(ill, responds)
    adata = ad.AnnData(values, obs={"specimen": specimen.astype(str), "ill": ill})
    ruv.pp.recipe_mass_spec(adata, None, replicates="specimen", biology="ill", k=1, log=False)
    assert_equal(adata.var["ruviii_control"].to_numpy(), ~responds)


def test_the_likelihood_is_that_of_a_gaussian_process():
    (batch,) = layout(np.arange(30)).batches
    y = np.random.default_rng(0).normal(size=(30, 1)) + np.linspace(0, 2, 30)[:, None]
    centred = y[:, 0] - y.mean()
    prior = batch.basis[:, 1:] * batch.variances @ batch.basis[:, 1:].T
    assert_allclose(prior.diagonal().mean(), 1)
    expected = []
    for strength in smoother.STRENGTHS:
        covariance = np.eye(30) + strength * prior
        squares = centred @ np.linalg.solve(covariance, centred)
        expected.append(-(29 * np.log(squares) + np.linalg.slogdet(covariance)[1]) / 2)
    found = smoother._log_likelihoods(batch, y, np.ones_like(y))
    assert_allclose(found[:, 0], np.array(expected) - expected[0], atol=1e-9)


def test_a_long_pause_counts_as_five_steps():
    def prior(pause):
        (batch,) = layout(np.append(np.arange(10), 9 + pause + np.arange(10))).batches
        return batch.basis[:, 1:] * batch.variances @ batch.basis[:, 1:].T

    assert_allclose(prior(1000), prior(5), atol=1e-9)
    assert not np.allclose(prior(4), prior(5), atol=1e-3)


def test_residuals_are_clipped_and_wild_ones_dropped():
    residuals = np.tile([1.0, -1.0], 10)
    expected = residuals.copy()
    residuals[[2, 9, 14, 17]] = [3, -3, 50, np.nan]
    expected[[2, 9, 14, 17]] = [1.5 * 1.4826, -1.5 * 1.4826, 0, 0]
    found = outliers.clipped_residuals(residuals[:, None], layout(np.arange(20)))
    assert_allclose(found[:, 0], expected)


def test_the_factors_are_limited_by_the_number_of_controls():
    rng = np.random.default_rng(0)
    runs = np.arange(80)
    y = rng.normal(size=(80, 60))
    trial = choice.Trial(runs % 40, runs // 40, np.zeros(80, bool), rng)
    for are_standards, most in ((False, 3), (True, 27)):
        chosen = choice.choose(y, y, trial, np.ones(60, bool), None, are_standards)
        assert chosen.table["k"].max() == most
