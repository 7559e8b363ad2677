"""The values of pooled fits and mappings, against a known truth or the equations written out."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal

import ruviii as ruv
from ruviii._core.pooled.design import PooledDesign
from ruviii._core.pooled.factors import ShiftFactors, leading_factors
from ruviii._core.pooled.membership import SOFTNESS, Placement, blended_shifts
from ruviii._core.pooled.shifts import Shifts, fit_shifts
from ruviii._core.pooled.study import CellAnnotations

N_GENES = 40
TRUTH = np.random.default_rng(0)
TYPE_MEANS = TRUTH.normal(0, 3, (3, N_GENES))
BATCH_SHIFTS = TRUTH.normal(0, 0.5, (5, N_GENES))
SLOPES = TRUTH.normal(0, 0.2, (3, N_GENES))
NOISE = 0.02
# Batches × types. The composition is unequal, so that no shift cancels in a state's mean.
UNEQUAL = [[120, 30, 50], [30, 100, 60], [20, 40, 150]]


def simulate(counts=UNEQUAL, first_batch=0, type_means=TYPE_MEANS):
    """Return cells that are their type's mean, plus their batch's shift, plus a little noise."""
    counts = np.array(counts)
    batch, kind = (np.repeat(codes.ravel(), counts.ravel()) for codes in np.indices(counts.shape))
    batch += first_batch
    noise = np.random.default_rng([1, first_batch]).normal(0, NOISE, (len(kind), N_GENES))
    truth = type_means[kind] + noise
    obs = pd.DataFrame({"batch": batch, "type": kind}, index=np.arange(len(kind)).astype(str))
    return ad.AnnData(truth + BATCH_SHIFTS[batch], obs=obs, layers={"truth": truth})


def fit(adata, **options):
    options = {"cell_type": "type", "k": "max", "n_comps": 2, "write_layer": True} | options
    return ruv.pp.recipe_single_cell(adata, "batch", copy=True, **options)


def mapped(adata, reference):
    return ruv.pp.apply(adata, reference, batch="batch", copy=True)


def by_type(values, adata):
    return pd.DataFrame(values).groupby(adata.obs["type"].to_numpy()).mean().to_numpy()


def mean_shift(adata):
    """Return the shift that a fit leaves in every cell, since each gene keeps its mean."""
    return BATCH_SHIFTS[adata.obs["batch"]].mean(0)


@pytest.fixture(scope="module")
def reference():
    return fit(simulate())


def test_cells_and_centres_are_the_truth_at_the_mean_batch(reference):
    level = mean_shift(reference)
    assert_allclose(reference.layers["ruviii"], reference.layers["truth"] + level, atol=0.02)
    assert_allclose(reference.varm["ruviii_states"].T, TYPE_MEANS + level, atol=0.01)


def test_centres_follow_their_cells_when_those_are_recentred():
    # Cells without a label join no state. They are all in one batch, and so move the mean.
    adata = simulate()
    adata.obs["label"] = adata.obs["type"].mask(
        (adata.obs["batch"] == 0) & (np.arange(600) % 4 > 0)
    )
    adata.X[adata.obs["batch"] == 0] += 1
    adata.obs["known"] = adata.obs["batch"].where(adata.obs["label"].notna())
    ruv.pp.prps(adata, "known", biology="label", pool=True)
    ruv.pp.ruviii(adata, controls="all", prps="prps", pool=True, k=2)
    expected = by_type(adata.layers["ruviii"], adata)
    assert_allclose(adata.varm["ruviii_states"].T, expected, atol=0.02)


def test_a_cell_of_unknown_batch_loses_its_batchs_shift():
    adata = simulate()
    expected = adata.layers["truth"] + mean_shift(adata)
    adata.obs["batch"] = adata.obs["batch"].mask(np.arange(600) % 5 == 0)
    assert_allclose(fit(adata, k=2).layers["ruviii"], expected, atol=0.05)


def with_depth(adata):
    """Add a quantity whose mean and slope differ by type."""
    kind = adata.obs["type"].to_numpy()
    adata.obs["depth"] = depth = kind + np.random.default_rng(2).normal(size=adata.n_obs)
    above_typical = depth - by_type(depth, adata)[kind, 0]
    adata.X += above_typical[:, None] * SLOPES[kind]


def test_each_type_loses_its_own_slope_and_keeps_its_mean():
    adata = simulate(np.multiply(UNEQUAL, 3))
    with_depth(adata)
    after = fit(adata, continuous="depth").layers["ruviii"] - mean_shift(adata)
    assert_allclose(by_type(after, adata), TYPE_MEANS, atol=0.02)
    # The effect was 0.2, and shrinkage leaves a few per cent of it.
    assert np.std(after - adata.layers["truth"]) < 0.01


def test_memberships_are_the_posterior_of_a_mixture():
    state = np.repeat([0, 1], [30, 10])
    study = CellAnnotations.of([], [], np.zeros(40, int), np.ones(40, bool))
    points = state[:, None] * 3.0 + np.tile([-1.0, 1.0], 20)[:, None]  # of variance 1
    placement = Placement(np.array([True, False]), np.eye(1), points, np.array([[0.0], [3.0]]))
    # Only the second state is shifted, and off the axis, so that Z is its membership.
    shifts = Shifts(np.zeros((1, 1)), np.array([[0.0], [1.0]]), np.zeros((2, 0, 1)))
    factors = ShiftFactors.of(np.array([[0.0, 1.0]]), np.ones(2, bool))
    z = blended_shifts(PooledDesign(study, state), placement, shifts, factors).z
    density = [31, 11] * np.exp(-((points - [0, 3]) ** 2) / (2 * SOFTNESS))
    assert_allclose(z[:, 0], density[:, 1] / density.sum(1))


def test_a_stratum_is_sought_where_its_own_shift_puts_it():
    state = np.repeat([0, 1], 20)
    study = CellAnnotations.of([], [], np.zeros(40, int), np.ones(40, bool))
    # The second state's centre is at 3, and this batch shifts it by 2 along the axis.
    points = state[:, None] * 5.0 + np.tile([-1.0, 1.0], 20)[:, None]
    placement = Placement(np.array([True]), np.eye(1), points, np.array([[0.0], [3.0]]))
    shifts = Shifts(np.zeros((1, 1)), np.array([[0.0], [2.0]]), np.zeros((2, 0, 1)))
    factors = ShiftFactors(np.eye(1), np.ones(1, bool), np.eye(1), np.eye(1))
    z = blended_shifts(PooledDesign(study, state), placement, shifts, factors).z
    density = np.exp(-((points - [0, 5]) ** 2) / (2 * SOFTNESS))
    assert_allclose(z[:, 0], 2 * density[:, 1] / density.sum(1))


def test_a_states_own_slope_is_shrunk_by_the_prior_size():
    state = np.repeat([0, 1], 20)
    depth = np.tile([-1.0, 1.0], 20)
    design = PooledDesign(
        CellAnnotations.of([], [depth], np.zeros(40, int), np.ones(40, bool)), state
    )
    # Slopes of 1 and -1, so that the common one is 0.
    means = design.quantities * np.array([[1], [-1]])[design.sample_state]
    shifts = fit_shifts(design, means, centres_known=True)
    assert_allclose(shifts.slopes.ravel(), np.array([20, -20]) / (20 + 2))


@pytest.mark.parametrize("small_side", [0, 500])
@pytest.mark.parametrize("n_rows", [15, 30])
def test_alpha_and_the_spectrum_are_those_of_the_svd(n_rows, small_side, monkeypatch):
    monkeypatch.setattr("ruviii._core.linalg.FULL_SOLVER_SIDE", small_side)
    r = np.random.default_rng(0).normal(size=(n_rows, 40))
    genes = np.arange(40) % 2 == 0
    u, singular_values, _ = np.linalg.svd(r[:, genes])
    leading = leading_factors(r, genes, 3)
    assert_allclose(leading.singular_values, singular_values)
    assert_allclose(leading.alpha.T @ leading.alpha, r.T @ u[:, :3] @ u[:, :3].T @ r, atol=1e-10)


def test_new_batches_reach_the_truth_whatever_the_order_of_their_genes(reference):
    new = simulate([[50, 20, 30], [10, 60, 40]], first_batch=3)
    order = np.random.default_rng(0).permutation(N_GENES)
    result = mapped(new[:, order], reference)
    expected = new.layers["truth"] + mean_shift(reference)
    assert_allclose(result.layers["ruviii"], expected[:, order], atol=0.03)
    scores = (expected - reference.X.mean(0)) @ reference.varm["PCs_ruviii"]
    assert_allclose(result.obsm["X_pca_ruviii"], scores, atol=0.03)


def test_new_factors_weigh_each_stratum_by_both_sample_sizes():
    old = fit(simulate([[200, 6, 40], [200, 6, 40]]), k=1)
    new = simulate([[60, 60, 60]], first_batch=3)
    new.X += 0.3 * SLOPES[new.obs["type"]]
    deviations = by_type(new.X, new) - old.varm["ruviii_states"].T
    r = deviations / np.sqrt(1 / 60 + 1 / np.array([[400], [12], [80]]))
    known = old.varm["ruviii_alpha"]
    r -= r @ known @ np.linalg.pinv(known)
    added = mapped(new, old).varm["ruviii_alpha"][:, 1:]
    assert_allclose(added @ added.T, r.T @ r, atol=1e-4)


def test_a_type_that_differs_as_types_do_keeps_its_difference():
    types = 10 * np.eye(8, N_GENES)
    reference = fit(simulate([[20] * 8] * 2, type_means=types))
    # The new type is nearest to type 0, but has gained the marker of 1 and lost that of 2.
    types[0] += 0.8 * (types[1] - types[2])
    new = simulate([[70] + [20] * 7], first_batch=3, type_means=types)
    with pytest.warns(ruv.RuvWarning, match=r"70 cells \(33%\) resemble no state"):
        result = mapped(new, reference)
    expected = new.layers["truth"] + mean_shift(reference)
    assert_allclose(result.layers["ruviii"], expected, atol=0.03)


@pytest.mark.parametrize("named_in_fit", [True, False])
def test_anchors_define_the_correction_of_a_new_batch(named_in_fit):
    old = simulate()
    new = simulate([[60, 60, 60]], first_batch=3)
    for adata in (old, new):
        adata.obs["anchor"] = np.arange(adata.n_obs) % 2 == 0
    response = np.outer(~new.obs["anchor"], np.arange(N_GENES) < 5)
    new.X += response
    old = fit(old, anchors="anchor")
    if not named_in_fit:  # as version 0.2 stored it
        del old.uns["ruviii"]["params"]["anchors"]
    expected = new.layers["truth"] + mean_shift(old) + response
    assert_allclose(mapped(new, old).layers["ruviii"], expected, atol=0.03)

    del new.obs["anchor"]
    with pytest.warns(ruv.RuvWarning, match="anchors in 'anchor', but 1 of 1 new batches"):
        result = mapped(new, old)
    assert_allclose(result.layers["ruviii"], expected - response.mean(0), atol=0.03)


def test_genes_that_one_new_batch_lacks_measure_nothing(reference):
    new = simulate([[50, 50, 50], [50, 50, 50]], first_batch=3)
    expected = new.layers["truth"] + mean_shift(reference)
    new.X[150:, :4] = expected[150:, :4] = np.nan
    result = mapped(new, reference)
    assert_equal(result.var["ruviii_control"].to_numpy(), np.arange(N_GENES) >= 4)
    assert list(result.var["ruviii_status"]) == ["partial"] * 4 + ["full"] * 36
    assert_allclose(result.layers["ruviii"], expected, atol=0.03)
