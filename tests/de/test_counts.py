"""Gene lists from counts, against simulations whose truth is known."""

import logging

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from de_studies import (
    N_GENES,
    NUMBERS,
    assert_true_list,
    bulk,
    donors,
    fit_cells,
    gene_list,
    planted,
)
from helpers import contents, in_form, quiet
from numpy.testing import assert_allclose, assert_equal
from scipy import stats

import ruviii as ruv
from ruviii._core.de import count_logs


@pytest.mark.parametrize("options", [{}, {"depth": 0.1}, {"n": (3, 12)}])
def test_effects_are_log2_fold_changes_at_any_depth(options):
    table = gene_list(bulk(effect=planted(0.1), **options))
    assert_true_list(table, planted(0.1), power=0.9)
    assert table.attrs["unit"] == "log2 fold change"
    assert ruv.pl.volcano(table, show=False).get_xlabel() == "log2 fold change"


def test_a_third_of_the_genes_going_up_moves_no_other():
    effect = planted(0.33, up_only=True)
    assert_true_list(gene_list(bulk(effect=effect)), effect, power=0.98)


def test_a_few_reads_in_a_shallow_arm_pass_for_no_effect():
    table = gene_list(bulk((30, 10), depth=0.02, level=5))
    faint = table[np.random.default_rng(0).normal(5, 1.5, N_GENES) < 5].dropna()  # the true levels
    assert abs(faint["effect"].mean()) < 0.1  # log(count + 0.5) alone gives about 0.7
    assert faint["t"].std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("mean", [0.1, 1.0, 30.0])
def test_a_log_ratio_is_unbiased_and_has_a_slope_of_one(mean):
    counts = np.arange(200.0)
    logs = count_logs._log_ratios(counts, np.full(200, mean))
    assert stats.poisson.pmf(counts, mean) @ logs == pytest.approx(0, abs=1e-3)
    assert stats.poisson.pmf(counts, 1.02 * mean) @ logs == pytest.approx(0.02, abs=1e-3)


def test_size_factors_are_right_for_libraries_that_are_mostly_zeros():
    rng = np.random.default_rng(0)
    depth = np.array([0.01, 0.03, 0.3, 1, 3, 10])
    counts = rng.poisson(np.outer(depth, rng.lognormal(2.5, 1, 3000))).astype(float)
    counts[3, :10] *= 100  # a few genes take half of one library
    found = count_logs.size_factors(counts)
    assert_allclose(found, depth / stats.gmean(depth), rtol=0.08)


def test_the_filter_is_edgers():
    totals = np.array([1e6, 1e6, 1e6, 2e6])
    counts = np.array([[10, 10, 9, 0], [10, 0, 9, 0], [0, 0, 9, 10], [0, 19, 19, 20]])
    assert list(count_logs.has_enough_reads(counts, totals, 2)) == [True, False, False, True]
    # Of a group of twenty, 17 suffice.
    counts = 10 * (np.arange(40)[:, None] < [16, 17])
    assert list(count_logs.has_enough_reads(counts, np.ones(40), 20)) == [False, True]


def test_in_two_against_two_a_variable_gene_is_not_lent_the_others_precision():
    logs = np.zeros((4, N_GENES))
    logs[:, 0] = [-1, 1, 1, 3]  # the arms differ by no more than the samples within them
    table = gene_list(bulk((2, 2), logs=logs))
    assert table["effect"][0] == pytest.approx(2, abs=0.6)
    assert table["fdr"][0] > 0.05


def test_faint_and_empty_genes_get_nan_and_change_nothing():
    adata = bulk(effect=planted(0.1))
    extra = np.zeros((12, 300))
    extra[:, :12] = np.eye(12)  # one read each, so that the totals rise alike
    padded = ad.AnnData(np.hstack([extra, adata.X]), obs=adata.obs)
    table = gene_list(padded)
    assert table["pvalue"][:300].isna().all()
    assert_allclose(table[NUMBERS][300:], gene_list(adata)[NUMBERS])


