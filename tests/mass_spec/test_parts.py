"""The parts of the drift step, against their equations written literally."""

import anndata as ad
import numpy as np
from numpy.testing import assert_allclose, assert_equal

import ruviii as ruv
from ruviii._core.mass_spec import choice, levels, outliers, smoother
from ruviii._core.mass_spec.runs import RunAnnotations, Runs
from ruviii._core.mass_spec.trial import Trial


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
    values = np.random.default_rng(0).normal(size=(80, 60))
    adata = ad.AnnData(values, obs={"specimen": (np.arange(80) % 40).astype(str)})
    for controls, most in ((None, 3), ("all", 27)):
        ruv.pp.recipe_mass_spec(adata, None, replicates="specimen", controls=controls, log=False)
        assert adata.uns["ruviii"]["choice"]["errors"]["k"].max() == most


def test_the_levels_are_those_of_generalised_least_squares():
    batch = np.repeat([0, 1, 2], 4)
    specimen = np.array([0, 1, 2, 3, 0, 1, 4, 5, 0, 1, 5, 6])
    qc = specimen == 0
    means = np.random.default_rng(0).normal(size=(12, 1))
    means[5] = np.nan
    found = levels._solve(means, levels.Units.of(specimen, batch, qc), *np.array([[0.05], [0.2]]))

    same = specimen[:, None] == specimen
    covariance = same * np.where(qc, 1e7, 0.8) + np.diag(np.where(qc, 0.05, 0.2))
    observed = ~np.isnan(means[:, 0])
    precision = np.linalg.inv(covariance[np.ix_(observed, observed)])
    design = np.eye(3)[batch[observed]]
    normal = design.T @ precision @ design
    assert_allclose(
        found, np.linalg.solve(normal, design.T @ precision @ means[observed]), atol=1e-5
    )


def test_k_is_ruled_out_where_the_added_factors_tell_only_strangers_apart():
    removed = [(0, 0), (10, 10), (11, 15), (20, 25), (21, 35)]
    scores = (choice.Score(np.full((4, 2), 0.5), *pair) for pair in removed)
    assert_allclose(choice._errors(scores, np.arange(5)), [0.5, 0.5, np.nan, 0.5, np.nan])


def test_qcs_are_judged_against_their_neighbours_in_the_batch():
    runs = np.arange(40)
    qc = runs % 4 == 0
    study = RunAnnotations(runs // 20, -runs.astype(float), qc, np.where(qc, 0, runs), [])
    twins = Trial.of(study, np.random.default_rng(0)).twins
    assert sorted(np.sort(twins).tolist()) == [[4, 8], [12, 16], [24, 28], [32, 36]]
