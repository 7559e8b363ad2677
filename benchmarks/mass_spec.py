"""recipe_mass_spec on a grid of simulated studies, and on a TMT study with bridges.

    python benchmarks/mass_spec.py grid [--seeds 30] [--cells QUERY] [--factors 2] [--gaps 0.05]
    python benchmarks/mass_spec.py bridges tmt_plubell.h5ad
    python benchmarks/mass_spec.py speed

Each cell of the grid gives means over the seeds:
  effect  the share of a randomised effect that survives; at least 0.85 is wanted
  fdp     the false discovery proportion of tl.compare at an FDR of 0.05; at most 0.10
  excess  the error, over that of the best fixed choice of loading, drift and k; at most 1.10
The error is the root mean square distance of the samples from their noise-free values.
"""

import argparse
import itertools
import logging
import warnings
from dataclasses import asdict, dataclass

import anndata as ad
import numpy as np
import pandas as pd
from timing import timed

import ruviii as ruv

N_FEATURES = 300
# The fixed choices are slow, and errors vary far less between seeds than false discoveries do.
SEEDS_FOR_ERROR = 5
FIXED_KS = (1, 2, 3, 5, 8, 12)


@dataclass(frozen=True)
class Cell:
    platform: str
    links: str
    drift: bool
    unequal: bool
    biology: bool


def layout(cell, rng):
    """Return the runs: 3 batches of 48 with every eighth a QC, or 6 plexes of 11 with 2 bridges."""
    n_batches, size = (3, 48) if cell.platform == "LC-MS" else (6, 11)
    batch = np.repeat(np.arange(n_batches), size)
    place = np.tile(np.arange(size), n_batches)
    qc = place % 8 == 3 if cell.platform == "LC-MS" else place % 6 == 2
    if cell.links not in {"QCs", "both"}:
        qc[:] = False
    specimen = np.arange(len(batch))
    if cell.links in {"repeats", "both"}:
        # Each batch repeats some specimens of the one before it.
        n_repeats = 6 if cell.platform == "LC-MS" else 2
        chosen = [rng.permutation(np.flatnonzero((batch == b) & ~qc)) for b in range(n_batches)]
        for earlier, later in itertools.pairwise(chosen):
            specimen[later[:n_repeats]] = earlier[-n_repeats:]
    ill = (rng.permutation(len(batch)) % 2 == 1)[specimen] & ~qc
    # The channels of a plex are measured at once, so TMT drifts only from plex to plex.
    order = place if cell.platform == "LC-MS" else batch
    status = np.where(qc, None, np.where(ill, "ill", "well"))
    columns = {"batch": batch, "order": order, "qc": qc, "specimen": specimen, "status": status}
    return pd.DataFrame(columns, index=np.arange(len(batch)).astype(str))


def simulate(cell, n_factors, gaps, rng):
    """Return intensities, with the noise-free logs in a layer and the true effect in `var`."""
    obs = layout(cell, rng)
    shape = len(obs), N_FEATURES
    batch = obs["batch"].to_numpy()
    ill = (obs["status"] == "ill").to_numpy()
    responds = np.arange(N_FEATURES) < N_FEATURES // 10
    effect = responds * rng.choice([-1.0, 1.0], N_FEATURES, p=[0.25, 0.75])
    individual = rng.normal(size=shape) * 0.4 * rng.lognormal(0, 0.25, N_FEATURES)
    biology = individual[obs["specimen"]] + np.outer(ill, effect)
    truth = rng.normal(18, 2, N_FEATURES) + np.where(obs[["qc"]], effect / 2, biology)

    logs = truth + rng.normal(size=shape) * 0.1 * rng.lognormal(0, 0.25, N_FEATURES)
    level, slope, wave = rng.normal(size=(3, batch.max() + 1, N_FEATURES))
    sequence = batch if cell.platform == "LC-MS" else np.zeros_like(batch)
    logs += 0.5 * level[batch]
    if cell.drift:
        position = obs[["order"]].to_numpy() / obs["order"].max()
        logs += 0.4 * slope[sequence] * (2 * position - 1)
        logs += 0.15 * wave[sequence] * np.sin(6 * position)
    if cell.unequal:
        logs += (np.log2(1.4) * ill + rng.normal(0, 0.2, len(obs)))[:, None]
    logs += rng.normal(size=(len(obs), n_factors)) @ rng.normal(0, 0.2, (n_factors, N_FEATURES))
    intensities = np.where(logs >= np.quantile(logs, gaps), 2**logs, 0)
    var = pd.DataFrame({"effect": effect}, index=np.arange(N_FEATURES).astype(str))
    return ad.AnnData(intensities, obs=obs, var=var, layers={"truth": truth})


def corrected(study, cell, **options):
    return ruv.pp.recipe_mass_spec(
        study,
        "batch",
        order="order",
        qc="qc" if cell.links in {"QCs", "both"} else None,
        replicates="specimen" if cell.links in {"repeats", "both"} else None,
        biology="status" if cell.biology else None,
        copy=True,
        **options,
    )


def error(values, study):
    gaps = pd.DataFrame(values - study.layers["truth"])[~study.obs["qc"].to_numpy()]
    return np.sqrt(gaps.var(ddof=0).mean())


