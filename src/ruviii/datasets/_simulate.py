from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.arguments.plain import Seed, read_rng, whole_number
from .._messages import Argument, Cure, Fact, InputError

# The paper's heavy-tailed case: the least whole shape that has a fourth moment.
PARETO_SHAPE = 5
# Gene means lie where log2 intensities do. They don't affect the estimate.
MEAN_RANGE = (6, 10)
# By default, one gene in so many is a control.
GENES_PER_CONTROL = 5


def _draw(rng: np.random.Generator, distribution: str, *shape: int) -> np.ndarray:
    """Draw values with mean 0 and variance 1."""
    if distribution == "normal":
        return rng.standard_normal(shape)
    values = rng.pareto(PARETO_SHAPE, shape)
    mean = 1 / (PARETO_SHAPE - 1)  # numpy's Pareto starts at 0, not at 1
    variance = PARETO_SHAPE / ((PARETO_SHAPE - 1) ** 2 * (PARETO_SHAPE - 2))
    values -= mean
    values /= np.sqrt(variance)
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
    n_obs = whole_number(n_obs, "n_obs")
    n_vars = whole_number(n_vars, "n_vars")
    k = whole_number(k, "k")
    if n_controls is None:
        n_controls = max(1, n_vars // GENES_PER_CONTROL)
    n_controls = whole_number(n_controls, "n_controls")
    n_groups = whole_number(n_groups, "n_groups")
    n_batches = whole_number(n_batches, "n_batches")
    n_replicates = whole_number(n_replicates, "n_replicates")
    if n_controls > n_vars:
        raise InputError(
            Fact(Argument("n_controls"), f" is {n_controls}, but there are only {n_vars} genes."),
            Cure("Lower it."),
        )
    if distribution not in {"normal", "pareto"}:
        raise InputError(
            Fact(Argument("distribution"), f" is {distribution!r}."),
            Cure('Give "normal" or "pareto".'),
        )

    generator = read_rng(rng)
    sample = np.arange(n_obs) // n_replicates
    group = sample % n_groups
    batch = generator.permutation(n_obs) % n_batches
    is_control = np.arange(n_vars) < n_controls

    w = _draw(generator, distribution, n_obs, k)
    batch_shifts = batch_sd * generator.standard_normal((n_batches, k))
    w += batch_shifts[batch]
    w -= w.mean(axis=0)
    alpha = _draw(generator, distribution, k, n_vars)
    beta = biology_sd * generator.standard_normal((n_groups, n_vars))
    beta[:, is_control] = 0
    mu = generator.uniform(*MEAN_RANGE, n_vars)

    y = _draw(generator, distribution, n_obs, n_vars)
    y *= noise_sd
    # One product adds Wα and the groups' means, so that only one more matrix of Y's size is held.
    group_indicators = np.eye(n_groups)[group]
    y += np.hstack([w, group_indicators]) @ np.vstack([alpha, mu + beta])

    obs = pd.DataFrame(index=[f"obs_{i}" for i in range(n_obs)])
    obs["sample"] = _labels("sample", sample)
    obs["group"] = _labels("group", group)
    obs["batch"] = _labels("batch", batch)
    var = pd.DataFrame(index=[f"gene_{j}" for j in range(n_vars)])
    var["control"] = is_control
    var["mu"] = mu
    varm = {"alpha": alpha.T.copy(), "beta": beta.T.copy()}
    return AnnData(y, obs=obs, var=var, obsm={"W": w}, varm=varm)