def test_a_gene_that_is_off_in_two_of_three_levels_is_not_compared_between_them():
    adata = bulk((8, 4), depth=0.2)
    adata.obs["arm"] = np.repeat(["on", "a", "b"], 4)
    adata.X[4:, :20] = 0
    table = gene_list(adata).set_index("contrast")
    assert table.loc["b - a", "effect"][:20].isna().all()
    on = table.loc["on - a"][:20]
    assert (on["fdr"] < 0.05).all()
    assert (set(on["n_seen"]), set(on["n_seen_baseline"])) == ({4}, {0})


def test_a_gene_that_some_donors_lack_is_not_moved_by_depth():
    adata = bulk((10, 10), depth=0.25, donor=np.tile(np.arange(10), 2).astype(str))
    adata.X[np.ix_(np.arange(20) % 10 < 5, np.arange(30))] = 0
    table = gene_list(adata, sample="donor")
    assert abs(table["effect"][:30].mean()) < 0.1  # the zeros alone would give 1


def test_a_poor_specimen_is_weighted_down_and_named():
    noise = np.zeros((12, N_GENES))
    noise[3] = np.random.default_rng(1).normal(0, 1.2, N_GENES)
    table = gene_list(bulk(effect=planted(0.1, 1), logs=noise))
    assert_true_list(table, planted(0.1, 1), power=0.9)
    assert "'3' weighted down" in table.attrs["model"]
    assert table["effect"][100:].std() < 0.23  # 0.28 with equal weights


def test_a_quiet_third_group_makes_the_others_no_more_certain():
    noise = np.random.default_rng(1).normal(0, 0.6, (16, N_GENES)) * (np.arange(16) < 8)[:, None]
    adata = bulk((4, 12), logs=noise, level=10)
    adata.obs["arm"] = np.repeat(["a", "b", "quiet"], [4, 4, 8])
    table = gene_list(adata).query("contrast == 'b - a'")
    assert table["t"].std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("n_genes", [1, 60])
def test_genes_that_were_picked_after_the_fit_keep_their_effects(n_genes):
    adata = bulk(effect=planted(0.06, 1, up_only=True))
    ruv.pp.recipe_bulk(adata, biology="arm")
    table = ruv.tl.compare(adata[:, :n_genes].copy(), "arm")
    assert table["effect"].mean() == pytest.approx(1, abs=0.15 + 0.3 / n_genes)
    assert (table["fdr"] < 0.05).mean() > 0.9


@pytest.mark.parametrize("controls", [None, np.arange(40) >= 30])
def test_a_small_panel_is_measured_from_its_unchanged_genes(controls):
    adata = bulk(effect=planted(0.01, 2, up_only=True))[:, :40].copy()
    ruv.pp.recipe_bulk(adata, biology="arm", controls=controls)
    effects = ruv.tl.compare(adata, "arm")["effect"]
    assert_allclose([effects[:10].mean(), effects[10:].mean()], [2, 0], atol=0.25)


def test_tpm_is_not_filtered_as_if_it_were_reads():
    adata = bulk(effect=planted(0.1))
    adata.X = adata.X / adata.X.sum(1, keepdims=True) * 1e4
    with pytest.warns(ruv.RuvWarning, match="TPM"):
        table = gene_list(adata)
    assert table["pvalue"].notna().all()
    assert "counts" not in table.attrs["model"]


def test_lines_that_are_nested_in_the_factor_are_named():
    adata = bulk(line=np.repeat(list("wxyz"), 3))
    ruv.pp.recipe_bulk(adata, biology=["arm", "line"])
    with pytest.warns(ruv.RuvWarning, match="'line' each lie within one level.*`sample`"):
        ruv.tl.compare(adata, "arm")
    assert "of 4 specimens" in ruv.tl.compare(adata, "arm", sample="line").attrs["model"]


