"""Draw the manual's pictures of real studies: python examples/figures.py [FOLDER]

It needs the `tutorials` extra. The tutorials explain each step.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scanpy as sc

import ruviii as ruv

MANUAL_FIGURES = Path(__file__).resolve().parents[1] / "docs" / "figures"
# Sharp at the width of a page, and small enough to keep in the repository.
DOTS_PER_INCH = 100
# The area, in square points, of a dot that stands for all cells.
FULL_DOT = 280
# The cell types get colours that no pig has.
COLOURS = {
    "pig": ["tab:blue", "tab:orange", "tab:red", "tab:green", "tab:pink", "gold", "tab:cyan"],
    "cell_type": ["rebeccapurple", "darkgoldenrod", "darkgray"],
    "matched": ["crimson", "lightgray"],
}


def normalised_pigs():
    adata = ruv.datasets.pigs()
    adata.layers["counts"] = adata.X.copy()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata


def draw_pigs():
    adata = normalised_pigs()
    sc.pp.pca(adata)
    ruv.pp.recipe_single_cell(adata, "pig", within="genotype", align_conditions=True)

    _, axes = plt.subplots(2, 2, figsize=(8.5, 6), layout="constrained")
    stages = {"Before": "X_pca", "After": "X_pca_ruviii_aligned"}
    for column, (stage, pcs) in zip(axes.T, stages.items(), strict=True):
        sc.tl.tsne(adata, use_rep=pcs, n_pcs=20)
        shuffled = sc.pp.sample(adata, fraction=1, rng=0, copy=True)  # no pig hides the others
        for ax, label in zip(column, ["pig", "cell_type"], strict=True):
            sc.pl.tsne(
                shuffled,
                color=label,
                title=f"{stage}, by {label.replace('_', ' ')}",
                palette=COLOURS[label],
                size=14,
                legend_loc="right margin" if stage == "After" else None,
                ax=ax,
                show=False,
            )


def draw_unmatched():
    """Leave the immune cells in one wild-type pig alone, and show which cells find no match."""
    adata = normalised_pigs()
    is_wild_type = adata.obs["genotype"] == "WT"
    is_left_out = (adata.obs["cell_type"] == "Immune cell") & (adata.obs["pig"] != "SWT1")
    adata = adata[is_wild_type & ~is_left_out].copy()
    ruv.pp.recipe_single_cell(adata, "pig")
    adata.obs["matched"] = adata.obs["ruviii_matched"].astype(str).astype("category")

    sc.tl.tsne(adata, use_rep="X_pca_ruviii", n_pcs=20)
    shuffled = sc.pp.sample(adata, fraction=1, rng=0, copy=True)
    _, axes = plt.subplots(1, 3, figsize=(9, 3.4), layout="constrained")
    titles = {"pig": "pig", "cell_type": "cell type", "matched": "ruviii_matched"}
    for ax, (label, title) in zip(axes, titles.items(), strict=True):
        sc.pl.tsne(
            shuffled, color=label, title=title, palette=COLOURS[label], size=18, ax=ax, show=False
        )
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=2, frameon=False)


def draw_dot_plots():
    """Show the genes whose share of expressing cells differs most between the wild-type pigs."""
    adata = normalised_pigs()
    ruv.pp.recipe_single_cell(adata, "pig", within="genotype")
    ruv.pp.adjust_counts(adata)
    counts = sc.AnnData(adata.layers["ruviii_counts"].copy(), obs=adata.obs, var=adata.var)
    sc.pp.normalize_total(counts)
    sc.pp.log1p(counts)
    logs = sc.AnnData(ruv.get.adjusted(adata), obs=adata.obs, var=adata.var)

    pigs = adata.obs.query("genotype == 'WT' and cell_type == 'Secretory cell'")["pig"]
    is_expressed = adata[pigs.index].to_df() > 0
    genes = is_expressed.groupby(pigs, observed=True).mean().std().nlargest(8).index

    # Scanpy's dot plots cannot share one colour bar and legend.
    figure, axes = plt.subplots(1, 3, figsize=(9, 3.6), sharey=True, layout="constrained")
    stages = {"Unadjusted": adata, "Adjusted logs": logs, "Adjusted counts": counts}
    for ax, (title, stage) in zip(axes, stages.items(), strict=True):
        values = stage[pigs.index, genes].to_df()
        means = values.groupby(pigs, observed=True).mean()
        shares = (values > 0).groupby(pigs, observed=True).mean()
        x, y = np.meshgrid(means.index, genes, indexing="ij")
        dots = ax.scatter(
            x.ravel(),
            y.ravel(),
            s=FULL_DOT * shares.to_numpy().ravel(),
            c=means.to_numpy().ravel(),
            cmap="Reds",
            vmin=0,
            vmax=1.5,
            edgecolors="gray",
        )
        ax.set_title(title)
        ax.margins(x=0.17, y=0.08)
    figure.colorbar(dots, ax=axes, label="Mean log expression", extend="max")
    for share in (0.1, 0.5, 1):
        axes[0].scatter([], [], s=FULL_DOT * share, color="gray", label=f"{share:.0%}")
    figure.legend(title="Cells\nabove zero", loc="outside right center", labelspacing=1.3)


def draw_lung():
    adata = ruv.datasets.lung()
    ruv.pl.design(adata, "cartridge", biology="tissue", replicates="sample", show=False)


def draw_pasilla():
    adata = ruv.datasets.pasilla()
    ruv.pp.recipe_bulk(adata, unwanted="type", biology="condition")
    table = ruv.tl.compare(adata, "condition", baseline="untreated")
    ruv.pl.volcano(table, n_labels=5, show=False)


def draw_tmt():
    """Take the steps of the proteomics tutorial."""
    adata = ruv.datasets.tmt()
    adata.obs["bridge"] = adata.obs["kind"] == "bridge"
    ruv.pp.recipe_mass_spec(adata, "plex", qc="bridge", biology="group")
    ruv.pl.pca(adata, color=["plex", "group"], show=False)


PICTURES = {
    "pasilla_volcano": draw_pasilla,
    "tmt": draw_tmt,
    "pigs": draw_pigs,
    "pigs_unmatched": draw_unmatched,
    "pigs_dot_plots": draw_dot_plots,
    "lung_design": draw_lung,
}


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else MANUAL_FIGURES
    folder.mkdir(parents=True, exist_ok=True)
    plt.switch_backend("agg")
    for name, draw in PICTURES.items():
        draw()
        plt.savefig(folder / f"{name}.png", dpi=DOTS_PER_INCH, bbox_inches="tight")
        plt.close("all")
