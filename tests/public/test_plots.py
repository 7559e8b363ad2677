"""Plots show the right numbers and the user's own labels."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from accuracy import share
from helpers import FIT, contents, quiet, study
from matplotlib.colors import to_rgba
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_equal
from sklearn.decomposition import PCA

import ruviii as ruv

ODD = "_a $\\oops{$"
PLOTS = {
    "pca": lambda adata, column, **options: ruv.pl.pca(
        adata, color=column, shape=column, **options
    ),
    "rle": lambda adata, column, **options: ruv.pl.rle(adata, color=column, **options),
    "k_profile": lambda adata, _, **options: ruv.pl.k_profile(adata, **options),
    "factors": ruv.pl.factors,
    "design": lambda adata, column, **options: ruv.pl.design(
        adata, "batch", biology=column, **options
    ),
    "assess": lambda adata, column, **options: ruv.pl.assess(adata, biology=column, **options),
    "pvalues": ruv.pl.pvalues,
    "ranks": lambda adata, column, **options: ruv.pl.ranks(adata, column, "control", **options),
}


@pytest.fixture
def adata():
    return ruv.tl.fit(study(n_groups=2), **FIT, copy=True)


def texts():
    return [text.get_text() for text in plt.gcf().findobj(Text)]


@pytest.fixture(scope="module")
def untidy():
    adata = study(n_groups=2)
    adata.X[np.random.default_rng(0).random(adata.shape) < 0.1] = np.nan
    adata.X[:, -1] = np.nan
    adata.obs[ODD] = (
        adata.obs["group"].cat.rename_categories(["_b", "$c^$"]).mask(np.arange(48) < 2)
    )
    ruv.tl.fit(adata, **FIT)
    return adata


@pytest.mark.parametrize("name", PLOTS)
def test_gaps_and_odd_labels_are_drawn_as_typed(name, untidy):
    before = contents(untidy)
    with quiet():
        PLOTS[name](untidy, ODD, show=False)
    plt.gcf().set_layout_engine("none")  # which would measure all text twice more
    plt.gcf().draw_without_rendering()  # these labels fail as formulas
    assert name == "k_profile" or any(ODD in text for text in texts())
    assert name not in {"pca", "rle", "design"} or {"_b", "$c^$"} <= set(texts())
    assert_equal(contents(untidy), before)


@pytest.mark.parametrize("name", PLOTS)
def test_ax_and_show(name, adata, monkeypatch):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(1))
    figure, ax = plt.subplots()
    axes = np.ravel(PLOTS[name](adata, "group", ax=ax))
    assert axes[0] is ax
    assert (plt.get_fignums(), shown) == ([figure.number], [])
    assert PLOTS[name](adata, "group") is None
    assert shown == [1]
    with pytest.raises(ruv.InputError, match="`ax` has 3 items"):
        PLOTS[name](adata, "group", ax=plt.subplots(3)[1])


def test_pca_shows_the_pcs_of_the_chosen_genes_in_stored_colours(adata):
    adata.uns["group_colors"] = ["#ff0000", "#00ff00"]
    genes = np.arange(120) > 60
    axes = ruv.pl.pca(adata, color="group", mask_var=genes, show=False)
    for ax, values in zip(axes, (adata.X, ruv.get.adjusted(adata)), strict=True):
        pca = PCA(2, svd_solver="full")
        (points,) = ax.collections
        expected = np.abs(pca.fit_transform(values[:, genes])[adata.obs["group"] == "group_0"])
        red = (points.get_facecolors() == to_rgba("red")).all(1)
        assert_allclose(
            np.sort(np.abs(points.get_offsets()[red]), 0), np.sort(expected, 0), atol=1e-8
        )
        assert ax.get_xlabel() == f"PC1 ({pca.explained_variance_ratio_[0]:.1%})"


def test_quantities_and_genes_get_a_colour_bar(adata):
    adata.obs["depth"] = adata.obsm["W"][:, 0]
    axes = ruv.pl.pca(adata, color=["depth", "gene_3"], show=False)
    assert {ax.get_ylabel() for ax in plt.gcf().axes if ax not in axes} == {"depth", "gene_3"}


def test_rle_is_ordered_and_on_one_scale(adata):
    axes = ruv.pl.rle(adata, color="batch", show=False)
    assert axes[0].get_ylim() == axes[1].get_ylim()
    for ax, values in zip(axes, (adata.X, ruv.get.adjusted(adata)), strict=True):
        by_batch = np.argsort(adata.obs["batch"].to_numpy(), kind="stable")
        rle = values[by_batch] - np.median(values, 0)
        assert_allclose([bar.get_y() for bar in ax.patches], np.quantile(rle, 0.25, axis=1))


def test_large_data_is_sampled_and_says_so():
    adata = ruv.tl.fit(study(3000, 30), **FIT, k=3, copy=True)
    assert ruv.pl.rle(adata, show=False)[1].get_xlabel().startswith("1,000 of 3,000")
    assert ruv.pl.pca(adata, max_obs=500, show=False)[0].get_title() == "Before (500 of 3,000)"


def test_k_profile_marks_k(adata):
    profile = adata.uns["ruviii"]["k_profile"]
    for ax, column in zip(
        ruv.pl.k_profile(adata, show=False), ("norm", "heldout_error"), strict=True
    ):
        assert_equal(np.asarray(ax.lines[0].get_ydata()), profile[column].to_numpy())
        assert ax.lines[1].get_xdata()[0] == 3


def test_factors_shows_adjusted_r_squared(adata):
    adata.obs["w"] = adata.obsm["ruviii_W"][:, 1]
    shown = ruv.pl.factors(adata, ["batch", "w"], show=False).images[0].get_array()
    assert shown[0, 0] == pytest.approx(
        1 - (1 - share(adata.obsm["ruviii_W"][:, :1], adata.obs["batch"])) * 47 / 44
    )
    assert shown[1, 1] == pytest.approx(1)


def test_design_shows_links_and_gaps_before_a_fit():
    adata = study(24, n_replicates=1)
    adata.obs["batch"] = np.repeat(list("abbc"), 6)
    adata.obs["group"] = np.repeat(list("xxyz"), 6)
    with quiet():
        ruv.pp.prps(adata, "batch", biology="group")
    ax = ruv.pl.design(adata, show=False)
    assert ax.images[0].get_array().tolist() == [[2, 2, 0], [0, 3, 0], [0, 0, 1]]
    bold = [text.get_text() for text in ax.get_xticklabels() if text.get_fontweight() == "bold"]
    assert bold == ["c"]


def test_batches_that_share_only_qcs_are_linked_and_have_no_drift():
    adata = study(24, 60, n_groups=2, n_replicates=1)
    adata.obs["batch"] = np.repeat(list("abc"), 8)
    adata.obs["qc"] = np.arange(24) % 4 == 0
    adata.obs["group"] = np.where(adata.obs["qc"], None, np.tile(list("xxyy"), 6))
    with quiet():
        ruv.pp.recipe_mass_spec(adata, "batch", qc="qc", biology="group", log=False)
    ax = ruv.pl.design(adata, show=False)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["x", "y", "QCs"]
    assert ax.images[0].get_array().tolist() == [[3, 3, 3], [3, 3, 3], [2, 2, 2]]
    assert ruv.pl.k_profile(adata, show=False)[1].get_title() == "Batch levels removed"


def test_a_table_has_a_broad_first_bar_and_a_title_that_fits():
    pvalues = np.r_[np.full(30, 1e-9), (np.arange(200) + 0.5) / 200]
    name = "dexamethasone 100 nM plus TGF-beta for 48 hours - vehicle control in serum-free medium"
    table = pd.DataFrame({"gene": range(230), "contrast": name, "effect": 1.0, "pvalue": pvalues})
    table["fdr"] = pvalues
    histogram = ruv.pl.pvalues(table, show=False)
    assert [bar.get_height() for bar in histogram.patches] == [40] + [10] * 19
    assert histogram.get_yscale() == "linear"
    for ax in (histogram, ruv.pl.volcano(table, n_labels=0, show=False)):
        ax.figure.draw_without_rendering()
        title = ax.title.get_window_extent()
        assert 0 <= title.x0 < title.x1 <= ax.figure.bbox.width


def test_pvalues_and_ranks_follow_the_test(adata):
    p = ruv.tl.differential(adata, "group")["pvalue_after"]
    bars = ruv.pl.pvalues(adata, "group", show=False)[1].patches
    assert_allclose([bar.get_x() for bar in bars], [0, 0.001, 0.01, *np.arange(0.05, 0.96, 0.05)])
    assert bars[0].get_height() * 0.001 == pytest.approx((p < 0.001).mean())
    positive = ~adata.var["control"]
    line = ruv.pl.ranks(adata, "group", positive, n_genes=100, show=False).lines[1]
    assert list(line.get_ydata()) == list(positive[p.sort_values().index[:100]].cumsum())


def test_assess_draws_its_table(adata):
    table = ruv.tl.assess(adata, biology="group", unwanted="batch")
    rows = table.query("measure == 'variance in genes'")
    widths = [bar.get_width() for bar in ruv.pl.assess(table, show=False)[0].patches]
    assert_allclose(widths, [*rows["before"], *rows["after"]])