def fixed_errors(study, cell):
    """Yield each fixed choice of steps, and its error."""
    for loading in (False, True):
        result = corrected(study, cell, loading=loading, k=0)
        freedom = result.n_obs - result.obs["ruviii_specimen"].nunique()
        ks = [k for k in FIXED_KS if k <= freedom]
        without_drift = "ruviii_normalised" if loading else "ruviii_log2"
        for drift, layer in {False: without_drift, True: "ruviii_drift"}.items():
            yield f"{loading} {drift} 0", error(result.layers[layer], study)
            if ks:
                given = {"replicates": "ruviii_specimen", "layer": layer, "key_added": "fixed"}
                ruv.tl.fit(result, controls="all", k=ks[-1], max_k=ks[-1], **given)
            for k in ks:
                adjusted = ruv.get.adjusted(result, key="fixed", k=k)
                yield f"{loading} {drift} {k}", error(adjusted, study)


def judge(cell, arguments):
    rows = []
    fixed = []
    for seed in range(arguments.seeds):
        study = simulate(cell, arguments.factors, arguments.gaps, np.random.default_rng(seed))
        result = corrected(study, cell)
        means = result.to_df("ruviii").groupby(result.obs["status"], observed=True).mean()
        found = means.loc["ill"] - means.loc["well"]
        effect = study.var["effect"][found.notna()]
        called = ruv.tl.compare(result, "status")["fdr"].to_numpy() < 0.05
        rows.append(
            {
                "effect": found.dropna() @ effect / (effect @ effect),
                "fdp": (study.var["effect"][called] == 0).sum() / max(called.sum(), 1),
                "k": result.uns["ruviii"]["k"],
            }
        )
        if seed < SEEDS_FOR_ERROR:
            fixed.append({"auto": error(result.layers["ruviii"], study)})
            fixed[-1].update(fixed_errors(study, cell))
    scores = pd.DataFrame(rows).mean()
    errors = pd.DataFrame(fixed).mean()
    excess = errors["auto"] / errors.drop("auto").min()
    return {**asdict(cell), **scores, "error": errors["auto"], "excess": excess}


def grid(arguments):
    switch = (False, True)
    levels = ("LC-MS", "TMT"), ("neither", "QCs", "repeats", "both"), switch, switch, switch
    every = pd.DataFrame([Cell(*each) for each in itertools.product(*levels)])
    cells = [Cell(*row) for row in every.query(arguments.cells).itertuples(index=False)]
    table = pd.DataFrame(judge(cell, arguments) for cell in cells)
    print(table.round(3).to_string(index=False))
    worst = table.groupby(["platform", "drift"]).agg(
        {"effect": "min", "fdp": "max", "excess": "max"}
    )
    print(f"\nThe worst cells\n{worst.round(3)}")


def bridges(arguments):
    """Give the median gap between repeats and their originals, which the recipe is not told of."""
    study = ad.read_h5ad(arguments.file)
    study = study[:, np.isfinite(study.X).all(0)].copy()
    study.obs["bridge"] = study.obs["kind"] == "reference"
    ruv.pp.recipe_mass_spec(study, "batch", qc="bridge", log=False)
    repeated = study.obs["sample"].isin(study.obs["sample"][study.obs["kind"] == "repeat"])
    for layer in ("ruviii_log2", "ruviii"):
        pairs = study.to_df(layer)[repeated].groupby(study.obs["sample"], observed=True)
        print(f"{layer}: {np.nanmedian(pairs.diff().abs()):.3f}")


def speed(arguments):
    """Time 2,000 runs of 10,000 features: 20 batches, a fifth missing, QCs, repeats, 3 factors."""
    rng = np.random.default_rng(0)
    runs = np.arange(2000)
    qc = runs % 10 == 0
    specimen = np.where(qc, 0, 1 + rng.permutation(2000) % 1600)
    logs = rng.normal(18, 0.4, (1601, 10_000))[specimen] + rng.normal(0, 0.1, (2000, 10_000))
    level, slope = rng.normal(0, 0.5, (2, 20, 10_000))
    logs += level[runs // 100] + slope[runs // 100] * (runs[:, None] % 100 / 100)
    logs += rng.normal(0, 0.2, (2000, 1))
    logs += rng.normal(size=(2000, 3)) @ rng.normal(0, 0.2, (3, 10_000))
    logs[rng.random(logs.shape) < 0.2] = np.nan
    obs = {"batch": runs // 100, "order": runs, "qc": qc, "specimen": specimen}
    study = ad.AnnData(logs, obs=obs)
    given = {"order": "order", "batch": "batch", "qc": "qc"}
    drift = timed(ruv.pp.drift, study, **given)
    recipe = timed(ruv.pp.recipe_mass_spec, study, **given, replicates="specimen", log=False)
    times = {"pp.drift": list(drift), "recipe": list(recipe), "ratio": np.divide(recipe, drift)}
    print(pd.DataFrame(times, index=["wall", "CPU"]).round(2))
    print(study.uns["ruviii"]["choice"]["summary"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("job", choices=["grid", "bridges", "speed"], nargs="?", default="grid")
    parser.add_argument("file", nargs="?")
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--factors", type=int, default=0, help="unwanted factors in every study")
    parser.add_argument("--gaps", type=float, default=0, help="the share below the limit")
    parser.add_argument("--cells", default="index >= 0", help="a query, such as 'drift'")
    parsed = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("ruviii").setLevel(logging.ERROR)
    {"grid": grid, "bridges": bridges, "speed": speed}[parsed.job](parsed)
