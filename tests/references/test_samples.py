"""New samples and runs, mapped onto the fit of a recipe."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import fitted, quiet, study
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

import ruviii as ruv
from ruviii._cli import main

N_GENES = 1000


def cohort(n=80, n_batches=5, effect=0.4):
    """Return counts, and in the layer "truth" their logs without batch or depth."""
    rng = np.random.default_rng(0)
    group = np.arange(n) % 2
    batch = np.arange(n) // 2 % n_batches
    is_control = np.arange(N_GENES) < 200
    response = rng.normal(0, 1, N_GENES) * (rng.random(N_GENES) < 0.15) * ~is_control
    truth = rng.normal(9, 1, N_GENES) + np.outer(group, response) + rng.normal(0, 0.2, (n, N_GENES))
    logs = truth + rng.normal(0, effect, (n_batches, N_GENES))[batch] + rng.normal(0, 0.4, (n, 1))
    obs = pd.DataFrame({"group": group, "batch": batch, "order": np.arange(n)})
    obs["specimen"] = np.where(np.arange(n) < 20, np.arange(n) % 4, np.arange(n))
    obs = obs.astype({"group": str, "batch": str, "specimen": str}).rename(index=str)
    adata = ad.AnnData(rng.poisson(2**logs).astype(float), obs=obs, layers={"truth": truth})
    adata.var["control"] = is_control
    return adata


def split(adata):
    is_new = (adata.obs["batch"] == "4").to_numpy()
    return adata[~is_new].copy(), adata[is_new].copy()


def bulk(adata, **options):
    with quiet():
        return ruv.pp.recipe_bulk(adata, unwanted="batch", biology="group", copy=True, **options)


def error(new, reference):
    """Return how far the new values lie from the truth, given where the reference's do."""
    offset = (reference.layers["ruviii"] - reference.layers["truth"]).mean(0)
    return np.std(new.layers["ruviii"] - new.layers["truth"] - offset)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"controls": "control"},
        {"replicates": "specimen"},
        {"log": False, "controls": "control"},
    ],
    ids=str,
)
def test_a_training_sample_gets_back_its_own_values(options, tmp_path):
    adata = cohort()
    if options.get("log") is False:
        adata.X = np.log2(adata.X)
    trained = bulk(adata, **options)
    ruv.get.reference(trained).write_h5ad(tmp_path / "reference.h5ad")
    genes = np.random.default_rng(0).permutation(N_GENES)
    for reference in (trained, ad.read_h5ad(tmp_path / "reference.h5ad")):
        alone = ruv.pp.apply(adata[[7]][:, genes], reference, batch="batch", copy=True)
        assert_allclose(alone.layers["ruviii"], trained.layers["ruviii"][[7]][:, genes], atol=0.02)


def test_logs_on_the_scale_of_the_fit_and_fewer_genes_serve_too():
    adata = cohort()
    trained = bulk(adata)
    logs = ruv.pp.apply(ad.AnnData(trained.layers["ruviii_log2"][:5]), trained, copy=True)
    assert_allclose(logs.layers["ruviii"], trained.layers["ruviii"][:5], atol=0.01)
    with pytest.warns(ruv.RuvWarning, match="controls are absent"):
        half = ruv.pp.apply(adata[:5, ::2], trained, copy=True)
    assert np.abs(half.layers["ruviii"] - trained.layers["ruviii"][:5, ::2]).mean() < 0.03


@pytest.mark.parametrize("held", ["both groups", "one group", "one group, unlabelled"])
def test_a_new_batch_loses_its_shift_and_keeps_its_biology(held):
    old, new = split(cohort())
    if held != "both groups":
        new = new[new.obs["group"] == "1"].copy()
    if held.endswith("unlabelled"):
        del new.obs["group"]
    trained = bulk(old)
    assert error(ruv.pp.apply(new, trained, copy=True), trained) > 0.3
    ruv.pp.apply(new, trained, batch="batch")
    assert error(new, trained) < 0.12

    ruv.pp.adjust_counts(new, reference=trained)
    assert_allclose(new.layers["ruviii_counts"].sum(1), new.X.sum(1), rtol=0.01)
    joined = ad.concat([trained, new], merge="first", uns_merge="first")
    assert_allclose(ruv.get.adjusted(joined), joined.layers["ruviii"], atol=1e-6)


def test_a_new_batch_without_an_effect_is_hardly_changed():
    old, new = split(cohort(effect=0))
    ruv.pp.apply(new, bulk(old), batch="batch")
    assert np.std(new.layers["ruviii"] - new.layers["ruviii_log2"]) < 0.04


def test_mapping_again_starts_from_the_counts():
    old, new = split(cohort())
    deeper = old.copy()
    deeper.X = deeper.X * 4
    afresh = ruv.pp.apply(new, bulk(deeper), copy=True)
    ruv.pp.apply(new, bulk(old))
    ruv.pp.apply(new, bulk(deeper))
    assert_allclose(new.layers["ruviii"], afresh.layers["ruviii"])


def test_what_cannot_be_repeated_is_named():
    old, new = split(cohort())
    trained = bulk(old)
    new.obs["group"] = "unheard of"
    with pytest.warns(ruv.RuvWarning, match="that the reference lacks"):
        ruv.pp.apply(new, trained, batch="batch", copy=True)
    del trained.uns["ruviii"]["cohort"]
    with pytest.raises(ruv.InputError, match="no record of its normalisation"):
        ruv.pp.apply(new, trained)
    with pytest.warns(ruv.RuvWarning, match="`batch` has no effect"):
        ruv.pp.apply(study(), fitted(), batch="batch")


