"""The paper's brain analysis (section 5.2), with its figures 4 to 6.

    python benchmarks/paper_brain.py [--k 10] [--file FILE.h5ad] [--out FOLDER]

Without --file it downloads ruv.datasets.brain(). A file needs the same `obs` columns. Where it
lacks a column of controls, all genes stand in. Where it lacks var["xy"], the X and Y plots are left
out.
"""

import argparse
from pathlib import Path

import anndata as ad
import matplotlib.pyplot as plt
import pandas as pd

import ruviii as ruv

ADJUSTMENTS = {"technical": ("spike_in", "sample"), "bio": ("housekeeping", "patient")}


def pca_figure(adata, rows, path, **options):
    figure, axes = plt.subplots(len(rows), 2, figsize=(10, 3.4 * len(rows)), layout="constrained")
    for pair, (key, color, shape) in zip(axes, rows, strict=True):
        ruv.pl.pca(adata, color=color, shape=shape, key=key, ax=pair, **options)
        pair[1].set_title(f"{key.title()} adjustment")
    figure.savefig(path, dpi=90)


def analyse(adata, k, folder):
    """Draw the figures, and return what each adjustment removed and kept."""
    has_xy = "xy" in adata.var
    summary = {}
    figure, axes = plt.subplots(2, 2 + has_xy, figsize=(8 + 4 * has_xy, 6), layout="constrained")
    for row, (key, (controls, replicates)) in zip(axes, ADJUSTMENTS.items(), strict=True):
        controls = controls if controls in adata.var else "all"
        ruv.tl.fit(adata, controls=controls, replicates=replicates, k=k, key_added=key)
        ruv.pl.pvalues(adata, "sex", key=key, ax=row[:2])
        row[1].set_title(f"{key.title()} adjustment")
        if has_xy:
            ruv.pl.ranks(adata, "sex", "xy", key=key, ax=row[2])

        tests = ruv.tl.differential(adata, "sex", key=key)
        for name, when, values in (
            ("none", "before", adata.X),
            (key, "after", ruv.get.adjusted(adata, key=key)),
        ):
            centred = pd.DataFrame(values - values.mean(0), adata.obs_names)
            means = {
                c: centred.groupby(adata.obs[c], observed=True).transform("mean")
                for c in ("lab", "region")
            }
            summary[name] = {
                f"variance: {c}": (v**2).sum().sum() / (centred**2).sum().sum()
                for c, v in means.items()
            }
            if has_xy:
                top = tests[f"pvalue_{when}"].to_numpy().argsort()[:50]
                summary[name]["X and Y genes in the top 50"] = adata.var["xy"].iloc[top].sum()
    figure.savefig(folder / "brain_figure_5.png", dpi=90)

    rows = [("technical", "lab", "region"), ("bio", "lab", "region"), ("bio", "patient", None)]
    pca_figure(adata, rows, folder / "brain_figure_4.png")
    if has_xy:
        rows = [("technical", "lab", "region"), ("technical", "lab", "sex"), ("bio", "lab", "sex")]
        pca_figure(adata, rows, folder / "brain_figure_6.png", mask_var="xy")
    return pd.DataFrame(summary)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--k", default="10", help="a number, auto, max or k_hat")
    parser.add_argument("--file", type=Path)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results" / "brain")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    brain = ad.read_h5ad(arguments.file) if arguments.file else ruv.datasets.brain()
    k = int(arguments.k) if arguments.k.isdigit() else arguments.k
    print(analyse(brain, k, arguments.out).round(4))
