"""The verdict claims only what the evidence shows."""

import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import fitted, quiet, shifted, study, usually
from scipy import stats

import ruviii as ruv
from ruviii._core.metrics import rotation_test
from ruviii._messages import muted
from ruviii._report import significance, summarise
from ruviii._report.study import AssessedFit
from ruviii._report.verdict import judge
from ruviii._report.verdict_rules import weigh


def assessed(adata, biology="group", unwanted="batch"):
    with muted():
        return AssessedFit.of(adata, "ruviii", biology, unwanted)


def bulk(dealt_at_random=False):
    adata = study(24, 300, n_groups=2, n_replicates=1, batch_sd=2, k=1)
    if dealt_at_random:
        rng = np.random.default_rng(0)
        groups = adata.obs["group"].astype(str).groupby(adata.obs["batch"], observed=True)
        adata.obs["group"] = groups.transform(lambda labels: rng.permutation(labels.to_numpy()))
    adata.X = np.round(2 ** (adata.X / 2 + 2))
    with quiet():
        ruv.pp.recipe_bulk(adata, unwanted="batch", biology="group")
    return adata


def test_with_one_feature_the_rotation_test_is_the_f_test(monkeypatch):
    monkeypatch.setattr(rotation_test, "N_ROTATIONS", 3000)
    rng = np.random.default_rng(1)
    groups = np.eye(3)[np.arange(14) % 3]
    covariate = rng.normal(size=(14, 1))
    y = rng.normal(size=(14, 1)) + 3 * covariate + 0.7 * groups[:, :1]
    without = np.linalg.lstsq(np.c_[np.ones(14), covariate], y, rcond=None)[1][0]
    within = np.linalg.lstsq(np.c_[groups, covariate], y, rcond=None)[1][0]
    f = (without - within) / 2 / (within / 10)

    found = rotation_test.rotation_test(y, groups, {"x": covariate}, rng)
    assert found.pvalue == pytest.approx(stats.f.sf(f, 2, 10), abs=0.025)
    assert found.excess == pytest.approx(1 - within / without - 2 / 12)


def test_green_needs_biology_that_the_fit_never_saw():
    verdict = judge(assessed(fitted(study(96, 200))))
    assert verdict.tone == "good"
    assert "“group”, which the fit never saw, exceeds chance" in verdict.findings[-1]

    verdict = judge(assessed(bulk()))
    assert verdict.tone == "unsure"
    assert "nothing independent could check" in verdict.headline


def test_labels_that_mean_nothing_are_called_chance():
    verdict = judge(assessed(bulk(dealt_at_random=True)))
    assert verdict.tone == "unsure"
    assert "“group” is no more than chance after allowing for “batch”." in verdict.headline
    assert "may be the fit's own making" in verdict.findings[1]


@usually
def test_real_biology_does_not_vouch_for_labels_that_mean_nothing(seed):
    adata = fitted(study(48, 300, n_groups=2, rng=seed))
    adata.obs["sex"] = adata.obs["group"]
    of_sample = np.random.default_rng(10 + seed).permutation(48) % 2
    adata.obs["group"] = of_sample[adata.obs["sample"].cat.codes].astype(str)
    verdict = judge(assessed(adata, ["group", "sex"]))
    assert verdict.tone == "unsure"
    assert verdict.headline.startswith(
        "The biology of “sex” is kept. The overall effect of “group” is no more than chance after "
        "allowing for “batch” and “sex”"
    )