def test_the_fits_other_biology_is_in_the_model():
    late = np.r_[np.tile([0, 1], 6), [0] * 10, 1, 1]
    adata = bulk((12, 12), logs=np.outer(late, planted(0.2, 2)), visit=late.astype(str))
    ruv.pp.recipe_bulk(adata, biology=["arm", "visit"])
    table = ruv.tl.compare(adata, "arm", n_hidden=0)
    assert table.attrs["model"].startswith("~ arm + visit, on the counts of 24")
    assert table["effect"][:200].std() < 0.2  # 0.67 without the visit


def test_groups_that_are_coded_as_numbers_are_compared_as_groups():
    adata = bulk((8, 4), planted(0.1), group=np.repeat([1, 3, 2], 4))
    ruv.pp.recipe_bulk(adata, biology="group")
    table = ruv.tl.compare(adata, "group")
    assert_true_list(table.query("contrast == '2 - 1'"), planted(0.1), power=0.9)


def test_a_shallow_second_run_in_another_batch_takes_nothing_away():
    first = bulk(effect=planted(0.1), sample=np.arange(12).astype(str), run="first")
    second = first[:6].copy()
    second.obs["run"] = "second"
    second.X = np.random.default_rng(1).poisson(second.X / 100).astype(float)
    both = ad.concat([first, second], index_unique="-")
    with quiet():
        ruv.pp.recipe_bulk(both, biology="arm", replicates="sample")
    table = ruv.tl.compare(both, "arm")
    assert "on the counts of 12 specimens (sample)" in table.attrs["model"]
    assert_allclose(table["effect"], gene_list(first)["effect"], atol=0.06)


def test_spike_ins_that_contradict_the_other_genes_are_named():
    adata = bulk(effect=planted(0.05, -1.5, up_only=True))
    ruv.pp.recipe_bulk(adata, biology="arm", controls=np.arange(N_GENES) < 50)
    adata.var["ruviii_control"] = np.arange(N_GENES) < 50
    with pytest.warns(ruv.RuvWarning, match=r"controls move by -1\.[45]"):
        ruv.tl.compare(adata, "arm")


def test_the_counts_are_found_again_wherever_they_went():
    adata = bulk(effect=planted(0.1))
    expected = gene_list(adata)[NUMBERS]
    adata.layers["raw"] = adata.X
    adata.X = adata.X / adata.X.sum(1, keepdims=True) * 1e4
    assert_allclose(ruv.tl.compare(adata, "arm", counts="raw")[NUMBERS], expected)
    # With no layer that agrees, the logarithm is undone.
    assert_allclose(ruv.tl.compare(adata, "arm")[NUMBERS], expected, atol=1e-6)


@pytest.fixture(scope="module")
def cells():
    return fit_cells(donors())


def test_cells_give_the_test_of_their_summed_counts(cells):
    before = contents(cells)
    table = ruv.tl.compare(cells, "arm", sample="donor")
    assert_equal(contents(cells), before)
    sums = cells.layers["counts"].toarray().reshape(8, 40, -1).sum(1)
    summed = gene_list(ad.AnnData(sums, obs={"arm": list("aaaabbbb")}))
    assert_allclose(table[NUMBERS], summed[NUMBERS], atol=1e-9)
    assert table["effect"][:20].mean() == pytest.approx(2, abs=0.15)
    assert (table["fdr"][20:] < 0.05).sum() <= 3


@pytest.mark.parametrize("base", [np.e, 2, 10])
@pytest.mark.parametrize("form", ["fortran", "csr_matrix"])
def test_without_counts_the_logarithm_is_undone(cells, base, form, tmp_path):
    logs = in_form(ad.AnnData(cells.X / np.float32(np.log(base)), obs=cells.obs), form, tmp_path)
    logs.layers["counts"] = np.expm1(cells.X)  # a habit, not a rule
    assert_allclose(
        ruv.tl.compare(fit_cells(logs), "arm", sample="donor")[NUMBERS],
        ruv.tl.compare(cells, "arm", sample="donor")[NUMBERS],
        atol=1e-9,
    )


