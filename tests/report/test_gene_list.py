"""The words for a gene list agree with effects that were planted."""

import io
import json

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import fitted, study

import ruviii as ruv
from ruviii._report import summarise

UP = [f"gene_{number}" for number in range(100, 107)]
DOWN = [f"gene_{number}" for number in range(110, 113)]


@pytest.fixture(scope="module")
def adata():
    """Seven genes rise with the dose and three fall, in the arm "drug" alone."""
    adata = study(96, 120, n_replicates=2, biology_sd=0, noise_sd=0.3)
    specimen = pd.factorize(adata.obs["sample"])[0]
    dose = specimen % 3
    is_drug = specimen % 2 == 1
    adata.obs["dose"] = pd.Categorical.from_codes(dose, ["none", "low", "high"])
    adata.obs["mg"] = dose.astype(float)
    adata.obs["arm"] = pd.Categorical.from_codes(is_drug.astype(int), ["placebo", "drug"])
    adata.obs["dashed"] = pd.Categorical.from_codes(is_drug.astype(int), ["a - b", "c - d"])
    adata.obs["site"] = (specimen // 24).astype(str)
    effects = 3 * (adata.var_names.isin(UP).astype(int) - adata.var_names.isin(DOWN))
    adata.X += np.outer(dose * is_drug, effects)
    adata.var["control"] &= effects == 0
    return fitted(adata)


def read_back(table):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)))


@pytest.mark.parametrize(
    ("factor", "options", "direction"),
    [
        ("arm", {}, "higher in “drug” than in “placebo”."),
        ("dashed", {}, "higher in “c - d” than in “a - b”."),
        ("dose", {}, "higher in “high” than in “none”."),
        ("mg", {}, "rising with “mg”."),
        (
            "dose",
            {"contrasts": {"dosed": {"none": -1, "low": 0.5, "high": 0.5}}},
            "higher in the mean of “low” and “high” than in “none”.",
        ),
        (
            "dose",
            {"contrasts": {"none - high": {"none": -1, "high": 1}}},
            "higher in “high” than in “none”.",
        ),
        (
            "dose",
            {"contrasts": {"mg": {"none": -4, "low": 1, "high": 3}}},
            "higher in the weighted mean (“low” × 1, “high” × 3) than in “none”.",
        ),
        (
            "dose",
            {"interaction": "arm"},
            "the change from “none” to “high” is more positive in “drug” than in “placebo”",
        ),
        (
            "mg",
            {"interaction": "arm"},
            "the slope over “mg” is more positive in “drug” than in “placebo”",
        ),
    ],
)
def test_up_is_the_direction_that_was_planted(adata, factor, options, direction):
    table = ruv.tl.compare(adata, factor, **options)
    joined = pd.concat([table[:50].copy(), table[50:].query("gene != 'gene_60'")])
    for form in (table, joined):
        last = summarise(form, adata).comparisons[-1]
        assert direction in last.direction
        planted = last.top[last.top["gene"].isin(UP + DOWN)]  # one more may differ by chance
        assert len(planted) >= 9
        assert ((planted["effect"] > 0) == planted["gene"].isin(UP)).all()


@pytest.mark.parametrize(("least_fdr", "is_shown"), [(0.024, True), (0.026, False)])
def test_two_comparisons_share_the_chance_of_a_false_effect(adata, least_fdr, is_shown):
    table = ruv.tl.compare(adata, "dose").assign(fdr=1.0)
    table.loc[0, "fdr"] = least_fdr
    assert summarise(table, adata).shows_an_effect_of("dose") is is_shown


def test_a_name_is_not_taken_for_the_weights(adata):
    table = ruv.tl.compare(adata, "dose", contrasts={"none - high": {"none": -1, "high": 1}})
    assert json.loads(json.dumps(table.attrs)) == table.attrs
    (saved,) = summarise(read_back(table), adata).comparisons
    assert "lost this contrast's weights" in saved.direction
    assert "higher in “none”" not in saved.direction


def test_a_table_of_another_study_is_refused(adata):
    table = ruv.tl.compare(adata, "arm")
    assert summarise(table, adata[:48, :60]).comparisons
    with pytest.raises(ruv.InputError, match="`table` is from another study"):
        summarise(table, fitted(study(96, 120, rng=1)))
    with pytest.raises(ruv.InputError, match="features that the data lacks: 'xgene_0'"):
        summarise(read_back(table.assign(gene="x" + table["gene"])), adata)


def test_the_summary_in_full():
    table = pd.DataFrame(
        {
            "gene": ["a", "b", "c", "d", "e"],
            "contrast": "untreated - treated",
            "effect": [1, -2, 3, 4, np.nan],
            "t": [50, -60, 4, 1, np.nan],
            "pvalue": [0, 0, 0.01, 0.05, np.nan],
            "fdr": [0, 0, 0.02, 0.05, np.nan],
        }
    )
    table.attrs = {"model": "~ condition", "unit": "log2 fold change"}
    table.attrs["weights"] = {"untreated - treated": {"treated": -1, "untreated": 1}}
    adata = ad.AnnData(var=pd.DataFrame(index=table["gene"]))
    assert summarise(table, adata).text().splitlines() == [
        "Model: ~ condition",
        "Effects: log2 fold change",
        "untreated - treated: 2 up and 1 down, of 4 tested, at a false discovery rate of 0.05.",
        "  Up means higher in “untreated” than in “treated”.",
        "  Top: b, a, c",
    ]


def test_a_joint_test_has_no_direction(adata):
    table = ruv.tl.compare(adata, "dose", joint=True)
    (joint,) = summarise(read_back(table), adata).comparisons
    assert joint.counts.startswith(f"{(table['fdr'] < 0.05).sum()} differing, of 120 tested")
    assert "no up or down" in joint.direction


def test_the_page_says_all_that_the_summary_does(adata, words):
    table = ruv.tl.compare(adata, "arm", groupby="site")
    page = words(adata, table=table)
    summary = summarise(table, adata)
    assert [one.title for one in summary.comparisons] == ["0: drug - placebo", "1: drug - placebo"]
    for one in summary.comparisons:
        assert f"{one.title} {one.counts} {one.direction}" in page
    for line in table.attrs["model"].splitlines():
        assert f"Model: {line}" in page
    best = table.loc[table["pvalue"].idxmin()]
    assert f"{best.gene} {best.effect:+#.3g} {best.pvalue:.2g} {best.fdr:.2g}" in page
    assert "lacks some of the data's features" not in page

    page = words(adata, table=read_back(table).query("fdr < 0.05"))
    assert "doesn't record its model" in page
    assert "lacks some of the data's features" in page


def test_another_table_is_refused_before_anything_is_written(adata, tmp_path):
    table = ruv.tl.compare(adata, "arm")
    wrong = {
        "is of type str": "compare.tsv",
        "has no column 'fdr'": table.drop(columns="fdr"),
        "has no rows": table[:0],
        "has text in 'pvalue'": table.assign(pvalue="<0.001"),
    }
    for message, given in wrong.items():
        with pytest.raises(ruv.InputError, match=f"`table` {message}"):
            ruv.report(adata, tmp_path / "report.html", table=given)
    assert not list(tmp_path.iterdir())
