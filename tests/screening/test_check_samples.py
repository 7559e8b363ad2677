"""Bad samples that were planted, and clean studies that have none."""

import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import contents, quiet, usually
from numpy.testing import assert_allclose, assert_equal
from samples import clean_study

import ruviii as ruv
from ruviii._cli import main

KINDS = ["counts", "logs", "intensities"]


def problems(adata, **columns):
    table = ruv.tl.check_samples(adata, **{"biology": "group", "unwanted": "batch"} | columns)
    assert table["flagged"].dtype == bool
    assert table.index.equals(adata.obs_names)
    return table.loc[table["flagged"], "problem"].to_dict()


def with_repeats(swap=True):
    """Forty specimens, of which twelve were run again in another batch."""
    rng = np.random.default_rng(0)
    effect = rng.normal(0, 1.5, 600) * (rng.random(600) < 0.25)
    truth = rng.normal(8, 1.5, 600) + np.outer(np.arange(40) % 2, effect)
    truth += rng.normal(0, 0.4, truth.shape)
    label = np.r_[np.arange(40), np.arange(12)]
    batch = np.r_[np.arange(40) // 2 % 4, (np.arange(12) // 2 + 1) % 4]
    tube = label.copy()
    if swap:
        tube[[40, 41]] = [1, 0]
    logs = truth[tube] + rng.normal(0, 0.3, (4, 600))[batch] + rng.normal(0, 0.1, (52, 600))
    obs = pd.DataFrame({"specimen": label, "batch": batch, "group": label % 2}).astype(str)
    adata = ad.AnnData(rng.poisson(2**logs) + 1.0, obs=obs.rename(index="s{}".format))
    adata.var["effect"] = effect
    return adata


@pytest.mark.parametrize("kind", KINDS)
def test_clean_studies_have_no_flag(kind):
    studies = [clean_study(n, kind, effect, rng=n) for n in (6, 9, 20, 120) for effect in (0, 1)]
    assert sum(bool(problems(study)) for study in studies) <= 1


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_bad_sample_is_named(kind):
    adata = clean_study(30, kind)
    rng = np.random.default_rng(1)
    noise = rng.normal(0, 0.9, adata.n_vars)
    if kind == "logs":
        adata.X[0] -= 5
        adata.X[5] += noise
    else:
        adata.X[0] = np.rint(adata.X[0] / 32)
        adata.X[5] = np.rint(adata.X[5] * 2**noise)
    adata.obs.loc[["s10", "s11"], "group"] = ["1", "0"]
    before = contents(adata)
    found = problems(adata)
    assert_equal(contents(adata), before)
    assert list(found) == ["s0", "s5", "s10", "s11"]
    assert re.fullmatch(r"It failed: it has \d\.\d% of the typical depth\.", found["s0"])
    assert found["s5"].startswith("It is an outlier")
    assert found["s10"] == "Its 'group' is '1', but it looks like '0'."


@usually
def test_a_swap_is_found_among_four_against_four(seed):
    adata = clean_study(8, rng=seed)
    adata.obs.loc[["s0", "s1"], "group"] = ["1", "0"]
    assert list(problems(adata)) == ["s0", "s1"]


def test_a_few_sex_genes_and_many_groups_are_enough():
    adata = clean_study(60, "logs", effect=0)
    adata.obs["sex"] = np.where(np.arange(60) % 3, "M", "F")
    adata.obs["group"] = (np.arange(60) % 5).astype(str)
    adata.X[adata.obs["sex"] == "M", :8] += 4
    adata.X += np.random.default_rng(1).normal(0, 0.5, (5, adata.n_vars))[np.arange(60) % 5]
    adata.obs.loc["s0", "sex"] = "M"
    adata.obs.loc["s7", "group"] = "4"
    assert problems(adata, biology=["group", "sex"]) == {
        "s0": "Its 'sex' is 'M', but it looks like 'F'.",
        "s7": "Its 'group' is '4', but it looks like '2'.",
    }


def test_a_group_that_varies_more_and_a_shallow_batch_are_no_faults():
    adata = clean_study(40)
    rng = np.random.default_rng(1)
    is_tumour = (adata.obs["group"] == "1").to_numpy()
    adata.X[is_tumour] = rng.poisson(adata.X[is_tumour] * 2 ** rng.normal(0, 0.6, (20, 2000)))
    is_shallow = (adata.obs["batch"] == "0").to_numpy()
    adata.X[is_shallow] = rng.binomial(adata.X[is_shallow].astype(int), 0.1)
    assert not problems(adata)


@pytest.mark.parametrize("shape", [(1, 50), (2, 1), (3, 50), (12, 3)])
def test_tiny_and_constant_tables_are_answered(shape):
    for values in (np.random.default_rng(0).normal(8, 1, shape), np.ones(shape)):
        assert not ruv.tl.check_samples(ad.AnnData(values))["flagged"].any()


def test_swapped_repeats_are_named_with_their_true_twins():
    assert not problems(with_repeats(swap=False), replicates="specimen")
    assert problems(with_repeats(), biology=None, replicates="specimen") == {
        "s0": "It is unlike its repeat 's40', and like 's41'.",
        "s1": "It is unlike its repeat 's41', and like 's40'.",
        "s40": "It is unlike its repeat 's0', and like 's1'.",
        "s41": "It is unlike its repeat 's1', and like 's0'.",
    }


@pytest.mark.parametrize("recipe", ["recipe_bulk", "recipe_mass_spec"])
def test_the_recipes_learn_nothing_from_swapped_repeats(recipe):
    adata = with_repeats()
    batch = {"unwanted" if recipe == "recipe_bulk" else "batch": "batch"}
    with pytest.warns(ruv.RuvWarning, match="'s0', 's1', 's40', 's41' are no more like"):
        getattr(ruv.pp, recipe)(adata, replicates="specimen", **batch)
    logs = adata.layers["ruviii"][:40]
    effect = adata.var["effect"]
    assert (logs[1::2] - logs[::2]).mean(0) @ effect / (effect @ effect) > 0.88
    assert ruv.tl.check_samples(adata).query("flagged").index.tolist() == ["s0", "s1", "s40", "s41"]


def test_the_plain_estimator_only_warns():
    adata = with_repeats()
    adata.X = np.log2(adata.X)
    del adata.obs["group"]
    with pytest.warns(ruv.RuvWarning, match="'s40', 's41' are no more like.*taken as unwanted"):
        ruv.pp.ruviii(adata, controls="all", replicates="specimen", k=3)


def test_the_measures_of_features():
    adata = clean_study(36, "intensities", n_genes=200)
    adata.obs["qc"] = np.arange(36) % 3 == 0
    adata.obs["blank"] = np.isin(np.arange(36), [1, 2])
    adata.X[1:3] /= 500
    with quiet():
        ruv.pp.recipe_mass_spec(adata, "batch", qc="qc", blank="blank")
    raw = adata.to_df().replace(0, np.nan)
    samples = raw[~adata.obs["qc"] & ~adata.obs["blank"]]
    var = adata.var
    assert_allclose(var["ruviii_share_gaps"], samples.isna().mean())
    for side, values in {"before": raw, "after": 2 ** adata.to_df("ruviii")}.items():
        qcs = values[adata.obs["qc"]]
        assert_allclose(var[f"ruviii_qc_rsd_{side}"], qcs.std() / qcs.mean(), atol=1e-9)
    ratios = 2 ** np.log2(samples).median() / adata.to_df()[adata.obs["blank"]].mean()
    assert_allclose(var["ruviii_blank_ratio"], ratios)
    assert ruv.tl.check_samples(adata).loc[["s1", "s2"], "depth"].isna().all()


@pytest.mark.parametrize("suffix", ["csv", "h5ad"])
def test_the_command_names_them_and_leaves_them_out(suffix, tmp_path, capsys):
    adata = clean_study(18, "intensities", n_genes=300)
    adata.X[4] /= 40
    words = (
        f"mass-spec {tmp_path}/in.{suffix} --batch batch --biology group --force -o {tmp_path}/out"
    )
    if suffix == "csv":
        adata.to_df().T.rename(index="f{}".format).to_csv(tmp_path / "in.csv")
        adata.obs.to_csv(tmp_path / "sheet.csv", index_label="sample")
        words += f" --samples {tmp_path}/sheet.csv"
    else:
        adata.write_h5ad(tmp_path / "in.h5ad")

    def written(name):
        return pd.read_csv(tmp_path / "out" / name, sep="\t", index_col=0)

    assert main(words.split()) == 0
    assert "Sample 's4': It failed" in capsys.readouterr().out
    assert written("samples.tsv").query("flagged").index.tolist() == ["s4"]
    assert_allclose(written("features.tsv")["share_gaps"], (adata.X == 0).mean(0))
    assert '<td class="label">s4</td>' in (tmp_path / "out" / "report.html").read_text()
    assert main([*words.split(), "--exclude", "s4"]) == 0
    assert "s4" not in ad.read_h5ad(tmp_path / "out" / "adjusted.h5ad").obs_names
    assert not written("samples.tsv")["flagged"].any()
    assert main([*words.split(), "--exclude", "nobody"]) == 1


def test_the_plots_name_them():
    adata = clean_study(30)
    ruv.pp.recipe_bulk(adata, unwanted="batch")
    for plot in (ruv.pl.pca, ruv.pl.rle):
        for panel in plot(adata, label=["s3", "s29"], max_obs=10, show=False):
            assert [text.get_text() for text in panel.texts] == ["s3", "s29"]


def test_real_studies(real_data):
    yeast = ad.read_h5ad(real_data / "bulk_yeast.h5ad")
    flagged = ruv.tl.check_samples(yeast, biology="condition")["flagged"]
    assert flagged[yeast.obs["outlier"]].sum() >= 7
    assert flagged[~yeast.obs["outlier"]].mean() <= 0.05
    leukaemias = ad.read_h5ad(real_data / "array_all.h5ad")
    said = ruv.tl.check_samples(leukaemias, biology="condition")["problem"]
    assert not said.str.contains("looks like").any()


def test_triplicates_are_not_relabelled_to_fit_a_batch_that_nobody_named():
    n_flagged = 0
    for seed in range(4):
        adata = clean_study(18, effect=0, rng=seed)
        adata.obs["group"] = (np.arange(18) // 3).astype(str)
        n_flagged += any("looks like" in said for said in problems(adata, unwanted=None).values())
    assert n_flagged <= 1


def test_controls_may_lack_most_proteins_but_a_whole_batch_can_fail():
    adata = clean_study(12, "logs")
    adata.obs["group"] = np.where(np.arange(12) % 4, "bait", "control")
    adata.X[::4, :1300] = np.nan
    assert not problems(adata)
    adata = clean_study(24)
    has_failed = (adata.obs["batch"] == "0").to_numpy()
    adata.X[has_failed] = np.random.default_rng(1).binomial(adata.X[has_failed].astype(int), 0.001)
    assert list(problems(adata)) == list(adata.obs_names[has_failed])