def test_logs_of_counts_that_are_not_whole_still_give_fold_changes():
    adata = donors()
    counts = adata.layers.pop("counts").toarray()
    counts *= np.random.default_rng(1).uniform(0.8, 1.2, counts.shape)
    adata.X = np.log1p(counts / counts.sum(1, keepdims=True) * 1e4)
    table = ruv.tl.compare(fit_cells(adata), "arm", sample="donor")
    assert table["effect"][:20].mean() == pytest.approx(2, abs=0.22)
    assert (table["fdr"][20:] < 0.05).sum() <= 3


@pytest.mark.parametrize("centre", [False, True])
def test_cells_that_were_scaled_before_the_fit_are_tested_on_their_counts(cells, centre):
    adata = donors()
    adata.X = (adata.X - centre * adata.X.mean(0)) / adata.X.std(0)
    adata.uns["log1p"], adata.var["std"] = {"base": None}, 1.0  # as Scanpy leaves them
    with quiet():
        fit_cells(adata)
    expected = ruv.tl.compare(cells, "arm", sample="donor")[NUMBERS]
    assert_allclose(ruv.tl.compare(adata, "arm", sample="donor")[NUMBERS], expected)
    del adata.layers["counts"]
    with pytest.warns(ruv.RuvWarning, match="depth passes for an effect.*`counts`"):
        ruv.tl.compare(adata, "arm", sample="donor")


@pytest.mark.parametrize("with_counts", [False, True])
def test_a_few_genes_of_cells_keep_their_effects(cells, with_counts):
    picked = cells[:, :20].copy()
    if not with_counts:
        picked.uns["log1p"] = {"base": None}
        del picked.layers["counts"]
    # The totals, which these genes raise, stand in for the size factors.
    assert ruv.tl.compare(picked, "arm", sample="donor")["effect"].mean() == pytest.approx(
        1.9, abs=0.15
    )


def test_a_column_of_depth_is_no_covariate(cells):
    adata = donors()
    adata.obs["depth"] = np.log(np.ravel(adata.layers["counts"].sum(1)))
    ruv.pp.prps(adata, "donor", continuous="depth", biology="type", within="arm", pool=True)
    ruv.tl.fit(adata, controls="all", prps="prps", pool=True, k=1)
    assert_allclose(
        ruv.tl.compare(adata, "arm", sample="donor")[NUMBERS],
        ruv.tl.compare(cells, "arm", sample="donor")[NUMBERS],
    )


def test_donors_that_are_spread_over_pools_lose_no_freedom_to_them():
    adata = donors(n_cells=120)
    plain = ruv.tl.compare(fit_cells(adata.copy()), "arm", sample="donor")
    rng = np.random.default_rng(1)
    pool = rng.integers(4, size=adata.n_obs)
    kept = rng.uniform(0.3, 1, (4, adata.n_vars))[pool]
    counts = rng.binomial(adata.layers["counts"].toarray().astype(int), kept)
    adata.layers["counts"], adata.obs["pool"] = counts, pool.astype(str)
    adata.X = np.log1p(counts / counts.sum(1, keepdims=True) * 1e4)
    ruv.pp.prps(adata, "pool", biology="type", within="arm", pool=True)
    ruv.tl.fit(adata, controls="all", prps="prps", pool=True, k=1)
    table = ruv.tl.compare(adata, "arm", sample="donor")
    assert table.attrs["model"].startswith("~ arm + pool, on the counts of 8")
    assert (table["se"] / plain["se"]).median() == pytest.approx(1.15, abs=0.1)  # fewer reads
    assert table["effect"][:20].mean() == pytest.approx(2, abs=0.15)
    assert table["t"][20:].std() == pytest.approx(1, abs=0.15)


