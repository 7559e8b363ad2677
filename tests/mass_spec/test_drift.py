"""Drift and the mass spectrometry recipe, against simulations with known truth."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import contents, quiet
from numpy.testing import assert_allclose, assert_equal

import ruviii as ruv

TOLD = {"order": "order", "replicates": "sample", "qc": "qc"}


def cohort(drift=1.0, factors=0.0, n_features=60):
    """Return three batches of 80 runs: every eighth a QC, and 140 specimens, half run twice."""
    rng, runs = np.random.default_rng(0), np.arange(240)
    batch, qc, time = runs // 80, runs % 8 == 0, runs % 80 / 80
    sample = np.full(240, 140)
    sample[~qc] = rng.permutation(np.arange(210) % 140)
    pool = np.linspace(-1, 1, n_features)  # of another material
    truth = 20 + np.vstack([rng.normal(0, 0.3, (140, n_features)), pool])[sample]
    truth += rng.normal(0, 0.15, truth.shape)
    level, slope, wave = rng.normal(size=(3, 3, n_features))[:, batch]
    curves = level + slope * time[:, None] + 0.5 * wave * np.sin(6 * time[:, None])
    hidden = rng.normal(size=(240, 2)) @ rng.normal(size=(2, n_features))
    obs = {
        "batch": batch,
        "order": runs,
        "qc": qc,
        "sample": sample,
        "arm": np.where(qc, None, np.where(sample % 2, "a", "b")),
    }
    return ad.AnnData(truth + drift * curves + factors * hidden, obs=obs, layers={"truth": truth})


def levelled(adata, **options):
    return ruv.pp.drift(
        adata, **{"order": "order", "batch": "batch", "qc": "qc"} | options, copy=True
    ).layers["drift"]


def error(values, adata):
    return np.sqrt(np.nanvar(values - adata.layers["truth"], axis=0).mean())


def test_it_follows_the_drift_through_gaps_and_loses_no_value(shrink_blocks):
    adata = cohort()
    adata.X[np.random.default_rng(1).random(adata.shape) < 0.2] = np.nan
    adata.X[:80, 0], adata.X[1:, 1], adata.X[:, 2] = np.nan, np.nan, np.nan
    after = levelled(adata)
    assert_equal(np.isnan(after), np.isnan(adata.X))
    assert_allclose(np.nansum(after, axis=0), np.nansum(adata.X, axis=0))
    assert error(after[:, 3:], adata[:, 3:]) < 0.12
    shrink_blocks()
    assert_allclose(levelled(adata), after)


def test_without_drift_it_takes_little_more_than_levels():
    adata = cohort(drift=0)
    removed = pd.DataFrame(adata.X - levelled(adata)).groupby(adata.obs["batch"].to_numpy()).std()
    assert (removed < 1e-4).mean(axis=None) > 0.5
    assert removed.mean(axis=None) < 0.02


def test_a_failed_injection_does_not_bend_the_curve_and_a_lasting_step_does():
    adata = cohort()
    clean = levelled(adata)
    adata.X[[1, 100]] -= 12
    moved = np.delete(levelled(adata) - clean, [1, 100], axis=0)
    assert np.abs(moved).mean(1).max() < 0.06
    adata = cohort(drift=0)
    adata.X[225:] += 5
    after = levelled(adata)
    assert abs(after[230:].mean() - after[:200].mean()) < 0.3


def test_any_form_of_order_gives_the_same():
    adata = cohort()
    expected, runs = levelled(adata), adata.obs["order"]
    times = pd.Timestamp("2024-01-31", tz="UTC") + pd.to_timedelta(runs * 20, unit="min")
    for order in (runs % 80, times, times.astype(str), runs.astype(str)):
        adata.obs["order"] = order
        assert_allclose(levelled(adata), expected, atol=1e-6)
    rows = np.random.default_rng(0).permutation(240)
    assert_allclose(levelled(adata[rows]), expected[rows], atol=1e-6)
    adata.obs["order"] = (runs // 3 + 1000 * (runs % 80 > 40)).mask(runs == 5)
    assert error(levelled(adata), adata) < 0.15
    adata.obs["order"] = "01/02/2024"
    with pytest.raises(ruv.InputError, match="holds text"):
        levelled(adata)


def test_a_short_batch_gets_only_a_level():
    adata = cohort()[:166]
    removed = (adata.X - levelled(adata))[160:]
    assert_allclose(removed, removed[[0] * 6], atol=1e-9)


def test_biology_is_kept_and_its_confounding_is_named():
    adata = cohort(drift=0.2)
    adata.obs["arm"] = arm = np.random.default_rng(2).random(240) < np.repeat([0.2, 0.5, 0.8], 80)
    response = np.outer(arm & ~adata.obs["qc"], np.ones(60))
    plain, adata.X = levelled(adata, biology="arm"), adata.X + 2 * response
    assert_allclose(levelled(adata, biology="arm") - plain, 2 * response, atol=0.06)
    for other, labels in {
        "the batch": adata.obs["batch"] == 0,
        "the run order": adata.obs["order"] % 80 < 40,
    }.items():
        adata.obs["arm"] = labels
        with pytest.warns(ruv.RuvWarning, match=f"'arm' is confounded with {other}"):
            levelled(adata, biology="arm")


@pytest.mark.parametrize("order", ["order", None])
@pytest.mark.parametrize("batches_of_arm", [[0], [1], [1, 2]])
def test_groups_that_are_whole_batches_keep_their_whole_difference(batches_of_arm, order):
    adata = cohort(drift=0)
    adata = adata[~adata.obs["qc"]].copy()
    adata.obs["arm"] = arm = adata.obs["batch"].isin(batches_of_arm).to_numpy()
    adata.X[arm, :6] += 2
    with pytest.warns(ruv.RuvWarning, match="confounded with the batch"):
        ruv.pp.recipe_mass_spec(adata, "batch", order=order, biology="arm", log=False)
    values = adata.layers["ruviii"][:, :6]
    assert_allclose(values[arm].mean(0) - values[~arm].mean(0), 2, atol=0.15)


@pytest.mark.parametrize(("n_minority", "has_qcs"), [(2, False), (4, False), (2, True), (0, True)])
def test_a_large_effect_in_a_batchs_minority_is_no_outlier(n_minority, has_qcs):
    rng = np.random.default_rng(0)
    batch, order = np.divmod(np.arange(96), 24)
    qc = (order % 6 == 0) & has_qcs
    arm = (batch >= 2) ^ np.isin(order, [3, 15, 9, 21][:n_minority])
    values = 4 * np.where(qc, 0.5, arm)[:, None] + rng.normal(0, 0.3, (96, 100))
    values += rng.normal(0, 0.3, (4, 100))[batch]
    adata = ad.AnnData(values, obs={"batch": batch, "order": order, "qc": qc, "arm": arm})
    with quiet():
        after = levelled(adata, biology="arm", qc="qc" if has_qcs else None)
    assert after[arm & ~qc].mean() - after[~arm & ~qc].mean() == pytest.approx(4, abs=0.15)


def test_a_drift_that_bends_is_followed_in_short_batches():
    rng = np.random.default_rng(0)
    batch, order = np.divmod(np.arange(36), 12)
    bend = (order - 5.5) ** 2
    noise = rng.normal(size=(36, 200))
    drift = ((bend - bend.mean()) / bend.std())[:, None] * rng.normal(size=(3, 200))[batch]
    adata = ad.AnnData(noise + drift, obs={"batch": batch, "order": order})
    # A level and a bend fitted to 12 runs err by √(2 / 12) = 0.41, even if the shape is known.
    assert (levelled(adata, qc=None) - noise).std(0).mean() < 0.55


@pytest.mark.parametrize(
    ("drift", "factors", "says"), [(0, 0, "nothing"), (1, 0, "drift, as"), (1, 0.4, "drift, then")]
)
def test_the_recipe_takes_the_steps_that_are_needed(drift, factors, says):
    adata = cohort(drift, factors, 100)
    ruv.pp.recipe_mass_spec(adata, "batch", **TOLD, log=False)
    assert says in adata.uns["ruviii"]["choice"]["summary"]
    assert error(adata.layers["ruviii"], adata) <= 0.16 * drift
    assert_allclose(ruv.get.adjusted(adata), adata.layers["ruviii"])


@pytest.mark.parametrize("without", [["qc"], ["replicates"], ["qc", "replicates"], ["order"]])
def test_the_recipe_works_with_less(without):
    adata = cohort()
    adata = adata[~adata.obs["qc"]].copy() if "qc" in without else adata
    ruv.pp.recipe_mass_spec(
        adata,
        "batch",
        **{k: v for k, v in TOLD.items() if k not in without},
        biology="arm",
        log=False,
    )
    assert error(adata.layers["ruviii"], adata) < (0.5 if "order" in without else 0.15)


def test_zeros_are_missing_and_the_wrong_scale_is_named():
    adata = cohort()
    with pytest.warns(ruv.RuvWarning, match="look like logs already"):
        ruv.pp.recipe_mass_spec(adata, "batch", copy=True)
    adata.X = 2**adata.X
    adata.X[3, 4] = 0
    with pytest.warns(ruv.RuvWarning, match="look like intensities") as caught:
        ruv.pp.recipe_mass_spec(adata, "batch", log=False, copy=True)
    assert len(caught) == 1
    ruv.pp.recipe_mass_spec(adata, "batch", **TOLD, controls=adata.var_names[:10], k=1)
    assert np.argwhere(np.isnan(adata.layers["ruviii"])).tolist() == [[3, 4]]
    assert adata.var["ruviii_control"].sum() == 10


def test_the_evidence_starts_from_the_logs_and_the_recipe_can_be_rerun(tmp_path):
    adata = cohort()
    ruv.pp.recipe_mass_spec(adata, "batch", **TOLD, log=False)
    with quiet():
        table = ruv.tl.assess(adata).set_index("measure")
    qc = adata.obs["qc"].to_numpy()
    for when, values in {"before": 2**adata.X, "after": 2 ** adata.layers["ruviii"]}.items():
        spread = values[qc].std(0, ddof=1)
        expected = np.median(
            [spread / values[qc].mean(0), spread / values[~qc].std(0, ddof=1)], axis=1
        )
        assert_allclose(table.loc[["RSD of QCs", "D-ratio"], when], expected)
    assert table.loc["RSD of QCs", "fitted"]
    assert "on 140 specimens" in ruv.tl.compare(adata, "arm").attrs["model"]

    before, after = ruv.pl.drift(adata, "order", n_genes=1, show=False)
    gene = adata.var["ruviii_drift_share"].argmax()
    assert_allclose(before.collections[0].get_offsets()[:, 1], adata.X[~qc, gene])
    assert_allclose(after.collections[1].get_offsets()[:, 1], adata.layers["ruviii"][qc, gene])
    assert len(before.lines) == 3

    first = contents(adata)
    adata.write_h5ad(tmp_path / "a.h5ad")
    for again in (ad.read_h5ad(tmp_path / "a.h5ad"), ad.concat([adata[:100], adata[100:]])):
        ruv.pp.recipe_mass_spec(again, "batch", **TOLD, log=False)
        assert_allclose(again.layers["ruviii"], first["layers"]["ruviii"])
