"""The values that a test reads: one row to a specimen and condition, and one column to a gene."""

from dataclasses import dataclass, replace

import numpy as np

# What all genes share is learned from a sample of them. More would add only time.
LEARNING_GENES = 5000
# In a smaller panel, most features may respond, and the rest are too few to show what they share.
FEWEST_GENES = 50


@dataclass(frozen=True)
class Table:
    """The values to test."""

    values: np.ndarray  # rows × genes, with NaN for gaps
    means: np.ndarray  # each gene's level, along which the variances have a trend
    counting_variance: np.ndarray | None = None  # rows × genes, for counts alone
    sizes: np.ndarray | None = None  # each row's cells, for other values
    worth: np.ndarray | None = None  # rows × genes: how many specimens a row counts as, if not 1
    n_bridges: int = 0  # the last rows, which are those of `bridges.py`

    def of_genes(self, genes: np.ndarray) -> "Table":
        counting = self.counting_variance
        return replace(
            self,
            values=self.values[:, genes],
            means=self.means[genes],
            counting_variance=None if counting is None else counting[:, genes],
            worth=None if self.worth is None else self.worth[:, genes],
        )

    def learning_genes(self) -> np.ndarray:
        """Return genes from every level of expression, which vary and are mostly observed."""
        share_observed = (~np.isnan(self.values)).mean(0)
        ranges = np.fmax.reduce(self.values) - np.fmin.reduce(self.values)
        genes = np.flatnonzero((ranges > 0) & (share_observed >= np.median(share_observed)))
        if not len(genes):
            return np.arange(1)
        # By value and not by position, so that the order of the table makes no difference.
        genes = genes[np.lexsort((ranges[genes], self.means[genes].round(9)))]
        return genes[:: len(genes) // LEARNING_GENES + 1]