def test_cytometry_is_averaged():
    adata = donors()
    del adata.layers["counts"]
    adata.X = np.arcsinh(np.random.default_rng(0).gamma(1, 2, adata.shape)) * (adata.X > 0)
    table = ruv.tl.compare(fit_cells(adata), "arm", sample="donor")
    assert_allclose(table["effect"], adata.X[160:].mean(0) - adata.X[:160].mean(0))
    assert table.attrs["unit"] == "difference in mean log value"


@pytest.mark.parametrize("form", ["csc_array", "dask", "dask_csr", "backed dense", "backed csc"])
def test_every_form_agrees(cells, form, tmp_path, shrink_blocks):
    expected = ruv.tl.compare(cells, "arm", sample="donor")[NUMBERS]
    stored = cells.copy()
    del stored.layers["counts"]
    shrink_blocks()
    found = ruv.tl.compare(in_form(stored, form, tmp_path), "arm", sample="donor")
    assert_allclose(found[NUMBERS], expected, atol=1e-9)


def test_a_donor_with_few_cells_is_left_out_and_named(cells, caplog):
    with caplog.at_level(logging.WARNING):
        table = ruv.tl.compare(cells[31:], "arm", sample="donor")
    assert "left out: '0'." in caplog.text
    assert "'0' left out for too few cells" in table.attrs["model"]
    assert_allclose(table[NUMBERS], ruv.tl.compare(cells[40:], "arm", sample="donor")[NUMBERS])
    assert "of 8 specimens" in ruv.tl.compare(cells[30:], "arm", sample="donor").attrs["model"]
    with pytest.raises(ruv.InputError, match="lower `min_cells=41`"):
        ruv.tl.compare(cells, "arm", sample="donor", min_cells=41)


def test_zeros_from_an_outer_join_are_gaps():
    adata = donors(depth=1)
    counts = adata.layers["counts"].toarray()
    counts[:, 170:] += 3
    counts[240:, 170:] = 0
    adata.layers["counts"] = counts
    adata.X = np.log1p(counts / counts.sum(1, keepdims=True) * 1e4)
    table = ruv.tl.compare(fit_cells(adata), "arm", sample="donor")[170:]
    assert abs(table["effect"].mean()) < 0.1
    assert set(table["n_seen"]) == {2}


def with_one_negative(counts):
    counts[1, 5] = -1  # in a row that the first look doesn't read
    return counts


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (with_one_negative, "negative"),
        (lambda counts: counts - 1, "negative"),
        (lambda counts: counts.astype(str), "doesn't hold numbers"),
        (lambda counts: counts[::-1], "behind the fit"),
        (lambda counts: counts / counts.sum(1, keepdims=True), "normalised"),
        (np.log1p, "holds logs"),
    ],
)
def test_a_layer_that_is_not_the_counts_is_refused_by_name(cells, change, words):
    adata = cells.copy()
    adata.layers["mine"] = change(adata.layers["counts"].toarray())
    with pytest.raises(ruv.InputError, match=f"'mine'.*{words}"):
        ruv.tl.compare(adata, "arm", sample="donor", counts="mine")


def test_adjusted_and_absent_counts_are_refused(cells):
    adata = cells.copy()
    adata.layers["ruviii_counts"] = adata.layers["counts"]
    with pytest.raises(ruv.InputError, match="'ruviii_counts' holds adjusted counts"):
        ruv.tl.compare(adata, "arm", sample="donor", counts="ruviii_counts")
    with pytest.raises(ruv.InputError, match="Did you mean 'counts'"):
        ruv.tl.compare(adata, "arm", sample="donor", counts="count")
    with pytest.raises(ruv.InputError, match="not a name"):
        ruv.tl.compare(adata, "arm", sample="donor", counts=pd.DataFrame())