@pytest.mark.parametrize(
    ("n_moved", "said"), [(60, "nothing independent could check"), (0, "finds differences")]
)
def test_a_paired_gene_list_is_not_called_chance(n_moved, said):
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(8), 2)
    is_treated = np.arange(16) % 2
    logs = 7 + rng.normal(0, 0.6, (8, 600))[subject] + rng.normal(0, 0.2, (16, 600))
    logs += rng.normal(0, 0.6, (2, 600))[subject // 4]
    logs[:, :n_moved] += np.outer(is_treated, rng.choice([-0.6, 0.6], n_moved))
    adata = ad.AnnData(np.round(np.exp(logs)))
    adata.obs = adata.obs.assign(group=is_treated == 1, subject=subject, batch=subject // 4)
    with quiet():
        ruv.pp.recipe_bulk(adata, unwanted="batch", biology="group")
        table = ruv.tl.compare(adata, "group", sample="subject")
    table.loc[0, ["pvalue", "fdr"]] = 1e-9  # as if a single gene responded
    assert "no more than chance" in judge(assessed(adata)).headline
    headline = judge(assessed(adata), summarise(table, adata)).headline
    assert said in headline
    assert "chance" not in headline


def test_replicates_do_not_make_random_labels_look_real(monkeypatch):
    monkeypatch.setattr(rotation_test, "N_ROTATIONS", 39)
    adata = study(48, 120)
    rng = np.random.default_rng(0)
    specimen = pd.factorize(adata.obs["sample"])[0]
    adata.X += 2 * rng.normal(size=(12, 120))[specimen]
    names = [f"dealt {number}" for number in range(6)]
    for name in names:
        adata.obs[name] = rng.permutation(np.arange(12) % 2).astype(str)[specimen]
    adata = fitted(adata)
    found = [significance.weigh_variables(assessed(adata, name))["biology", name] for name in names]
    assert sum(one.stands_out for one in found) <= 1


@usually
def test_a_condition_is_judged_on_its_donors_and_not_on_their_cells(seed):
    adata = shifted(240, 60 + seed, n_batches=6)
    adata.obs["arm"] = (adata.obs["batch"].astype(int) % 2).astype(str)
    adata.obs["donor"] = adata.obs["batch"]
    with quiet():
        ruv.pp.recipe_single_cell(adata, "batch", cell_type="type", within="arm", n_comps=5)
    found = significance.weigh_variables(assessed(adata, ["type", "arm", "donor"]))
    assert not found["biology", "arm"].stands_out
    assert np.isnan(found["biology", "donor"].pvalue)


@pytest.mark.parametrize(
    ("left", "tone", "said"),
    [(0.25, "unsure", "Part of the effect of “batch” remains."), (0.9, "concern", "Much of the")],
)
def test_a_batch_that_remains_is_named(left, tone, said):
    adata = fitted(study(96, 200, batch_sd=2))
    adata.varm["ruviii_alpha"] *= 1 - left  # so this share of each unwanted effect stays
    verdict = judge(assessed(adata))
    assert verdict.tone == tone
    assert said in " ".join([verdict.headline, *verdict.concerns])


@usually
def test_a_batch_that_holds_more_of_one_group_is_no_concern(seed):
    adata = fitted(study(96, 200, n_groups=2, biology_sd=2))
    rng = np.random.default_rng(10 + seed)
    group = adata.obs["group"].cat.codes.to_numpy()
    adata.obs["site"] = np.where(rng.random(96) < 0.85, group, 1 - group).astype(str)
    verdict = judge(assessed(adata, unwanted=["batch", "site"]))
    assert verdict.concerns == []
    assert re.search(
        "Neither share is more than chance|Little of that is left", verdict.findings[1]
    )


def test_lost_biology_is_a_concern():
    with quiet():
        adata = fitted(study(96, 200), replicates="batch", controls="all", k=6)
    verdict = judge(assessed(adata))
    assert verdict.tone == "concern"
    assert any("“group” has lost variance" in concern for concern in verdict.concerns)


def test_advice_on_k_can_be_followed():
    adata = fitted(study(96, 200, batch_sd=2))
    adata.varm["ruviii_alpha"] *= 0.1
    assert "larger k" in judge(assessed(adata)).text()
    adata.uns["ruviii"]["k_profile"] = adata.uns["ruviii"]["k_profile"][:3]
    at_the_limit = judge(assessed(adata)).text()
    assert "Much of the effect" in at_the_limit
    assert "larger k" not in at_the_limit

    adata = study(48, 60, n_groups=2, n_replicates=1, biology_sd=2)
    adata.obs["batch"] = adata.obs["group"].mask(np.arange(48) < 3, "group_0")
    adata.obs.loc[adata.obs_names[3:6], "batch"] = "group_1"
    with quiet():
        ruv.pp.recipe_mass_spec(adata, "batch", log=False)
    at_zero = judge(assessed(adata)).text()
    assert "“group” has lost variance" in at_zero
    assert "smaller k" not in at_zero


def test_counts_that_were_only_normalised_are_not_called_unchanged():
    adata = ad.AnnData(np.random.default_rng(0).poisson(100, (6, 200)).astype(float))
    adata.obs["group"] = list("aaabbb")
    with quiet():
        ruv.pp.recipe_bulk(adata, biology="group")
    assert (
        judge(assessed(adata, unwanted=None)).headline == "No unwanted factor was removed: k is 0."
    )


@usually
def test_what_was_not_named_or_not_done_is_not_praised(seed):
    adata = fitted()
    assert "no biology was named" in judge(assessed(adata, biology=None)).headline
    adata.obs["shelf"] = np.random.default_rng(10 + seed).integers(2, size=48).astype(str)
    assert "nothing to remove" in judge(assessed(adata, unwanted="shelf")).headline


def test_a_warning_of_the_fit_is_shown_and_rules_out_green():
    adata = fitted(study(96, 200))
    adata.uns["ruviii"]["warnings"] = np.array(["Mind this."], object)
    verdict = judge(assessed(adata))
    assert verdict.tone == "unsure"
    assert verdict.concerns == ["Mind this."]


def with_batches_that_never_differed(seed):
    rng = np.random.default_rng(seed)
    # Features move together, so that chance alone can give the batches a large share.
    values = rng.normal(size=(20, 2)) @ rng.normal(size=(2, 60)) + rng.normal(size=(20, 60))
    obs = {"batch": (np.arange(20) // 5).astype(str), "group": (np.arange(20) % 2).astype(str)}
    adata = ad.AnnData(values, obs=obs)
    ruv.pp.recipe_mass_spec(adata, "batch", biology="group", log=False)
    return weigh(assessed(adata), None)


def test_batches_that_never_differed_fall_only_one_time_in_twenty():
    n_fallen = sum(bool(with_batches_that_never_differed(seed).fallen) for seed in range(30))
    assert n_fallen <= stats.binom.ppf(0.95, 30, 0.05)
