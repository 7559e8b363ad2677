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
    inverse = np.linalg.pinv(design, 1e-10)
    freedom = len(design) - np.linalg.matrix_rank(design)
    variance = ((table - design @ (inverse @ table)) ** 2).sum(0) / freedom
    error = np.sqrt(variance * (inverse[-1] @ inverse[-1]) + 1e-300)  # a gene may be constant
    return 2 * stats.t.sf(np.abs(inverse[-1] @ table) / error, freedom)


def tests(adata):
    known = ["known"] if adata.obs["known"].nunique() > 1 else []
    if adata.obs["specimen"].is_unique:
        ruv.pp.prps(adata, "batch", biology=[*known, "arm"], size=3, min_size=2)
        ruv.tl.fit(adata, controls="all", prps="prps")
    else:
        ruv.tl.fit(adata, controls="all", replicates="specimen")
    design = pd.get_dummies(adata.obs[["batch", "known"]], dtype=float)
    design["arm"] = adata.obs["arm"].astype(float)
    means = (
        table.groupby(adata.obs["specimen"]).mean().to_numpy() for table in (adata.to_df(), design)
    )
    of_adjusted = ruv.tl.differential(adata, "arm", covariates=known)
    compared = ruv.tl.compare(adata, "arm", sample="specimen", covariates=["batch", *known])
    return {
        "adjusted values": of_adjusted["pvalue_after"].to_numpy(),
        "batch alone": ordinary_t(*means),
        "compare": compared["pvalue"].to_numpy(),
    }


def dealt(source, batch, specimen=None, known=None):
    """Deal specimens into arms, unevenly over batches, with and without a planted effect."""
    values = np.asarray(source.X, float)[:, :: source.n_vars // 2000 + 1]
    columns = {
        "batch": source.obs[batch],
        "known": source.obs[known] if known else "all",
        "specimen": source.obs[specimen] if specimen else source.obs_names,
    }
    obs = pd.DataFrame(columns).astype(str)
    batches = obs["batch"].unique()
    home = obs.groupby("specimen")["batch"].first()
    n_genes = values.shape[1]
    variances = pd.DataFrame(values, obs.index).groupby([obs["batch"], obs["known"]]).var()
    spread = np.sqrt(variances.mean().to_numpy())
    for seed in range(N_STUDIES):
        rng = np.random.default_rng([7, seed])
        chances = rng.permutation(np.resize([0.2, 0.8], len(batches)))
        chance = home.map(dict(zip(batches, chances, strict=True)))
        obs["arm"] = obs["specimen"].map(chance > rng.random(len(home)))
        true = rng.permutation(n_genes) < n_genes // 20
        sizes = true * rng.choice([-7, 7], n_genes) * spread / np.sqrt(len(home))
        null = tests(ad.AnnData(values, obs=obs.copy()))
        planted = tests(ad.AnnData(values + np.outer(obs["arm"], sizes), obs=obs.copy()))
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
        tables = (ruv.tl.compare(study, "arm") for study in studies)
        rate = np.mean([(table["pvalue"].dropna() < 0.05).mean() for table in tables])
        print(f"{n} against {n}, {n_factors} hidden: {rate:.3f}")


def by_cell_type(values, obs):
    study = ad.AnnData(values, obs=obs)
    ruv.pp.prps(study, "donor", biology="cell_type", within="arm", pool=True)
    ruv.tl.fit(study, controls="all", prps="prps", pool=True, k=5)
    return ruv.tl.compare(study, "arm", sample="donor", groupby="cell_type")


def donors(folder):
    """Split eight donors in every way, with and without an effect that is planted in one type."""
    cells = normalised(ad.read_h5ad(folder / "kang_8donors.h5ad"))
    obs = cells.obs
    values = cells.X.toarray()
    is_cd4 = (obs["cell_type"] == "CD4 T cells").to_numpy()
    rng = np.random.default_rng(0)
    rows = []
    for half in combinations(obs["donor"].cat.categories[1:], 4):
        obs["arm"] = obs["donor"].isin(half)
        true = rng.random(cells.n_vars) < 0.05
        planted = values + np.outer(obs["arm"] & is_cd4, true * 0.4).astype(np.float32)
        rate = (by_cell_type(values, obs)["pvalue"].dropna() < 0.05).mean()
        found = by_cell_type(planted, obs).query("group == 'CD4 T cells'")["fdr"].to_numpy() < 0.05

        keys = [obs[name][is_cd4].to_numpy() for name in ("donor", "arm")]
        means = pd.DataFrame(planted[is_cd4]).groupby(keys).mean()
        design = np.column_stack([np.ones(8), means.index.get_level_values(1)]).astype(float)
        plain = discoveries(ordinary_t(means.to_numpy(), design))
        rows.append([rate, found[true].mean(), plain[true].mean()])
    rate, ours, theirs = np.mean(rows, 0)
    print(
        f"kang_8donors: rate {rate:.3f}; power {ours:.3f}, "
        f"against {theirs:.3f} for a t test of means"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ruv.RuvWarning)
    data = Path(sys.argv[1]) if sys.argv[1:] else None
    real_studies(data)
    small_studies()
    if data:
        donors(data)
