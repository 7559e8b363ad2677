"""Mass spectrometry studies with a known truth, and measures of their correction."""

import anndata as ad
import numpy as np

import ruviii as ruv


def plexes(n_features=200, n_plexes=6, size=11, n_bridges=2, seed=0):
    """Return logs with plex effects. A tenth of the features are up by 1 in half the samples."""
    rng = np.random.default_rng(seed)
    n_runs = n_plexes * size
    plex = np.arange(n_runs) // size
    qc = np.arange(n_runs) % size < n_bridges
    ill = (rng.permutation(n_runs) % 2 == 1) & ~qc
    effect = 1.0 * (np.arange(n_features) < n_features // 10)
    biology = rng.normal(0, 0.4, (n_runs, n_features)) + np.outer(ill, effect)
    truth = rng.normal(18, 2, n_features) + np.where(qc[:, None], effect / 2, biology)
    logs = truth + rng.normal(0, 0.5, (n_plexes, n_features))[plex]
    logs += rng.normal(0, 0.1, logs.shape)
    obs = {"plex": plex, "order": np.arange(n_runs), "qc": qc, "ill": ill}
    return ad.AnnData(logs, obs=obs, var={"effect": effect}, layers={"truth": truth})


def with_repeats(adata, originals, repeats):
    """Make some runs repeats of others."""
    truth = adata.layers["truth"]
    adata.X[repeats] += truth[originals] - truth[repeats]
    truth[repeats] = truth[originals]
    specimen = np.arange(adata.n_obs)
    specimen[repeats] = originals
    adata.obs["specimen"] = specimen.astype(str)
    adata.obs["ill"] = adata.obs["ill"].to_numpy()[specimen]
    return adata


def with_repeats_in_next_plex(adata):
    originals = np.flatnonzero(np.isin(np.arange(55) % 11, [2, 3]))
    return with_repeats(adata, originals, originals + 17)


def corrected(adata, batch="plex", **options):
    return ruv.pp.recipe_mass_spec(adata, batch, log=False, copy=True, **options)


def summary(result):
    return result.uns["ruviii"]["choice"]["summary"]


def error(result):
    gaps = (result.layers["ruviii"] - result.layers["truth"])[~result.obs["qc"]]
    return np.sqrt(np.nanvar(gaps, axis=0).mean())


def share_kept(result):
    ill = result.obs["ill"].to_numpy()
    well = ~ill & ~result.obs["qc"].to_numpy()
    found, true = (
        (values[ill].mean(0) - values[well].mean(0)) @ result.var["effect"]
        for values in (result.layers["ruviii"], result.layers["truth"])
    )
    return found / true


def load(adata, noise=0.2):
    """Load the ill 1.4 times as heavily, and return each run's loading."""
    levels = 0.5 * adata.obs["ill"].to_numpy() + np.random.default_rng(1).normal(
        0, noise, adata.n_obs
    )
    adata.X += levels[:, None]
    return levels


def loading_error(result, levels):
    """Return how far the measured loading is off, apart from each plex's level."""
    gaps = result.obs["ruviii_loading"] - levels
    return gaps - gaps.groupby(result.obs["plex"]).transform("mean")
