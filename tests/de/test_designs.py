"""The design that is tested is the user's: against limma, and against the equations written out."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, quiet
from numpy.testing import assert_allclose
from scipy import stats

import ruviii as ruv
from ruviii._adata.stored import fits
from ruviii._blocks import as_matrix
from ruviii._core.de.regression import Terms, leverages, regress
from ruviii._core.de.weights import with_consensus_correlation
from ruviii._core.ruv3 import estimator

LATER = {"later": {"v0": -1, "v1": 0.5, "v2": 0.5}, "last step": {"v1": -1, "v2": 1}}
LIMMA = {
    "nested": {"interaction": "arm", "sample": "subject"},
    "crossed": {"interaction": "arm", "sample": "row"},
    "paired": {"sample": "subject"},
    "weighted": {"contrasts": LATER, "sample": "subject"},
}


@pytest.fixture(scope="module")
def trial():
    table = pd.read_csv(DATA / "limma_designs_input.csv").rename(index=str)
    obs = table.iloc[:, :3].assign(row=range(36))
    adata = ad.AnnData(table.iloc[:, 3:].to_numpy(), obs=obs)
    with quiet():
        ruv.tl.fit(adata, controls=np.arange(40) == 0, replicates="subject", k=1)
    return adata


@pytest.mark.parametrize("name", LIMMA)
def test_equals_limma(trial, name):
    limma = pd.read_csv(DATA / "limma_designs.csv").query("test == @name")
    table = ruv.tl.compare(trial, "visit", **LIMMA[name])
    real = (table["gene"] != "0").to_numpy()  # the control is fitted exactly
    for column in ("effect", "t", "pvalue"):
        assert_allclose(table[column][real], limma[column][real], rtol=1e-6)

    joint = ruv.tl.compare(trial, "visit", joint=True, **LIMMA[name])
    assert list(joint["gene"]) == list(trial.var_names)
    assert_allclose(joint["F"][1:], limma["F"][1:40], rtol=1e-6)
    assert_allclose(joint["pvalue"][1:], limma["F_pvalue"][1:40], rtol=1e-6)
    largest = np.abs(limma["effect"].to_numpy().reshape(2, 40)).max(0)
    assert_allclose(joint["effect"].abs()[1:], largest[1:], rtol=1e-6)


def test_an_interaction_is_named_by_its_direction(trial):
    table = ruv.tl.compare(trial, "visit", interaction="arm", sample="subject")
    assert list(table["contrast"].unique()) == [
        "(v1 - v0) in placebo - in drug",
        "(v2 - v0) in placebo - in drug",
    ]
    assert table.attrs["model"].startswith("~ visit * arm + specimen + 1 factor of Ŵ, on 12 paired")
    assert (set(table["n_seen"]), set(table["n_seen_baseline"])) == ({7}, {5})


def test_a_contrast_that_repeats_others_adds_nothing_to_a_joint_test(trial):
    three = LATER | {"first step": {"v0": -1, "v1": 1}}
    tables = [ruv.tl.compare(trial, "visit", contrasts=one, joint=True) for one in (LATER, three)]
    assert_allclose(tables[0]["pvalue"][1:], tables[1]["pvalue"][1:], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"contrasts": {"c": {"v0": -1, "v9": 1}}}, "names the level 'v9'.*'v0', 'v1', 'v2'"),
        ({"contrasts": {"c": {"v0": -1, "v1": 0.33, "v2": 0.66}}}, "sum to -0.01"),
        ({"contrasts": {"v0": -1, "v1": 1}}, "'v0' is -1"),
        ({"contrasts": {"c": {"v0": "-1", "v1": 1}}}, "Give a number"),
        ({"contrasts": ["v1 - v0"]}, "Give a dict"),
        ({"interaction": "visit"}, "the factor itself"),
        ({"joint": "yes"}, "True or False"),
        ({"min_cells": -1}, "min_cells"),
    ],
)
def test_bad_designs_are_refused(trial, options, words):
    with pytest.raises(ruv.InputError, match=words):
        ruv.tl.compare(trial, "visit", **options)


def unadjusted(values, **obs):
    """Return a fit without factors, so that a test is plain limma-trend."""
    adata = ad.AnnData(values, obs=obs)
    fits.write_fit(adata, "ruviii", estimator.no_factors(as_matrix(values)), {})
    return adata


@pytest.mark.parametrize("correlation", [None, 0.0, 0.6])
def test_weighted_least_squares_is_that_of_the_textbook(correlation):
    rng = np.random.default_rng(0)
    subjects = np.r_[0:6, 0:4, 6:10]
    tested, others = rng.normal(size=(14, 2)), np.c_[np.ones(14), rng.normal(size=14)]
    y, precision = rng.normal(size=(14, 3)), rng.uniform(1, 5, (14, 3))
    if correlation is None:
        tested = tested[:, :1]
    y[13, 1] = np.nan
    terms = Terms(tested, others, subjects, correlation)
    fit = regress(y, precision, terms)
    for j in range(3):
        rows = ~np.isnan(y[:, j])
        z, w = np.eye(10)[subjects][rows], precision[rows, j]
        x, covariance = np.c_[tested, others][rows], np.diag(1 / w)
        if correlation is None:
            x = np.c_[x, z]
        else:
            covariance += z @ z.T * correlation / (1 - correlation) / w.mean()
        inverse = np.linalg.inv(covariance)
        unscaled = np.linalg.pinv(x.T @ inverse @ x)
        coefficients = unscaled @ x.T @ inverse @ y[rows, j]
        left = y[rows, j] - x @ coefficients
        k = tested.shape[1]
        assert_allclose(fit.effects[:, j], coefficients[:k])
        assert_allclose(fit.unscaled[j], unscaled[:k, :k])
        assert_allclose(fit.squares[j], left @ inverse @ left)
        assert fit.freedom[j] == rows.sum() - np.linalg.matrix_rank(x)
    if correlation is None:
        x = np.c_[tested, others, np.eye(10)[subjects]] * np.sqrt(precision[:, :1])
        assert_allclose(leverages(precision[:, :1], terms), np.diag(x @ np.linalg.pinv(x)))


def test_the_correlation_within_subjects_is_recovered():
    rng = np.random.default_rng(0)
    subjects = np.r_[0:20, 0:20, 20:40]
    y = np.sqrt(0.6) * rng.normal(size=(40, 500))[subjects]
    y += np.sqrt(0.4) * rng.normal(size=y.shape)
    terms = Terms((np.arange(60) % 2)[:, None] * 1.0, np.ones((60, 1)), subjects, 0.5)
    found = with_consensus_correlation(y, np.ones((60, 1)), terms).correlation
    assert found == pytest.approx(0.6, abs=0.04)


def test_a_few_pairs_among_unpaired_donors_cost_no_donor():
    rng = np.random.default_rng(0)
    donor, arm = np.r_[0:10, 0, 1, 10:18], np.repeat([0, 1], 10)
    y = rng.normal(size=(18, 2000))[donor] + rng.normal(size=(20, 2000))
    table = ruv.tl.compare(unadjusted(y, donor=donor, arm=arm == 1), "arm", sample="donor")
    assert (
        "on 18 specimens (donor): 10 False, 10 True; 2 of them are repeated" in table.attrs["model"]
    )
    assert table["effect"].std() < 0.63  # 1 from the two pairs alone
    assert table["t"].std() == pytest.approx(1, abs=0.05)


def test_contrasts_within_and_between_donors_each_get_their_own_error():
    rng = np.random.default_rng(0)
    donor, state = np.r_[0:6, 0:6, 6:12], np.repeat(["before", "after", "healthy"], 6)
    y = rng.normal(size=(12, 30))[donor] + rng.normal(size=(18, 30))
    adata = unadjusted(y, donor=donor, state=state)
    table = ruv.tl.compare(adata, "state", sample="donor", baseline="before")
    for level, rows in table.groupby("contrast"):
        two = adata[np.isin(state, ["before", level.split()[0]])]
        alone = ruv.tl.compare(two, "state", sample="donor", baseline="before")
        assert_allclose(rows["t"], alone["t"])
    assert ["paired" in line for line in table.attrs["model"].splitlines()] == [True, False]


def test_blocks_say_whom_they_leave_out():
    donor, arm = np.r_[0:8, 0:8, 8], np.r_[[0] * 8, [1] * 9]
    y = np.random.default_rng(0).normal(size=(17, 30))
    table = ruv.tl.compare(unadjusted(y, donor=donor, arm=arm == 1), "arm", sample="donor")
    assert (
        "on 8 paired specimens (donor): 8 False, 8 True; 1 more with one condition"
        in table.attrs["model"]
    )
    assert_allclose(table["effect"], (y[8:16] - y[:8]).mean(0))


@pytest.mark.parametrize("seconds", [1, 86400])
def test_a_slope_within_subjects_takes_its_error_from_their_own_slopes(seconds):
    rng = np.random.default_rng(0)
    subject, day = np.repeat(np.arange(8), 5), np.tile(np.arange(5.0), 8)
    y = rng.normal(size=(8, 1000))[subject] * day[:, None] + rng.normal(size=(40, 1000))
    y[0, 0] = np.nan
    adata = unadjusted(y, subject=subject, day=day * seconds, arm=subject >= 4)
    own = np.array([np.polyfit(np.arange(5), y[subject == s], 1)[0] for s in range(1, 8)])
    first = np.polyfit(np.arange(5), np.nan_to_num(y[:5]), 1)[0]
    first[0] = np.polyfit(np.arange(1, 5), y[1:5, 0], 1)[0]
    own = np.vstack([first, own]) / seconds

    table = ruv.tl.compare(adata, "day", sample="subject")
    assert_allclose(table["effect"][1:], own.mean(0)[1:])
    # The series that lacks its first day has half of the others' information.
    assert_allclose(table["effect"][0], np.average(own[:, 0], weights=[0.5, *[1] * 7]))
    assert stats.kstest(table["pvalue"], "uniform").pvalue > 0.01
    assert "on the slopes of 8 specimens" in table.attrs["model"]
    assert table.attrs["unit"].endswith("per unit of day")
    between = ruv.tl.compare(adata, "day", sample="subject", interaction="arm")
    assert_allclose(between["effect"][1:], (own[4:].mean(0) - own[:4].mean(0))[1:])


def test_a_column_that_marks_the_treated_later_visit_is_a_difference_of_differences():
    subject, late = np.repeat(np.arange(8), 2), np.tile([0, 1], 8)
    y = np.random.default_rng(0).normal(size=(16, 30))
    adata = unadjusted(y, subject=subject, visit=late.astype(str), both=(subject >= 4) * late * 1.0)
    table = ruv.tl.compare(adata, "both", sample="subject", covariates="visit")
    change = y[1::2] - y[::2]
    assert_allclose(table["effect"], change[4:].mean(0) - change[:4].mean(0))


def test_technical_replicates_in_other_batches_add_no_freedom():
    subject, arm = np.repeat(np.arange(4), 4), np.tile([0, 0, 1, 1], 4)
    y = np.random.default_rng(0).normal(size=(16, 30))
    twice = unadjusted(y, subject=subject, arm=arm == 1, run=np.tile(["x", "y"], 8))
    once = unadjusted((y[::2] + y[1::2]) / 2, subject=subject[::2], arm=arm[::2] == 1)
    assert_allclose(
        ruv.tl.compare(twice, "arm", sample="subject", covariates="run")["pvalue"],
        ruv.tl.compare(once, "arm", sample="subject")["pvalue"],
    )


def test_whole_numbers_get_a_slope_with_a_warning():
    adata = unadjusted(np.random.default_rng(0).normal(size=(12, 30)), dose=np.arange(12) % 3)
    with pytest.warns(ruv.RuvWarning, match="3 whole numbers, and gets a slope.*`baseline`"):
        assert set(ruv.tl.compare(adata, "dose")["contrast"]) == {"dose"}
    assert set(ruv.tl.compare(adata, "dose", baseline=0)["contrast"]) == {"1 - 0", "2 - 0"}


def test_every_group_and_contrast_that_cannot_be_tested_is_named():
    tissue = np.r_[np.repeat(["whole", "no c"], [9, 6]), np.repeat(list("ABCDEFGHIJKL"), 2)]
    arm = np.r_[list("abc") * 3, list("ab") * 3, ["a"] * 24]
    adata = unadjusted(np.random.default_rng(0).normal(size=(39, 30)), tissue=tissue, arm=arm)
    with pytest.warns(ruv.RuvWarning) as caught:
        table = ruv.tl.compare(adata, "arm", groupby="tissue")
    groups, contrasts = (str(one.message) for one in caught)
    assert all(f"'{name}'" in groups for name in "ABCDEFGHIJKL")
    assert "'c - a' in 'no c'" in contrasts
    assert len(table) == 3 * 30


def test_a_protein_that_one_condition_lacks_can_be_found():
    y = np.random.default_rng(0).normal(20, 1, size=(8, 30))
    y[:4, 0] = np.nan
    y[7, 0] = np.nan
    first = ruv.tl.compare(unadjusted(y, arm=np.repeat(["a", "b"], 4)), "arm").iloc[0]
    assert (first["n_seen"], first["n_seen_baseline"]) == (3, 0)
    assert np.isnan(first["pvalue"])


def test_a_slope_over_a_series_with_gaps_counts_for_less():
    rng = np.random.default_rng(0)
    day = np.tile([0.0, 1, 3, 7, 28], 12)
    values = rng.normal(0, 0.3, (60, 300)) + np.outer(day, 0.02 * (np.arange(300) < 100))
    values[rng.random(values.shape) < 0.2] = np.nan
    adata = ad.AnnData(values, obs={"day": day, "subject": np.repeat(range(12), 5).astype(str)})
    table = ruv.tl.compare(adata, "day", sample="subject")
    assert table["effect"][100:].std() < 0.007  # 0.3 / sqrt(12 × 538) is 0.004 without gaps
    assert table["t"][100:].std() == pytest.approx(1, abs=0.2)
