"""How well recipe_mass_spec joins repeats that it never saw, and how much of an effect it keeps.

    python benchmarks/drift.py FILE.h5ad ...

Each file needs log values, and "batch", "order", "sample" and "qc" in obs.
"""

import sys
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd

import ruviii as ruv


def typical_gap(values, labels):
    table = pd.DataFrame(values).sample(frac=1, random_state=0)
    groups = table.groupby(np.asarray(labels)[table.index])
    return pd.concat([groups.diff(step).abs() for step in range(1, 6)]).median()


def methods(values, obs):
    adata, table = ad.AnnData(values, obs=obs), pd.DataFrame(values)
    yield "unadjusted", values
    yield "centring", (table - table.groupby(obs["batch"].to_numpy()).transform("mean")).to_numpy()
    yield (
        "pp.ruviii",
        ruv.pp.ruviii(adata, controls="all", replicates="sample", copy=True).layers["ruviii"],
    )
    yield (
        "pp.drift",
        ruv.pp.drift(adata, "order", batch="batch", qc="qc", copy=True).layers["drift"],
    )
    ruv.pp.recipe_mass_spec(adata, "batch", order="order", replicates="sample", qc="qc", log=False)
    yield "recipe", adata.layers["ruviii"]


def judged(source):
    obs, rng = source.obs, np.random.default_rng(1)
    values, real = (
        np.asarray(source.X, float)[:, np.isfinite(source.X).mean(0) >= 0.5],
        ~obs["qc"].to_numpy(),
    )
    repeated = (
        obs[real].groupby("sample", observed=True)["batch"].nunique().loc[lambda n: n > 1].index
    )
    for half in (0, 1):
        hidden = obs["sample"].isin(repeated[half::2]).to_numpy()
        blind = obs.assign(sample=np.where(hidden, obs.index + " alone", obs["sample"].astype(str)))
        treated = real & (rng.random(len(obs))[obs["sample"].cat.codes] < 0.5)
        effect = (rng.random(values.shape[1]) < 0.1) * 0.5 * np.nanstd(values, 0)
        both = methods(values, blind), methods(values + np.outer(treated, effect), blind)
        for (name, plain), (_, planted) in zip(*both, strict=True):
            ratios = typical_gap(plain[hidden], obs["sample"][hidden]) / typical_gap(
                plain[real], obs["batch"][real]
            )
            left = np.nanmean((planted - plain)[treated], 0) - np.nanmean(
                (planted - plain)[real & ~treated], 0
            )
            yield name, ratios.median(), np.nansum(left * effect) / (effect @ effect)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = [(Path(file).stem, *row) for file in sys.argv[1:] for row in judged(ad.read_h5ad(file))]
    table = pd.DataFrame(rows, columns=["data", "method", "error", "effect"])
    print(table.pivot_table(index="method", columns="data", sort=False).round(3).to_string())
