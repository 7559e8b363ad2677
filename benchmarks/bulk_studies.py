"""Bulk studies with a known truth, and what an adjustment keeps and leaves of it."""

from dataclasses import dataclass

import anndata as ad
import numpy as np

import ruviii as ruv


@dataclass
class Study:
    adata: ad.AnnData  # counts, with a batch and a condition
    hidden: np.ndarray  # a second piece of biology, which no method is told of
    batch_effect: np.ndarray  # samples × genes, in log2

    @property
    def truth(self):
        """Return the normalised logs of the same counts without their batch effect."""
        twin = ad.AnnData(self.adata.X / 2**self.batch_effect)
        return ruv.pp.recipe_bulk(twin, copy=True).layers["ruviii_log2"]

    def kept(self, logs):
        """Return the slope of the hidden effect in some logs on its true value."""
        columns = [np.ones(len(logs)), self.adata.obs["condition"] == "1", self.hidden]
        contrast = np.linalg.pinv(np.column_stack(columns).astype(float))[-1]
        true = contrast @ self.truth
        return (contrast @ logs) @ true / (true @ true)

    def gap(self, logs):
        gap = logs - self.truth
        return gap - gap.mean(0)

    def error(self, logs):
        return np.sqrt((self.gap(logs) ** 2).mean())

    def left(self, logs):
        effect = self.batch_effect - self.batch_effect.mean(0)
        return (self.gap(logs) * effect).sum() / (effect**2).sum()


def with_batches(rng, logs, hidden, batch, strength, graded):
    scores = np.eye(batch.max() + 1)[batch] + rng.normal(0, graded, (len(batch), batch.max() + 1))
    effect = scores @ rng.normal(0, strength, (batch.max() + 1, logs.shape[1]))
    condition = np.arange(len(batch)) // (batch.max() + 1) % 2
    logs = logs + np.outer(
        condition, rng.normal(size=logs.shape[1]) * (rng.random(logs.shape[1]) < 0.1)
    )
    obs = {"batch": batch.astype(str), "condition": condition.astype(str)}
    counts = rng.poisson(2 ** (logs + effect)).astype(float)
    return Study(ad.AnnData(counts, obs=obs), hidden, effect)


def simulated(n=48, n_batches=4, strength=0.3, graded=0.0, n_genes=1000, level=8, rng=0):
    """With `graded`, the samples of a batch differ along the batches' own directions too."""
    rng = np.random.default_rng(rng)
    hidden = rng.permutation(np.arange(n) % 2)
    logs = rng.normal(level, 1.5, n_genes) + rng.normal(0, 0.3, (n, 1))
    logs = logs + rng.normal(0, 0.3, (n, n_genes))
    logs += np.outer(hidden, rng.normal(size=n_genes) * (rng.random(n_genes) < 0.3))
    return with_batches(rng, logs, hidden, np.arange(n) % n_batches, strength, graded)


def planted(adata, n, n_batches, strength=0.3, n_genes=1000, rng=0):
    """Deal real samples into batches that get an effect. Their own condition is the hidden one."""
    rng = np.random.default_rng(rng)
    genes = rng.permutation(np.flatnonzero(np.median(adata.X, axis=0) >= 10))[:n_genes]
    some = adata[rng.permutation(adata.n_obs)[:n], genes]
    hidden = (some.obs["condition"] == some.obs["condition"].iloc[0]).to_numpy(int)
    logs = np.log2(np.asarray(some.X, float) + 0.5)
    return with_batches(rng, logs, hidden, np.arange(n) % n_batches, strength, 0)
