"""Test whether a variable explains more of the data than labels dealt at random would.

The share of variance that it explains, beyond the other variables, is compared with the shares of
random directions among the same specimens. This rotation test allows for features that move
together, and unlike shuffling it can judge three specimens against three.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # its subpackages load on first use

# Enough to place a p-value on the right side of the line, unless it lies close to it.
N_ROTATIONS = 399
# Labels dealt at random pass one time in twenty.
SIGNIFICANCE = 0.05
# In columns whose entries are about 1, anything smaller is rounding.
ROUNDING = 1e-8


@dataclass(frozen=True)
class Evidence:
    """What one variable explains, once the others are allowed for."""

    pvalue: float  # NaN if no specimens are left to compare it with
    excess: float  # its share of the variance, less that which chance would give
    allowed_for: tuple[str, ...] = ()
    units: tuple[str, ...] = ()  # the columns whose groups counted once each
    was_there: bool = True  # for an unwanted variable: whether it stood out before the correction

    @property
    def stands_out(self) -> bool:
        return self.pvalue <= SIGNIFICANCE


UNTESTABLE = Evidence(np.nan, np.nan)


def rotation_test(
    values: np.ndarray, design: np.ndarray, others: dict[str, np.ndarray], rng: np.random.Generator
) -> Evidence:
    """Test the columns of `design`. Each array has one row to a specimen.

    Each of `others` is allowed for, unless that would leave nothing to test.
    """
    if len(values) < 3:
        return UNTESTABLE
    space = scipy.linalg.null_space(np.ones((1, len(values))))
    allowed_for = []
    for name, other in others.items():
        smaller = space @ _split(space.T @ other)[1]
        n_tested = _basis(smaller.T @ design).shape[1]
        if 0 < n_tested < smaller.shape[1]:
            if smaller.shape[1] < space.shape[1]:
                allowed_for.append(name)
            space = smaller
    tested = _basis(space.T @ design)
    freedom, n_tested = tested.shape
    if not 0 < n_tested < freedom:
        return UNTESTABLE

    residuals = space.T @ values
    products = residuals @ residuals.T
    total = np.trace(products)
    if total <= ROUNDING:
        return Evidence(pvalue=1.0, excess=0.0)
    explained = np.trace(tested.T @ products @ tested)
    eigenvalues = np.linalg.eigvalsh(products)
    n_as_large = 0
    for _ in range(N_ROTATIONS):
        directions, _ = np.linalg.qr(rng.normal(size=tested.shape))
        if eigenvalues @ (directions**2).sum(axis=1) >= explained:
            n_as_large += 1
    pvalue = (n_as_large + 1) / (N_ROTATIONS + 1)
    excess = float(explained / total - n_tested / freedom)
    return Evidence(pvalue, excess, tuple(allowed_for))


def _split(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return orthonormal bases of the span of the columns, and of all that is outside it."""
    if not columns.size:
        return np.empty((len(columns), 0)), np.eye(len(columns))
    vectors, sizes, _ = np.linalg.svd(columns)
    rank = int((sizes > ROUNDING).sum())
    return vectors[:, :rank], vectors[:, rank:]


def _basis(columns: np.ndarray) -> np.ndarray:
    return _split(columns)[0]
