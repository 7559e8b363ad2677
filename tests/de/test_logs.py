"""The test of specimens, against limma and against simulations with known truth."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, fitted, in_form, quiet, shifted, study
from numpy.testing import assert_allclose

import ruviii as ruv
from ruviii._core.de import fitted_factors
from ruviii._report import summarise

STATISTICS = ["mean", "effect", "se", "t", "pvalue", "fdr"]
CASES = {
    "group + site + w": {"factor": "group", "covariates": "site"},
    "site + age + w": {"factor": "site", "covariates": "age"},
    "age + w": {"factor": "age"},
}


@pytest.mark.parametrize("formula", CASES)
@pytest.mark.parametrize("name", ["unequal", "gaps"])
def test_equals_limma_trend(name, formula):
    obs = pd.read_csv(DATA / "limma_design.csv").rename(index=str).assign(row=range(18))
    adata = ad.AnnData(pd.read_csv(DATA / f"limma_{name}.csv").to_numpy(float)[:, :78], obs=obs)
    # With one control, Ŵ is that gene, which R can be given too.
    with quiet():
        table = ruv.tl.compare(
            fitted(adata, controls=np.arange(78) == 0, k=1), **CASES[formula], sample="row"
        )
    limma = pd.read_csv(DATA / "limma_trend.csv").query("data == @name and formula == @formula")
    assert list(table) == ["gene", "contrast", *STATISTICS, "n_seen", "n_seen_baseline"]
    for statistic in STATISTICS[:-1]:
        # These are fitted exactly, so their t is rounding.
        exact = table["gene"].isin(["0", "59"]).to_numpy()
        assert_allclose(table[statistic][~exact], limma[statistic][~exact], rtol=1e-6, atol=1e-9)


def test_replicates_are_averaged_and_a_pair_is_blocked(monkeypatch):
    adata = fitted(study(96, 200, n_groups=2, n_replicates=2))
    monkeypatch.setattr(fitted_factors, "LEAK_FDR", 0)  # no control is dropped by chance
    table = ruv.tl.compare(adata, "group", n_hidden=0)
    assert table.attrs["model"] == (
        "~ group + 3 factors of Ŵ, on 48 specimens (sample): 24 group_0, 24 group_1"
    )
    y, w = (values.reshape(48, 2, -1).mean(1) for values in (adata.X, adata.obsm["ruviii_W"]))
    design = np.column_stack([np.arange(48) % 2, np.ones(48), w])
    assert_allclose(table["effect"], np.linalg.lstsq(design, y, rcond=None)[0][0], atol=1e-9)

    adata.obs["donor"] = np.arange(96) // 4
    paired = ruv.tl.compare(adata, "group", sample="donor", baseline="group_1", n_hidden=0)
    design = np.column_stack([1 - np.arange(48) % 2, np.repeat(np.eye(24), 2, axis=0), w])
    assert_allclose(paired["effect"], np.linalg.lstsq(design, y, rcond=None)[0][0], atol=1e-9)
    assert "24 paired specimens" in paired.attrs["model"]


def test_true_effects_do_not_leak_into_w():
    adata = study(80, 400, n_groups=2, n_replicates=2, biology_sd=0, noise_sd=0.3)
    true = np.arange(400) < 40
    adata.X += np.outer(adata.obs["group"].cat.codes, 2 * true * np.sign(adata.varm["alpha"][:, 0]))
    found = ruv.tl.compare(fitted(adata, controls="all"), "group")["fdr"] < 0.05
    assert found[true].all()
    assert found[~true].sum() <= 6


def test_the_fits_batches_enter_and_a_confounded_factor_is_refused():
    adata = study(96, n_replicates=1, n_groups=2)
    ruv.pp.prps(adata, "batch", biology="group")
    ruv.tl.fit(adata, controls="control", prps="prps", k=3)
    assert ruv.tl.compare(adata, "group").attrs["model"].startswith("~ group + batch")
    adata.obs["arm"] = adata.obs["batch"].isin(["batch_0", "batch_1"])
    with pytest.raises(ruv.InputError, match="'arm' is wholly confounded with 'batch'"):
        ruv.tl.compare(adata, "arm")


def donors():
    adata = shifted(1600, 300, n_batches=8, effect=0.1)
    adata.obs["arm"] = np.where(adata.obs["batch"].cat.codes % 2, "b", "a")
    with quiet():
        ruv.pp.recipe_single_cell(adata, "batch", cell_type="type", n_comps=2)
    return adata


def test_cells_need_a_sample_and_are_tested_by_type():
    adata = donors()
    with pytest.raises(ruv.InputError, match=r"look like cells.*`sample`"):
        ruv.tl.compare(adata, "arm")
    table = ruv.tl.compare(adata, "arm", sample="batch", groupby="type")
    assert list(table["group"]) == list(np.repeat(["0", "1", "2"], 300))
    assert list(table["gene"]) == list(adata.var_names) * 3
    assert 0.03 < (table["pvalue"] < 0.05).mean() < 0.07
    assert "Ŵ" not in table.attrs["model"]
    assert len(ruv.pl.volcano(table, show=False)) == len(ruv.pl.pvalues(table, show=False)) == 3


def test_a_specimen_with_one_cell_barely_counts_and_a_lone_group_is_named():
    adata = donors()
    own = (adata.obs["batch"] == "0") & (adata.obs["type"] == "0")
    with_one, without = (
        ruv.tl.compare(adata[keep], "arm", sample="batch", groupby="type", min_cells=1)["effect"][
            :300
        ]
        for keep in (~own | (own.cumsum() == 1), ~own)
    )
    assert 0 < np.std(with_one - without) < 0.05  # counted fully, it would be 0.25
    with pytest.warns(ruv.RuvWarning, match="groups '2' are left out"):
        ruv.tl.compare(
            adata[(adata.obs["type"] != "2") | (adata.obs["arm"] == "a")],
            "arm",
            sample="batch",
            groupby="type",
        )


@pytest.mark.parametrize("form", ["csc_matrix", "backed csr", "dask"])
def test_every_form_agrees(form, tmp_path, shrink_blocks):
    adata = study(n_groups=3)
    adata.X[::5, 50::3] = np.nan
    expected, other = ruv.tl.compare(fitted(adata), "group"), in_form(adata, form, tmp_path)
    shrink_blocks()
    ruv.tl.fit(other, controls="control", replicates="sample", k=3)
    assert_allclose(ruv.tl.compare(other, "group")[STATISTICS], expected[STATISTICS], atol=1e-8)


def test_the_volcano_names_the_top_genes():
    table = ruv.tl.compare(fitted(study(n_groups=2)), "group")
    table["gene"] = "$" + table["gene"] + "^^$"
    ax = ruv.pl.volcano(table, n_labels=4, show=False)
    ax.figure.canvas.draw()
    assert {text.get_text() for text in ax.texts} == set(table.nsmallest(4, "pvalue")["gene"])
    assert_allclose(
        ax.collections[0].get_offsets(),
        np.column_stack([table["effect"], -np.log10(table["pvalue"])]),
    )


@pytest.mark.parametrize("n", [3, 4])
def test_small_studies_with_hidden_factors_are_calibrated(n):
    from calibration import small_study

    rates = []
    for seed in range(12):
        adata = small_study(n, 1, np.random.default_rng(seed), n_genes=500)
        with quiet():
            ruv.pp.recipe_bulk(adata, biology="arm")
            rates.append((ruv.tl.compare(adata, "arm")["pvalue"] < 0.05).mean())
    # The plain test stands where chance lines the factor up with the arms, so the mean is erratic.
    assert 0.02 < np.median(rates) < 0.07


@pytest.mark.parametrize("unwanted", [None, "batch"])
def test_two_against_two_loses_its_library_size_and_keeps_its_replicates_apart(unwanted):
    rng = np.random.default_rng(0)
    means = np.exp(rng.normal(5, 1, 600) + rng.normal(0, 0.2, (4, 600)))
    adata = ad.AnnData(
        rng.poisson(means * np.array([[1], [3], [2], [8]])),
        obs={"arm": list("aabb"), "batch": list("xyxy")},
    )
    ruv.pp.recipe_bulk(adata, biology="arm", unwanted=unwanted)
    values = adata.layers["ruviii"]
    assert np.ptp(values.mean(1)) < 0.1
    assert np.std(values[0] - values[1]) + np.std(values[2] - values[3]) > 0.3
    assert (ruv.tl.compare(adata, "arm")["fdr"] < 0.05).sum() <= 1


@pytest.mark.parametrize("min_effect", [0.5, 1])
def test_a_least_effect_is_tested_as_limmas_treat_does(min_effect):
    table = pd.read_csv(DATA / "limma_designs_input.csv").rename(index=str)
    adata = ad.AnnData(table.iloc[:, 3:].to_numpy(), obs=table.iloc[:, :3])
    found = ruv.tl.compare(adata, "visit", sample="subject", min_effect=min_effect)
    limma = pd.read_csv(DATA / "limma_treat.csv").query("lfc == @min_effect")
    assert_allclose(found[["t", "pvalue"]], limma[["t", "pvalue"]], rtol=1e-6)
    assert f"by more than {min_effect:g}" in summarise(found, adata).text()


def test_symbols_go_into_the_table_the_volcano_and_the_report():
    adata = study(n_groups=3, n_replicates=1)
    adata.var["gene_name"] = [f"SYM{number}" for number in range(adata.n_vars)]
    table = ruv.tl.compare(adata, "group", gene_symbols="gene_name")
    assert list(table["gene_name"]) == list(adata.var["gene_name"]) * 2
    first = table[: adata.n_vars].sort_values("pvalue")
    table.loc[first.index[0], "gene_name"] = None
    ax = ruv.pl.volcano(table, n_labels=3, show=False)[0]
    expected = {first["gene"].iloc[0], *first["gene_name"][1:3]}
    assert {text.get_text() for text in ax.texts} == expected
    # The report finds a column with a usual heading by itself.
    top = summarise(ruv.tl.compare(adata, "group"), adata).comparisons[0].top
    assert list(top["gene"]) == list(first["gene_name"][:10])


def test_only_the_part_of_w_that_replicates_show_is_taken_for_unwanted():
    rng = np.random.default_rng(0)
    specimen = np.repeat(np.arange(200), 2)
    technical = rng.normal(size=400)
    biological = rng.normal(size=200)[specimen] + rng.normal(0, 0.2, 400)
    w = np.column_stack([technical + biological, technical - biological])
    kept = w @ fitted_factors.shown_by_replicates(w, specimen)
    assert np.std(kept - technical[:, None]) < 0.2
