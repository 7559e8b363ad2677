"""Each stored number, against what it stands for, worked out here from the data."""

import struct
from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import fitted, quiet, shifted, study
from numpy.testing import assert_allclose, assert_equal

import ruviii as ruv
from ruviii._adata.arguments.values import read_matrix
from ruviii._adata.stored import chosen_controls, fingerprint, fits, reading, stamps


@cache
def _pooled():
    """Fit three types of 30, 60 and 90 cells, with the last gene never measured in one batch."""
    adata = shifted(400, 30)
    rows = [np.flatnonzero(adata.obs["type"] == str(i))[: 30 * (i + 1)] for i in range(3)]
    adata = adata[np.concatenate(rows)].copy()
    adata.X[adata.obs["batch"] == "0", -1] = np.nan
    with quiet():
        ruv.pp.recipe_single_cell(adata, "batch", cell_type="type", k=2, n_comps=3)
    return adata


def pooled():
    return _pooled().copy()


def mapped_onto(reference, rng=1):
    """Map a new batch, whose shift the reference's factors cannot describe."""
    query = shifted(90, 30, n_batches=1, rng=rng)
    query.X += np.random.default_rng(rng).normal(size=30)
    query.obs_names = query.obs_names + f"-{rng}"
    with quiet():
        return ruv.pp.apply(query, reference, batch="batch", copy=True)


def test_the_summary_of_the_pcs_of_a_subset():
    whole = fitted()
    part = whole[whole.obs["group"] == "group_0"].copy()
    genes = np.arange(part.n_vars) % 2 == 1
    ruv.tl.pca(part, 3, mask_var=genes)

    values = part.layers["ruviii"][:, genes]
    variances = np.linalg.eigvalsh(np.cov(values.T))[::-1]
    summary = part.uns["ruviii"]["pca"]
    assert_allclose(summary["variance"], variances[:3])
    assert_allclose(summary["variance_ratio"], variances[:3] / variances.sum())

    loadings = part.varm["PCs_ruviii"]
    assert not loadings[~genes].any()
    offset = part.layers["ruviii"].mean(0) - whole.X.mean(0)
    assert np.abs(offset @ loadings).max() > 0.1  # or its sign would not matter
    assert_allclose(summary["centre"], offset @ loadings)


def test_mapped_cells_get_the_pcs_of_their_reference():
    whole = pooled()
    # A subset's mean is not the fit's, so its PCs have a centre of their own.
    reference = whole[whole.obs["type"] != "2"].copy()
    ruv.tl.pca(reference, 3)
    assert np.abs(reference.uns["ruviii"]["pca"]["centre"]).max() > 0.1
    query = mapped_onto(reference)
    centred = ruv.get.adjusted(query) - np.nanmean(ruv.get.adjusted(reference), axis=0)
    assert_allclose(query.obsm["X_pca_ruviii"], centred @ reference.varm["PCs_ruviii"], atol=1e-5)


def test_a_gene_that_one_batch_lacks_is_partial_and_left_out_of_the_pcs():
    adata = pooled()
    assert list(adata.var["ruviii_status"]) == [*["full"] * 29, "partial"]
    ruv.tl.pca(adata, 3, mask_var=None)
    assert list(np.flatnonzero(~adata.varm["PCs_ruviii"].any(axis=1))) == [29]


def test_each_state_has_the_size_and_centre_of_its_cell_type():
    adata = pooled()
    states, _ = reading.read_states(adata, reading.read_fit(adata, "ruviii"))
    adjusted = pd.DataFrame(ruv.get.adjusted(adata)[:, :-1])
    type_means = adjusted.groupby(adata.obs["type"].cat.codes.to_numpy()).mean()
    by_size = np.argsort(states.sizes)
    assert_allclose(states.sizes[by_size], [30, 60, 90])
    centres = states.centres[by_size, :-1]
    # The types lie about 1.4 apart in each gene.
    assert_allclose(centres - centres[0], type_means - type_means.iloc[0], atol=0.2)


def test_a_reference_joined_with_two_mappings_keeps_every_value():
    reference = pooled()
    parts = [reference, mapped_onto(reference, rng=1), mapped_onto(reference, rng=2)]
    assert all(part.obsm["ruviii_W"].shape[1] > 2 for part in parts[1:])
    expected = np.vstack([ruv.get.adjusted(part) for part in parts])
    joined = ad.concat(parts, merge="first", uns_merge="first")
    rows = np.random.default_rng(0).permutation(joined.n_obs)
    assert_allclose(ruv.get.adjusted(joined[rows]), expected[rows], atol=1e-9)
    with pytest.raises(ruv.InputError, match="no smaller k"):
        ruv.get.adjusted(joined, k=1)


def test_the_summary_of_pseudo_samples_counts_them():
    adata = study()
    adata.obs["plate"] = np.tile(["a", "b"], 24)
    adata.obs["tissue"] = np.repeat(["liver", "lung", "skin", None], 12)
    with quiet():
        ruv.pp.prps(adata, "plate", biology="tissue", size=None)
    assert adata.uns["prps"]["summary"].to_dict("records") == [
        {"variable": "plate", "n_pseudo_samples": 6, "n_sets": 3, "n_observations": 36}
    ]


