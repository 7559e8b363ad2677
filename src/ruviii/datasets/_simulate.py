from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.arguments.plain import Seed, read_rng, whole_number
from .._messages import Argument, Cure, Fact, InputError

PARETO_SHAPE = 5


def _draw(rng: np.random.Generator, distribution: str, *shape: int) -> np.ndarray:
    """Draw values with mean 0 and variance 1."""
    if distribution == "normal":
        return rng.standard_normal(shape)
    a = PARETO_SHAPE
    values = rng.pareto(a, shape)  # numpy's starts at 0, not at 1
    values -= 1 / (a - 1)
    values /= np.sqrt(a / ((a - 1) ** 2 * (a - 2)))
    return values


def _labels(prefix: str, codes: np.ndarray) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, [f"{prefix}_{i}" for i in range(codes.max() + 1)])


def simulate(
    n_obs: int = 96,
    n_vars: int = 1000,
    *,
    k: int = 3,
    n_controls: int | None = None,
    n_replicates: int = 4,
    n_groups: int = 3,
    n_batches: int = 4,
    biology_sd: float = 1.0,
    batch_sd: float = 1.0,
    noise_sd: float = 1.0,
    distribution: Literal["normal", "pareto"] = "normal",
    rng: Seed = 0,
) -> AnnData:
    r"""Simulate the paper's model, :math:`Y = 1\mu + MX\beta + W\alpha + \epsilon`, with its truth.

    With ``biology_sd=0`` and ``batch_sd=0`` it is the simulation of the paper's section 5.1,
    plus gene means, which don't affect the estimate.

    Parameters
    ----------
    n_obs, n_vars
        The numbers of observations and genes.
    k
        The number of unwanted factors.
    n_controls
        The number of genes without biology, which come first. The default is a fifth.
    n_replicates
        Observations of each sample.
    n_groups
        Biological groups, which the samples join in turn.
    n_batches
        Batches, which the observations join at random.
    biology_sd
        The standard deviation of a group's effect on a gene.
    batch_sd
        The standard deviation of a batch's shift in each factor. Observations add a standard one.
    noise_sd
        The standard deviation of the noise.
    distribution
        Of W, α and the noise: normal, or a standardised Pareto of shape 5.
    rng
        The seed.

    Returns
    -------
    AnnData
        With ``sample``, ``group`` and ``batch`` in `obs`, and ``var["control"]``. The truth is in
        ``obsm["W"]``, ``varm["alpha"]``, ``varm["beta"]`` and ``var["mu"]``.

    Examples
    --------
    >>> adata = ruv.datasets.simulate(40, 200, k=2)
    >>> unwanted = adata.obsm["W"] @ adata.varm["alpha"].T
    >>> unwanted.shape
    (40, 200)
    """
    m, n, k = whole_number(n_obs, "n_obs"), whole_number(n_vars, "n_vars"), whole_number(k, "k")
    n_controls = max(1, n // 5) if n_controls is None else whole_number(n_controls, "n_controls")
    n_groups, n_batches = whole_number(n_groups, "n_groups"), whole_number(n_batches, "n_batches")
    sample = np.arange(m) // whole_number(n_replicates, "n_replicates")
    if n_controls > n:
        raise InputError(
            Fact(
                Argument("n_controls"), f" is {n_controls}, but there are only {n} genes. Lower it."
            )
        )
    if distribution not in {"normal", "pareto"}:
        raise InputError(
            Fact(Argument("distribution"), f" is {distribution!r}."),
            Cure('Give "normal" or "pareto".'),
        )

    generator = read_rng(rng)
    group, batch = sample % n_groups, generator.permutation(m) % n_batches
    control = np.arange(n) < n_controls
    w = (
        _draw(generator, distribution, m, k)
        + batch_sd * generator.standard_normal((n_batches, k))[batch]
    )
    w -= w.mean(0)
    alpha = _draw(generator, distribution, k, n)
    beta = biology_sd * generator.standard_normal((n_groups, n)) * ~control
    mu = generator.uniform(6, 10, n)
    y = _draw(generator, distribution, m, n)
    y *= noise_sd
    y += np.hstack([w, np.eye(n_groups)[group]]) @ np.vstack([alpha, mu + beta])

    obs = {
        "sample": _labels("sample", sample),
        "group": _labels("group", group),
        "batch": _labels("batch", batch),
    }
    return AnnData(
        y,
        obs=pd.DataFrame(obs, index=[f"obs_{i}" for i in range(m)]),
        var=pd.DataFrame({"control": control, "mu": mu}, index=[f"gene_{j}" for j in range(n)]),
        obsm={"W": w},
        varm={"alpha": alpha.T.copy(), "beta": beta.T.copy()},
    )
