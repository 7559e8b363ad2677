"""The verdict claims only what the evidence shows."""

import numpy as np
import pandas as pd
import pytest
from helpers import fitted, quiet, shifted, study
from scipy import stats

import ruviii as ruv
from ruviii._messages import muted
from ruviii._report import chance
from ruviii._report.study import Study
from ruviii._report.verdict import judge


def assessed(adata, biology="group", unwanted="batch"):
    with muted():
        return Study.of(adata, "ruviii", biology, unwanted)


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
    monkeypatch.setattr(chance, "N_ROTATIONS", 3000)
    rng = np.random.default_rng(1)
    groups = np.eye(3)[np.arange(14) % 3]
    covariate = rng.normal(size=(14, 1))
    y = rng.normal(size=(14, 1)) + 3 * covariate + 0.7 * groups[:, :1]
    without = np.linalg.lstsq(np.c_[np.ones(14), covariate], y, rcond=None)[1][0]
    within = np.linalg.lstsq(np.c_[groups, covariate], y, rcond=None)[1][0]
    f = (without - within) / 2 / (within / 10)

    found = chance.rotation_test(y, groups, [covariate], rng)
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
    assert "“group” cannot be told from chance" in verdict.headline
    assert "may be the fit's own making" in verdict.findings[1]


def test_replicates_do_not_make_random_labels_look_real(monkeypatch):
    monkeypatch.setattr(chance, "N_ROTATIONS", 39)
    adata = study(48, 120)
    rng = np.random.default_rng(0)
    specimen = pd.factorize(adata.obs["sample"])[0]
    adata.X += 2 * rng.normal(size=(12, 120))[specimen]
    names = [f"dealt {number}" for number in range(6)]
    for name in names:
        adata.obs[name] = rng.permutation(np.arange(12) % 2).astype(str)[specimen]
    adata = fitted(adata)
    found = [chance.weigh_variables(assessed(adata, name))["biology", name] for name in names]
    assert sum(one.stands_out for one in found) <= 1


def test_a_condition_is_judged_on_its_donors_and_not_on_their_cells():
    adata = shifted(240, 60, n_batches=6)
    adata.obs["arm"] = (adata.obs["batch"].astype(int) % 2).astype(str)
    adata.obs["donor"] = adata.obs["batch"]
    with quiet():
        ruv.pp.recipe_single_cell(adata, "batch", cell_type="type", within="arm", n_comps=5)
    found = chance.weigh_variables(assessed(adata, ["type", "arm", "donor"]))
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


def test_a_batch_that_holds_more_of_one_group_is_no_concern():
    adata = fitted(study(96, 200, n_groups=2, biology_sd=2))
    rng = np.random.default_rng(0)
    group = adata.obs["group"].cat.codes.to_numpy()
    adata.obs["site"] = np.where(rng.random(96) < 0.85, group, 1 - group).astype(str)
    verdict = judge(assessed(adata, unwanted=["batch", "site"]))
    assert verdict.concerns == []
    assert "once chance and the biology are allowed for" in verdict.findings[1]


def test_lost_biology_is_a_concern():
    with quiet():
        adata = fitted(study(96, 200), replicates="batch", controls="all", k=6)
    verdict = judge(assessed(adata))
    assert verdict.tone == "concern"
    assert any("“group” has lost variance" in concern for concern in verdict.concerns)


def test_what_was_not_named_or_not_done_is_not_praised():
    adata = fitted()
    assert "no biology was named" in judge(assessed(adata, biology=None)).headline
    adata.obs["shelf"] = np.random.default_rng(0).integers(2, size=48).astype(str)
    assert "changed little" in judge(assessed(adata, unwanted="shelf")).headline
