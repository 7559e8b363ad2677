"""What is tested, with and without a fit, and that it is the user's design."""

import anndata as ad
import numpy as np
import pytest
from de_studies import N_GENES, NUMBERS, bulk, donors, fit_cells, gene_list, planted
from helpers import contents, quiet
from numpy.testing import assert_allclose, assert_equal

import ruviii as ruv
from ruviii._core.de import models


def test_counts_need_no_fit():
    adata = bulk(effect=planted(0.1))
    before = contents(adata)
    table = ruv.tl.compare(adata, "arm")
    assert_equal(contents(adata), before)
    assert table.attrs["matrix"] == "the counts in `X`"
    assert table.attrs["model"] == "~ arm, on the counts of 12 specimens: 6 a, 6 b"
    assert_allclose(table[NUMBERS], gene_list(adata)[NUMBERS])


def test_without_a_fit_logs_are_tested_unless_their_counts_are_at_hand():
    counts = bulk(effect=planted(0.1))
    logs = ad.AnnData(np.log2(counts.X + 1), obs=counts.obs)
    table = ruv.tl.compare(logs, "arm", n_hidden=0)
    assert table.attrs["matrix"] == "the values in `X`"
    assert_allclose(table["effect"], logs.X[6:].mean(0) - logs.X[:6].mean(0))
    logs.layers["reads"] = counts.X
    assert ruv.tl.compare(logs, "arm").attrs["matrix"] == "the counts in layer 'reads'"


def test_normalised_values_without_a_logarithm_are_refused():
    adata = bulk()
    adata.X *= 1e6 / adata.X.sum(1, keepdims=True)
    with pytest.raises(ruv.InputError, match="neither counts nor logs"):
        ruv.tl.compare(adata, "arm")


def test_a_key_that_names_no_fit_is_refused_and_no_fit_is_passed_over():
    adata = bulk()
    with pytest.raises(ruv.InputError, match="no result 'ruviii'"):
        ruv.tl.compare(adata, "arm", key="ruviii")
    ruv.pp.recipe_bulk(adata, biology="arm", key_added="mine")
    with pytest.raises(ruv.InputError, match="'mine'"):
        ruv.tl.compare(adata, "arm")


def test_cells_need_no_fit_and_may_be_scaled_after_one():
    adata = donors()
    expected = ruv.tl.compare(adata, "arm", sample="donor")
    fit_cells(adata)
    adata.X = (adata.X - adata.X.mean(0)) / adata.X.std(0)
    table = ruv.tl.compare(adata, "arm", sample="donor")
    assert table.attrs["matrix"] == "the counts in layer 'counts'"
    assert_allclose(table[NUMBERS], expected[NUMBERS])
    del adata.layers["counts"]
    with pytest.raises(ruv.InputError, match="no longer belongs"):
        ruv.tl.compare(adata, "arm", sample="donor")


def test_rows_that_may_be_cells_are_not_taken_as_independent_in_silence():
    adata = donors(depth=0.1)[120:270]
    with pytest.warns(ruv.RuvWarning, match="Most values are zero.*`sample`"):
        ruv.tl.compare(ad.AnnData(adata.X, obs=adata.obs), "arm")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"min_effect": -1}, "0 or more"),
        ({"min_effect": "1"}, "0 or more"),
        ({"min_effect": 1, "joint": True}, "joint test has several"),
        ({"gene_symbols": "name"}, "no column of `var`"),
        ({"controls": "spikes"}, "`controls`"),
        ({"controls": ["0"]}, "no gene with a value in some"),
    ],
)
def test_bad_options_are_refused(options, words):
    adata = bulk()
    adata.X[3, 0] = 0
    with pytest.raises(ruv.InputError, match=words):
        ruv.tl.compare(adata, "arm", **options)


def with_a_batch(name="batch"):
    batch = np.array([0, 0, 0, 0, 1, 1, 0, 1, 1, 1, 1, 1])
    logs = np.outer(batch, np.random.default_rng(1).normal(0, 0.5, N_GENES))
    adata = bulk(logs=logs, **{name: batch.astype(str)})
    with quiet():
        return ruv.pp.recipe_bulk(adata, unwanted=name, biology="arm", copy=True)


def test_a_batch_column_that_is_gone_is_not_left_out_in_silence():
    adata = with_a_batch()
    expected = ruv.tl.compare(adata, "arm")[NUMBERS]
    adata.obs = adata.obs.rename(columns={"batch": "plate"})
    with pytest.raises(ruv.InputError, match="removed 'batch', which `obs` no longer has"):
        ruv.tl.compare(adata, "arm")
    with pytest.warns(ruv.RuvWarning, match="no longer has"):
        assert_allclose(ruv.tl.compare(adata, "arm", covariates="plate")[NUMBERS], expected)


def test_a_slash_that_a_file_could_not_hold_does_not_lose_the_batch():
    adata = with_a_batch("plate/run")
    expected = ruv.tl.compare(adata, "arm")[NUMBERS]
    adata.obs = adata.obs.rename(columns={"plate/run": "plate_run"})
    assert_allclose(ruv.tl.compare(adata, "arm")[NUMBERS], expected)


def test_batches_that_are_swept_out_give_the_test_of_their_columns(monkeypatch):
    adata = with_a_batch()
    swept = ruv.tl.compare(adata, "arm")[NUMBERS]
    monkeypatch.setattr(models, "with_batches_swept", lambda terms, _: terms)
    assert_allclose(ruv.tl.compare(adata, "arm")[NUMBERS], swept, rtol=1e-6, atol=1e-9)


def test_a_run_that_is_the_condition_is_refused_though_donors_are_paired():
    adata = bulk(donor=np.tile(list("uvwxyz"), 2), run=np.repeat(["1", "2"], 6))
    with quiet():
        ruv.pp.recipe_bulk(adata, unwanted="run")
    with pytest.raises(ruv.InputError, match="'arm' is wholly confounded with 'run'"):
        ruv.tl.compare(adata, "arm", sample="donor")


@pytest.mark.parametrize("is_of_donors", [False, True])
def test_a_quantity_of_cells_is_a_covariate_only_if_it_describes_their_donors(is_of_donors):
    adata = donors()
    adata.obs["lane"] = (np.arange(adata.n_obs) % 2).astype(str)
    scores = np.random.default_rng(1).normal(size=adata.n_obs)
    adata.obs["score"] = scores[adata.obs["donor"].astype(int)] if is_of_donors else scores
    with quiet():
        ruv.pp.recipe_single_cell(adata, "lane", continuous="score", cell_type="type", n_comps=2)
    assert ("score" in ruv.tl.compare(adata, "arm", sample="donor").attrs["model"]) == is_of_donors


def test_one_donor_on_a_side_is_warned_of():
    with pytest.warns(ruv.RuvWarning, match="only one specimen of 'b' in 'T'"):
        table = ruv.tl.compare(
            donors()[:200].copy(), "arm", sample="donor", groupby="type", counts="counts"
        )
    assert ": 4 a, 1 b" in table.attrs["model"]


def test_scaled_cells_without_counts_or_a_fit_are_still_cells():
    adata = donors(depth=0.1)[150:]
    logs = np.vstack([adata.X] * 2)
    scaled = ad.AnnData(logs - logs.mean(0), obs={"arm": np.tile(adata.obs["arm"], 2)})
    with pytest.raises(ruv.InputError, match="look like cells"):
        ruv.tl.compare(scaled, "arm")
