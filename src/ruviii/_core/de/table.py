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
    has_known_depths: bool = False  # where the size factors don't come from these genes

    def sample(self) -> "Table":
        """Return evenly spaced genes among those that vary and are mostly observed."""
        observed = ~np.isnan(self.values)
        varies = np.fmax.reduce(self.values) > np.fmin.reduce(self.values)
        genes = np.flatnonzero(varies & (observed.mean(0) >= np.median(observed.mean(0))))
        genes = genes[:: len(genes) // LEARNING_GENES + 1] if len(genes) else np.arange(1)
        counting = None if self.counting_variance is None else self.counting_variance[:, genes]
        return replace(
            self, values=self.values[:, genes], means=self.means[genes], counting_variance=counting
        )
