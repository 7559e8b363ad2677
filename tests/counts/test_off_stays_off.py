"""A gene that is off in some donors or stages is not filled in."""

import numpy as np
import pytest
from count_studies import as_cells, differentiating, drawn, type_means
from helpers import quiet

import ruviii as ruv

XIST = 40  # beyond the types' markers


def adjusted(adata):
    ruv.pp.recipe_single_cell(adata, "batch", n_comps=5)
    ruv.pp.adjust_counts(adata)
    return adata.layers["ruviii_counts"].toarray()


def donors(women, n_donors, n_switched=1, size=200, effect=0.2, ratio=100):
    """Return cells in which some genes are a hundred times as high in the women."""
    rng = np.random.default_rng(0)
    donor = np.repeat(np.arange(n_donors), size)
    means = type_means(rng, 3, 400)[rng.integers(3, size=len(donor))]
    means *= rng.lognormal(0, effect, (n_donors, 400))[donor]
    is_woman = np.isin(donor, women)
    means[:, XIST : XIST + n_switched] = np.where(is_woman, 1.5, 1.5 / ratio)[:, None]
    return as_cells(drawn(rng, means), batch=donor), is_woman


@pytest.mark.parametrize(
    ("women", "n_donors"), [([0], 2), ([0], 6), ([1, 3, 5], 6), ([0, 1, 2], 4)]
)
def test_each_sex_keeps_its_own_level(women, n_donors):
    adata, is_woman = donors(women, n_donors)
    counts = adjusted(adata)[:, XIST]
    raw = adata.layers["counts"][:, XIST].toarray().ravel()
    assert counts[~is_woman].sum() <= raw[~is_woman].sum()
    assert counts[is_woman].mean() == pytest.approx(raw[is_woman].mean(), rel=0.1)

    before = adata.X[:, XIST].toarray().ravel()
    after = ruv.get.adjusted(adata)[:, XIST]
    gaps = [logs[is_woman].mean() - logs[~is_woman].mean() for logs in (before, after)]
    assert gaps[1] == pytest.approx(gaps[0], rel=0.05)
    # The PCs are for cell types, and would else hold the sexes apart.
    assert not adata.varm["PCs_ruviii"][XIST].any()
    assert adata.var["ruviii_switched"].iloc[XIST]


def test_donors_without_a_single_molecule_still_count_in_a_test():
    adata, _ = donors([0, 1, 2], 6, ratio=1e9)
    adata.obs["arm"] = np.where(adata.obs["batch"].astype(int) % 2, "a", "b")
    expected = ruv.tl.compare(adata, "arm", sample="batch")["effect"].iloc[XIST]
    ruv.pp.recipe_single_cell(adata, "batch", within="arm", n_comps=5)
    assert adata.var["ruviii_switched"].iloc[XIST]
    assert ruv.tl.compare(adata, "arm", sample="batch")["effect"].iloc[XIST] == pytest.approx(
        expected
    )


@pytest.mark.parametrize("women", [[0, 1, 2], [3]], ids=["a man", "a woman"])
def test_a_mapped_donor_keeps_its_own_level(women):
    adata, _ = donors(women, 4)
    is_new = (adata.obs["batch"] == "3").to_numpy()
    atlas = adata[~is_new].copy()
    adjusted(atlas)
    with quiet():
        new = ruv.pp.apply(adata[is_new], atlas, batch="batch", copy=True)
    ruv.pp.adjust_counts(new, reference=atlas)
    raw, counts = (new.layers[name][:, XIST].mean() for name in ("counts", "ruviii_counts"))
    assert counts == pytest.approx(raw, rel=0.15, abs=0.005)
    assert new.layers["ruviii"][:, XIST].mean() == pytest.approx(new.X[:, XIST].mean(), abs=0.05)


def test_many_genes_that_switch_together_are_the_effect_of_the_batch():
    adata, is_high = donors([0], 2, n_switched=60, size=500)
    counts = adjusted(adata)[:, XIST : XIST + 60]
    assert counts[is_high].mean() == pytest.approx(counts[~is_high].mean(), rel=0.4)


def test_strong_donor_effects_do_not_hide_the_switch():
    adata, is_woman = donors([0, 1], 4, effect=0.8)
    counts = adjusted(adata)[:, XIST]
    assert (counts[~is_woman] > 0).mean() < 0.03
    assert counts[is_woman].mean() == pytest.approx(1.5, rel=0.25)


def test_a_smaller_difference_is_raised_at_most_threefold():
    adata, is_woman = donors([0, 1, 2], 4, ratio=12, size=600)
    counts = adjusted(adata)[:, XIST]
    raw = adata.layers["counts"][:, XIST].toarray().ravel()
    assert counts[~is_woman].mean() / raw[~is_woman].mean() == pytest.approx(3, rel=0.25)


def test_markers_that_a_lone_type_sheds_stay_in_the_pcs():
    adata, _ = donors([], 4)
    counts = adata.layers["counts"].toarray()
    counts[:, 100:112] = 0
    counts[:200, 100:112] = np.random.default_rng(1).poisson(0.4, (200, 12))
    counts[:50, 100:112] += 30
    adata = as_cells(counts, batch=adata.obs["batch"].to_numpy(int))
    adjusted(adata)
    assert np.linalg.norm(adata.varm["PCs_ruviii"][100:112]) > 0.7


def test_a_late_marker_stays_nearly_off_in_early_cells():
    adata = differentiating()
    early = (adata.obs["stage"] < 0.25).to_numpy()
    assert adjusted(adata)[early, 0].mean() < 0.45  # it is 0.2, and 40 in late cells


def test_strays_in_a_type_that_only_a_man_has():
    adata, _ = donors([1, 2], 3)
    counts = adata.layers["counts"].toarray()
    counts[:100, 200:260] += 10
    counts[0, XIST] = 1
    adata = as_cells(counts, batch=adata.obs["batch"].to_numpy(int))
    assert adjusted(adata)[:100, XIST].sum() <= counts[:100, XIST].sum()
