"""Are the p-values of tl.compare true, and does it find more than a batch covariate alone?

    python benchmarks/calibration.py [FOLDER]

FOLDER holds the studies that docs/results.md describes. Without it, only bladder and simulations
are used.
"""

import sys
import warnings
from itertools import combinations, product
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from integration import normalised
from scipy import stats

import ruviii as ruv

N_STUDIES = 60


def small_study(n, n_factors, rng, n_genes=1500):
    """Return overdispersed counts of n against n, with hidden factors and no true effect."""
    logs = rng.normal(5, 1.5, n_genes) + rng.normal(0, 0.3, (2 * n, 1))
    logs += rng.normal(size=(2 * n, n_factors)) @ rng.normal(0, 0.3, (n_factors, n_genes))
    return ad.AnnData(
        rng.poisson(np.exp(logs) * rng.gamma(25, 1 / 25, logs.shape)), obs={"arm": list("ab") * n}
    )


def discoveries(pvalues):
    return stats.false_discovery_control(np.nan_to_num(pvalues, nan=1)) < 0.05


def ordinary_t(table, design):
    """Test the last column of the design."""
    inverse, freedom = np.linalg.pinv(design, 1e-10), len(design) - np.linalg.matrix_rank(design)
    variance = ((table - design @ (inverse @ table)) ** 2).sum(0) / freedom
    return 2 * stats.t.sf(
        np.abs(inverse[-1] @ table) / np.sqrt(variance * (inverse[-1] @ inverse[-1]) + 1e-300),
        freedom,
    )


def tests(adata):
    known = ["known"] if adata.obs["known"].nunique() > 1 else []
    if adata.obs["specimen"].is_unique:
        ruv.pp.prps(adata, "batch", biology=[*known, "arm"], size=3, min_size=2)
        ruv.tl.fit(adata, controls="all", prps="prps")
    else:
        ruv.tl.fit(adata, controls="all", replicates="specimen")
    design = pd.get_dummies(adata.obs[["batch", "known", "arm"]], dtype=float).assign(
        arm=adata.obs["arm"] * 1.0
    )
    design = design[[*design.columns.drop("arm"), "arm"]]
    means = (
        table.groupby(adata.obs["specimen"]).mean().to_numpy() for table in (adata.to_df(), design)
    )
    return {
        "adjusted values": ruv.tl.differential(adata, "arm", covariates=known)[
            "pvalue_after"
        ].to_numpy(),
        "batch alone": ordinary_t(*means),
        "compare": ruv.tl.compare(adata, "arm", sample="specimen", covariates=["batch", *known])[
            "pvalue"
        ].to_numpy(),
    }


def dealt(source, batch, specimen=None, known=None):
    """Deal specimens into arms, unevenly over batches, with and without a planted effect."""
    values = np.asarray(source.X, float)[:, :: source.n_vars // 2000 + 1]
    columns = {"batch": source.obs[batch], "known": source.obs[known] if known else "all"}
    obs = pd.DataFrame(
        columns | {"specimen": source.obs[specimen] if specimen else source.obs_names}
    ).astype(str)
    home, n_genes = obs.groupby("specimen")["batch"].first(), values.shape[1]
    spread = np.sqrt(
        pd.DataFrame(values, obs.index)
        .groupby([obs["batch"], obs["known"]])
        .var()
        .mean()
        .to_numpy()
    )
    for seed in range(N_STUDIES):
        rng, batches = np.random.default_rng([7, seed]), obs["batch"].unique()
        chance = home.map(
            dict(zip(batches, rng.permutation(np.resize([0.2, 0.8], len(batches))), strict=True))
        )
        obs["arm"] = obs["specimen"].map(chance > rng.random(len(home)))
        true = rng.permutation(n_genes) < n_genes // 20
        effect = np.outer(obs["arm"], true * rng.choice([-7, 7], n_genes) * spread) / np.sqrt(
            len(home)
        )
        null, planted = (tests(ad.AnnData(x, obs=obs.copy())) for x in (values, values + effect))
        for method, p in null.items():
            found = discoveries(planted[method])
            false = found[~true].sum() / max(found.sum(), 1)
            yield method, (p < 0.05).mean(), discoveries(p).any(), found[true].mean(), false


def real_studies(folder):
    studies = {"bladder": dealt(ruv.datasets.bladder(), "batch", known="status")}
    if folder:
        tumours = ad.read_h5ad(folder / "tcga_brca_100.h5ad")
        tumours = tumours[tumours.obs["subtype"].notna()][::4].copy()
        tumours.X = np.log2(tumours.X + 1.0)
        studies["lung"] = dealt(ad.read_h5ad(folder / "lung.h5ad"), "cartridge", "sample")
        studies["brain_500"] = dealt(
            ad.read_h5ad(folder / "brain_500.h5ad"), "lab", "sample", "region"
        )
        studies["tcga_brca_100"] = dealt(tumours, "year", known="subtype")
    rows = [(name, *row) for name, study in studies.items() for row in study]
    table = pd.DataFrame(rows, columns=["data", "method", "rate", "alarms", "power", "fdp"])
    print(table.groupby(["data", "method"]).mean().round(3).to_string())


def small_studies():
    for n, n_factors in product((3, 4), (1, 2, 3)):
        studies = (small_study(n, n_factors, np.random.default_rng(seed)) for seed in range(100))
        tables = (
            ruv.tl.compare(ruv.pp.recipe_bulk(study, biology="arm", copy=True), "arm")
            for study in studies
        )
        rate = np.mean([(table["pvalue"].dropna() < 0.05).mean() for table in tables])
        print(f"{n} against {n}, {n_factors} hidden: {rate:.3f}")


def donors(folder):
    cells, rows = normalised(ad.read_h5ad(folder / "kang_8donors.h5ad")), []
    values, kind, rng = (
        cells.X.toarray(),
        (cells.obs["cell_type"] == "CD4 T cells").to_numpy(),
        np.random.default_rng(0),
    )
    for half in combinations(cells.obs["donor"].cat.categories[1:], 4):
        cells.obs["arm"] = arm = cells.obs["donor"].isin(half)
        true = rng.random(cells.n_vars) < 0.05
        tables = []
        for x in (values, values + np.outer(arm & kind, true * 0.4).astype(np.float32)):
            study = ad.AnnData(x, obs=cells.obs)
            ruv.pp.prps(study, "donor", biology="cell_type", within="arm", pool=True)
            ruv.tl.fit(study, controls="all", prps="prps", pool=True, k=5)
            tables.append(ruv.tl.compare(study, "arm", sample="donor", groupby="cell_type"))
        bulk = (
            pd.DataFrame(x[kind])
            .groupby([cells.obs[name][kind].to_numpy() for name in ("donor", "arm")])
            .mean()
        )
        design = np.column_stack([np.ones(8), bulk.index.get_level_values(1)]).astype(float)
        found = tables[1].query("group == 'CD4 T cells'")["fdr"].to_numpy() < 0.05
        plain = discoveries(ordinary_t(bulk.to_numpy(), design))
        rows.append(
            [(tables[0]["pvalue"].dropna() < 0.05).mean(), found[true].mean(), plain[true].mean()]
        )
    print(
        "kang_8donors: rate {:.3f}; power {:.3f}, against {:.3f} for a t test of means".format(
            *np.mean(rows, 0)
        )
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ruv.RuvWarning)
    data = Path(sys.argv[1]) if sys.argv[1:] else None
    real_studies(data)
    small_studies()
    if data:
        donors(data)