@pytest.mark.parametrize(("genes", "n_candidates"), [(None, 120), ("control", 10)])
def test_controls_stand_for_all_genes_only_if_chosen_from_all(genes, n_candidates):
    adata = study()
    ruv.pp.negative_controls(adata, genes=genes, unwanted="batch", biology="group", n_genes=10)
    controls = adata.var["negative_control"].to_numpy()
    assert controls.sum() == adata.uns["negative_control"]["n_chosen"] == 10
    assert chosen_controls.candidates_of(adata, "negative_control", controls).sum() == n_candidates


def test_a_stamp_holds_the_fit_a_gene_and_its_value():
    adata = fitted()
    hashes = list(pd.util.hash_array(adata.var["ruviii_mean"].to_numpy()) % 2**24)
    for stamp, row in zip(adata.obs["ruviii_stamp"], adata.X, strict=True):
        fields = int(stamp).to_bytes(8, "big")
        assert int.from_bytes(fields[:2], "big") == adata.uns["ruviii"]["id"]
        gene = hashes.index(int.from_bytes(fields[2:5], "big"))
        assert fields[5:] == struct.pack(">f", row[gene])[:3]


def test_both_checks_count_exactly_the_values_that_changed():
    adata = fitted()
    fit = reading.read_fit(adata, "ruviii")
    stored = fit.entry["fingerprint"]
    adata.X[:5] *= 1.001
    matrix = read_matrix(adata, None)
    assert stamps.count_changed(fit.stamps, matrix, fit.mean) == (5, 48)
    counts = fingerprint.count_changed(stored, matrix, fit.w, fit.alpha, fit.mean)
    assert counts == (len(stored) * 5 // 48, len(stored))


@pytest.mark.parametrize("drift_removed", [False, True])
def test_the_original_values_are_those_before_any_drift(drift_removed):
    adata = study()
    adata.layers["logs"] = adata.X + 1
    layer = "logs"
    if drift_removed:
        adata.obs["order"] = np.arange(adata.n_obs)
        adata.layers["logs"] += np.linspace(0, 5, adata.n_obs)[:, None]
        with quiet():
            ruv.pp.drift(adata, "order", layer="logs")
        layer = "drift"
    adata = fitted(adata, layer=layer)
    original = reading.read_original(adata, *reading.read_fit_and_matrix(adata, "ruviii"))
    assert_equal(original.scattered(np.arange(48), np.arange(120)), adata.layers["logs"])


def test_a_change_too_slight_for_the_stamps_is_noticed():
    adata = fitted()
    adata.X = adata.X * (1 + 1e-5)
    with pytest.raises(ruv.InputError, match="no longer belongs"):
        ruv.get.adjusted(adata)


def test_the_stamps_notice_a_tenth_of_the_rows_rescaled():
    adata = fitted()
    adata.uns["ruviii"]["fingerprint"] = np.empty((0, 3))  # as in a subset that has none of it
    adata.X[:5] *= 2
    with pytest.raises(ruv.InputError, match="5 of 48 checked values have changed"):
        ruv.get.adjusted(adata)


def test_a_gene_with_no_values_has_no_factors():
    adata = study()
    adata.X[:, -1] = np.nan
    with quiet():
        adata = fitted(adata)
    assert list(adata.var["ruviii_status"]) == [*["full"] * 119, "none"]
    assert list(reading.read_fit(adata, "ruviii").gene_ranks) == [*[3] * 119, 0]


def test_only_the_marked_genes_are_stored_as_matching():
    adata = shifted(120, 30)
    marked = np.arange(30) < 20
    adata.var["highly_variable"] = marked
    ruv.pp.recipe_single_cell(adata, "batch", cell_type="type", k=2, n_comps=2)
    states, _ = reading.read_states(adata, reading.read_fit(adata, "ruviii"))
    assert_equal(states.genes, marked)


def test_a_plain_list_of_controls_keeps_no_earlier_scores():
    adata = study()
    ruv.pp.negative_controls(adata, unwanted="batch", biology="group", n_hidden=0)
    ruv.pp.negative_controls(adata, genes="control")
    assert list(adata.var.filter(like="negative_control")) == ["negative_control"]


def test_a_recipes_parameters_replace_those_of_its_fit():
    adata = fitted(max_k=9)
    fits.note_params(adata, "ruviii", {"k": "auto"})
    params = reading.read_fit(adata, "ruviii").params
    assert (params["k"], params["max_k"]) == ("auto", 9)


@pytest.mark.parametrize("recorded", [True, False])
def test_a_new_fit_drops_a_layer_of_counts_only_if_the_old_fit_wrote_it(recorded):
    adata = ruv.datasets.simulate(24, 60)
    ruv.tl.fit(adata, controls="control", replicates="sample", k=1)
    adata.layers["ruviii_counts"] = adata.X.copy()
    if recorded:
        adata.uns["ruviii"]["adjusted_counts"] = {"rng": 0}
        with pytest.raises(ruv.InputError, match="would overwrite the input layer"):
            ruv.tl.fit(adata, controls="control", replicates="sample", layer="ruviii_counts")
    ruv.tl.fit(adata, controls="control", replicates="sample", k=2)
    assert ("ruviii_counts" in adata.layers) != recorded
    assert "adjusted_counts" not in adata.uns["ruviii"]


def test_only_a_fit_with_blanks_carries_version_3():
    adata = fitted()
    fits.note_params(adata, "ruviii", {"qc": "is_qc"})
    assert adata.uns["ruviii"]["format_version"] == 1
    fits.note_params(adata, "ruviii", {"blank": "is_blank"})
    assert adata.uns["ruviii"]["format_version"] == 3
    assert pooled().uns["ruviii"]["format_version"] == 2
