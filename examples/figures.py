"""Draw the manual's pictures of real studies: python examples/figures.py [FOLDER]

It needs Scanpy and the `datasets` extra. The tutorials explain each step.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import scanpy as sc

import ruviii as ruv

MANUAL_FIGURES = Path(__file__).resolve().parents[1] / "docs" / "figures"
# Sharp at the width of a page, and small enough to keep in the repository.
DOTS_PER_INCH = 100
# The cell types get colours that no pig has.
COLOURS = {
    "pig": ["tab:blue", "tab:orange", "tab:red", "tab:green", "tab:pink", "gold", "tab:cyan"],
    "cell_type": ["rebeccapurple", "darkgoldenrod", "darkgray"],
}


def draw_pigs():
    adata = ruv.datasets.pigs()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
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


def draw_pasilla():
    adata = ruv.datasets.pasilla()
    ruv.pp.recipe_bulk(adata, unwanted="type", biology="condition")
    table = ruv.tl.compare(adata, "condition", baseline="untreated")
    ruv.pl.volcano(table, n_labels=5, show=False)


def draw_tmt():
    adata = ruv.datasets.tmt()
    adata.obs["bridge"] = adata.obs["kind"] == "bridge"
    ruv.pp.recipe_mass_spec(adata, "plex", qc="bridge", biology="group")
    adata.obs["material"] = adata.obs["group"].cat.add_categories("bridge").fillna("bridge")
    ruv.pl.pca(adata, color=["plex", "material"], show=False)


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else MANUAL_FIGURES
    folder.mkdir(parents=True, exist_ok=True)
    plt.switch_backend("agg")
    for name, draw in {"pasilla_volcano": draw_pasilla, "tmt": draw_tmt, "pigs": draw_pigs}.items():
        draw()
        plt.savefig(folder / f"{name}.png", dpi=DOTS_PER_INCH, bbox_inches="tight")
        plt.close("all")
