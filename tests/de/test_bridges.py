"""Repeats in several batches measure the batches, even where each condition fills its own."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from de_studies import N_GENES, planted
from helpers import quiet
from numpy.testing import assert_allclose

import ruviii as ruv

EFFECT = planted(0.1, 1)


def runs(specimen, batch, arm, technical=0.06):
    """Return logs. Specimens vary by 0.3, and those without an arm are of another material."""
    rng = np.random.default_rng(0)
    specimen, batch, arm = map(np.array, (specimen, batch, arm))
    spread = rng.uniform(0.7, 1.3, N_GENES)
    logs = 8 + rng.normal(0, 0.3, (specimen.max() + 1, N_GENES))[specimen] * spread
    logs += np.outer(arm == "b", EFFECT) + np.outer(arm == "", rng.normal(0, 1, N_GENES))
    logs += rng.normal(0, 0.6, (batch.max() + 1, N_GENES))[batch]
    logs += rng.normal(0, 1, N_GENES) + rng.normal(0, technical, logs.shape)
    obs = pd.DataFrame({"specimen": specimen, "batch": batch, "arm": arm}).astype(str)
    return ad.AnnData(logs, obs=obs.replace("", np.nan).rename(index=str))


ARMS = ["a"] * 8 + ["b"] * 8
STUDIES = {
    "four specimens run again": ([*range(16), 0, 1, 2, 3], [0] * 8 + [1] * 12, ARMS + ["a"] * 4),
    "a reference without a condition": (
        [*range(16), *[16] * 6],
        [0] * 8 + [1] * 8 + [0, 1] * 3,
        ARMS + [""] * 6,
    ),
    "a chain of four batches": (
        [*range(16), 0, 1, 4, 5, 8, 9],
        [*np.repeat(range(4), 4), 1, 1, 2, 2, 3, 3],
        ARMS + list("aaaabb"),
    ),
}


def assert_true_list(table, power):
    assert (table["fdr"][:100] < 0.05).mean() > power
    assert table["t"][100:].std() == pytest.approx(1, abs=0.17)
    assert np.nanmean(table["effect"][:100] * EFFECT[:100]) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("are_counts", [False, True])
@pytest.mark.parametrize("name", STUDIES)
def test_repeats_tell_the_condition_from_its_batch(name, are_counts):
    adata = runs(*STUDIES[name])
    if are_counts:
        adata.X = np.random.default_rng(1).poisson(4 * 2**adata.X).astype(float)
    table = ruv.tl.compare(adata, "arm", sample="specimen", covariates="batch")
    assert "link the batches" in table.attrs["model"]
    assert_true_list(table, power=0.85)


@pytest.mark.parametrize("name", STUDIES)
def test_noisy_repeats_give_wide_errors(name):
    table = ruv.tl.compare(runs(*STUDIES[name], 0.6), "arm", sample="specimen", covariates="batch")
    assert table["t"][100:].std() == pytest.approx(1, abs=0.17)


def test_the_effect_is_the_difference_of_the_arms_less_that_of_the_reference():
    adata = runs(*STUDIES["a reference without a condition"])
    adata.X[16::2, 5] = np.nan
    table = ruv.tl.compare(adata, "arm", sample="specimen", covariates="batch", n_hidden=0)
    y = adata.X
    expected = y[8:16].mean(0) - y[:8].mean(0) - (y[17::2].mean(0) - y[16::2].mean(0))
    assert_allclose(table["effect"], expected)


def test_one_run_of_a_reference_in_each_batch_counts_as_a_specimen_would():
    adata = runs([*range(16), 16, 16], [0] * 8 + [1] * 8 + [0, 1], [*ARMS, "", ""])
    table = ruv.tl.compare(adata, "arm", sample="specimen", covariates="batch")
    assert table["se"].median() == pytest.approx(0.3 * np.sqrt(1 / 4 + 2), rel=0.1)


def test_the_qcs_of_mass_spectrometry_are_such_a_reference():
    adata = runs(*STUDIES["a reference without a condition"])
    adata.obs["qc"] = adata.obs["arm"].isna()
    with quiet():
        ruv.pp.recipe_mass_spec(adata, "batch", qc="qc", biology="arm", log=False)
    assert_true_list(ruv.tl.compare(adata, "arm"), power=0.85)


def test_repeats_are_not_used_where_the_design_is_balanced():
    adata = runs([*range(16), 16, 16], [0, 1] * 9, [*ARMS, "", ""])
    options = {"sample": "specimen", "covariates": "batch"}
    table = ruv.tl.compare(adata, "arm", **options)
    assert_allclose(table["t"], ruv.tl.compare(adata[:16], "arm", **options)["t"])


def test_repeats_that_do_not_link_the_conditions_are_no_help():
    adata = runs([*range(16), 0], [*np.repeat(range(4), 4), 1], [*ARMS, "a"])
    with pytest.raises(ruv.InputError, match="wholly confounded"):
        ruv.tl.compare(adata, "arm", sample="specimen", covariates="batch")


def test_a_reference_with_a_level_of_its_own_is_as_good():
    adata = runs(*STUDIES["a reference without a condition"])
    adata.obs["arm"] = adata.obs["arm"].fillna("reference")
    asked = {"b - a": {"b": 1, "a": -1}}
    table = ruv.tl.compare(adata, "arm", sample="specimen", covariates="batch", contrasts=asked)
    assert_true_list(table, power=0.85)


def test_a_shallow_reference_counts_for_its_reads():
    adata = runs([*range(16), 16, 16], [0] * 8 + [1] * 8 + [0, 1], [*ARMS, "", ""])
    depths = np.r_[np.ones(16), 0.01, 0.01][:, None]
    adata.X = np.random.default_rng(1).poisson(depths * 2**adata.X).astype(float)
    table = ruv.tl.compare(adata, "arm", sample="specimen", covariates="batch")
    assert table["t"][100:].std() < 1.15