def test_random_labels_are_predicted_as_chance_inside_folds():
    adata = cohort(200)
    adata.obs["group"] = np.random.default_rng(1).permutation(200) % 2
    n_right = 0
    for fold in range(4):
        is_test = np.arange(200) // 50 == fold
        train = bulk(adata[~is_test])
        test = ruv.pp.apply(adata[is_test], train, copy=True)
        model = LogisticRegression().fit(train.layers["ruviii"], train.obs["group"])
        n_right += (model.predict(test.layers["ruviii"]) == test.obs["group"]).sum()
    assert n_right / 200 == pytest.approx(0.5, abs=0.11)


def drifting():
    adata = cohort(150)
    slopes = np.random.default_rng(2).normal(0, 0.8, (5, N_GENES))[adata.obs["batch"].astype(int)]
    adata.X *= 2 ** (slopes * (adata.obs[["order"]].to_numpy() / 150 - 0.5))
    old, new = split(adata)
    with quiet():
        options = {"order": "order", "biology": "group", "copy": True}
        return old, new, ruv.pp.recipe_mass_spec(old, "batch", **options)


def test_runs_lose_their_loading_drift_and_level():
    old, new, trained = drifting()
    ruv.pp.apply(new, ruv.get.reference(trained))
    assert error(new, trained) < 1.25 * error(trained, trained) < 0.15
    again = ruv.pp.apply(old[old.obs["batch"] == "1"], trained, copy=True)
    assert np.abs(again.layers["ruviii"] - trained[again.obs_names].layers["ruviii"]).mean() < 0.03
    joined = ad.concat([trained, new], merge="first", uns_merge="first")
    assert_allclose(ruv.get.adjusted(joined), joined.layers["ruviii"], atol=1e-6)


def test_runs_that_cannot_be_levelled():
    _, new, trained = drifting()
    for column, said in [("order", "along 'order', which `obs` lacks"), ("batch", "were levelled")]:
        with pytest.raises(ruv.InputError, match=said):
            ruv.pp.apply(ad.AnnData(new.X, obs=new.obs.drop(columns=column)), trained)
    with pytest.warns(ruv.RuvWarning, match="One run shows neither"):
        ruv.pp.apply(new[:1].copy(), trained)


@pytest.mark.parametrize("command", ["bulk --unwanted batch", "mass-spec --batch batch"])
def test_the_command_maps_tables(command, tmp_path):
    old, new = split(cohort())
    for name, part in {"old": old, "new": new}.items():
        part.obs_names = "s" + part.obs_names
        part.to_df().T.rename(index="g{}".format).to_csv(tmp_path / f"{name}.csv")
        part.obs[["group", "batch"]].to_csv(tmp_path / f"{name}_sheet.csv", index_label="sample")

    def files(name):
        return f"{tmp_path}/{name}.csv --samples {tmp_path}/{name}_sheet.csv -o {tmp_path}/{name}"

    assert main(f"{command} --biology group --rng 0 {files('old')} --write-reference".split()) == 0
    reference = tmp_path / "old" / "reference.h5ad"
    assert main(f"map {files('new')} --reference {reference} --batch batch".split()) == 0
    for name, part in {"old": old, "new": new}.items():
        table = pd.read_csv(tmp_path / name / "adjusted.tsv", sep="\t", index_col=0)
        part.layers["ruviii"] = table.T.to_numpy()
    assert error(new, old) < 0.12


def test_a_reference_singles_out_no_sample():
    adata = cohort()
    adata.obs.loc["0", "group"] = "rare"
    trained = bulk(adata)
    reference = ruv.get.reference(trained)
    stored = np.nan_to_num(np.hstack([reference.varm[name] for name in reference.varm]))
    stored = np.column_stack([stored, reference.var["ruviii_mean"]])
    own = trained.layers["ruviii"][0] - trained.layers["ruviii"][2::2].mean(0)
    assert np.std(own - stored @ np.linalg.lstsq(stored, own, rcond=None)[0]) > 0.8 * own.std()
    adata.obs.loc["1", "batch"] = "alone"
    adata.X[1] = adata.X[1] * 2.0 ** np.random.default_rng(3).integers(-1, 2, N_GENES)
    with pytest.warns(ruv.RuvWarning, match="gives away most of '1'"):
        ruv.get.reference(bulk(adata))


def test_pools_level_a_batch_of_one_group_and_blanks_stay_out():
    adata = cohort(150)
    adata.obs["qc"] = np.arange(150) % 30 >= 20
    adata.obs["blank"] = np.arange(150) % 75 == 9
    rng = np.random.default_rng(4)
    pool = adata.layers["truth"].mean(0) + rng.normal(0, 0.03, adata.shape)
    is_qc = adata.obs[["qc"]].to_numpy()
    adata.X = np.where(is_qc, adata.X * 2 ** (pool - adata.layers["truth"]), adata.X)
    adata.X[adata.obs["blank"]] /= 300
    old, new = split(adata)
    new = new[new.obs["qc"] | (new.obs["group"] == "1")].copy()
    with quiet():
        trained = ruv.pp.recipe_mass_spec(old, "batch", qc="qc", blank="blank", copy=True)
    ruv.pp.apply(new, trained)
    samples = trained[~trained.obs["qc"]]
    first, second = (samples[samples.obs["group"] == g].layers["ruviii"].mean(0) for g in "01")
    mapped = new[~new.obs["qc"] & ~new.obs["blank"]].layers["ruviii"].mean(0)
    assert (mapped - first) @ (second - first) / ((second - first) ** 2).sum() > 0.9
    assert new.uns["ruviii"]["params"]["blank"] == "blank"
    assert not ruv.tl.assess(new)["concern"].any()
    del new.obs["qc"]
    with pytest.warns(ruv.RuvWarning, match="taken as samples"):
        ruv.pp.apply(new, trained)
