"""Adjust the bladder study, say what changed, and draw it: python examples/bladder.py [FOLDER]"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import ruviii as ruv

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "demo")
folder.mkdir(parents=True, exist_ok=True)
plt.switch_backend("agg")

adata = ruv.datasets.bladder()
ruv.pp.prps(adata, "batch", biology="status", size=4)
ruv.pp.ruviii(adata, controls="all", prps="prps")

rows = {
    "batch": (adata, "batch"),
    "batch, among cancers": (adata[adata.obs["status"] == "Cancer"], "batch"),
    "biology (status)": (adata, "status"),
}
k = adata.uns["ruviii"]["k"]
print(f"{adata.n_obs} bladder arrays × {adata.n_vars:,} probes, adjusted with k={k}\n")
print(f"{'Variance explained by':24}{'before':>8}{'after':>8}")
for label, (part, column) in rows.items():
    shares = []
    for layer in (None, "ruviii"):
        values = part.to_df(layer)
        means = values.groupby(part.obs[column], observed=True).transform("mean")
        shares.append(means.var().sum() / values.var().sum())
    print(f"{label:24}{shares[0]:8.1%}{shares[1]:8.1%}")
print(
    "\nThe batches hold different kinds of tissue, "
    "so part of the first row is biology, and should stay."
)

ruv.pl.pca(adata, color="batch", shape="status", show=False)
plt.savefig(folder / "pca.png", dpi=100)
ruv.report(adata, folder / "report.html")
print(f"Open the report: {folder / 'report.html'}")
