"""The verdict on cells: conditions, mixing and mappings."""

from dataclasses import replace

import anndata as ad
import numpy as np
import pytest
from helpers import quiet, shifted

import ruviii as ruv
from ruviii._messages import muted
from ruviii._report.study import AssessedFit
from ruviii._report.verdict import judge


def assessed(adata, biology):
    with muted():
        return AssessedFit.of(adata, "ruviii", biology, None)


def integrated(adata, **options):
    with quiet():
        return ruv.pp.recipe_single_cell(adata, "batch", n_comps=8, copy=True, **options)


def donors(effect, n_moved):
    """Six donors, of which three have a knockout that moves some genes."""
    adata = shifted(480, 80, n_batches=6, effect=0.3)
    is_knockout = (adata.obs["batch"].astype(int) >= 3).to_numpy()
    adata.obs["genotype"] = np.where(is_knockout, "knockout", "wild")
    adata.X[is_knockout, :n_moved] += effect
    return adata


@pytest.fixture(scope="module")
def apart():
    """The genotypes lie far apart, and the fit keeps them so."""
    return integrated(donors(3, 20), within="genotype")


def test_a_small_effect_that_goes_with_the_batches_is_a_concern():
    adata = donors(1.5, 1)
    study = assessed(integrated(adata), ["type", "genotype"])
    assert study.rows("variance in genes", "biology")[1].before < 0.03
    assert "“genotype” is constant within each “batch”, and has lost" in judge(study).text()
    assert not judge(assessed(integrated(adata, within="genotype"), ["type", "genotype"])).concerns


def test_mixing_respects_the_conditions_that_the_fit_kept(apart):
    named = assessed(apart, ["type", "genotype"])
    unnamed = assessed(apart, "type")
    assert unnamed.rows("mixing")[0].after == named.rows("mixing")[0].after > 0.9
    verdict = judge(unnamed)
    assert verdict.tone == "good"
    assert "Among cells of the same “type” and “genotype”, mixing" in " ".join(verdict.findings)


@pytest.mark.parametrize(
    ("mixing", "said"),
    [((0.87, 1), "variation fell"), ((0.6, 0.75), "not yet well"), ((0.9, 0.91), "changed little")],
)
def test_a_rise_in_mixing_is_a_change(apart, mixing, said):
    study = assessed(apart, "type")
    table = study.assessment.copy()
    table.loc[table["kind"] == "unwanted", ["before", "after"]] = 0.02
    table.loc[table["measure"] == "mixing", ["before", "after"]] = mixing
    assert said in judge(replace(study, assessment=table)).headline


def test_a_sound_mapping_raises_no_concern(words):
    adata = shifted(600, 80, n_batches=4)
    is_new = (adata.obs["batch"] == "3").to_numpy()
    reference = integrated(adata[~is_new].copy())
    new = ruv.pp.apply(adata[is_new].copy(), reference, batch="batch", write_layer=False, copy=True)
    verdict = judge(assessed(new, "type"))
    assert verdict.tone == "unsure"
    assert "mapped onto a reference" in verdict.headline
    assert "“batch” explained" not in words(new, biology="type")

    joined = ad.concat([reference, new], merge="first", uns_merge="first")
    assert judge(assessed(joined, "type")).tone == "good"
