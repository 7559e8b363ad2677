"""Take the sampling noise out of the kinds' profiles, before molecules are drawn from them.

A kind that has a few more counts of a gene by chance would get more added too. The same chance
would then count twice, and a test between cell types would find markers that are none. So the
differences between kinds are turned onto their principal axes, where those of whole types stand
out. There each gene keeps only the differences that exceed its noise, by the non-negative garrote.

Sums, exposures and profiles are kinds × genes.
"""

import numpy as np

# A difference is dropped below this squared z, and is kept more fully the larger it is.
NOISE_LIMIT = 4.0
# Keeps the quotients finite for a gene without counts.
LEAST = 1e-12


def denoised(sums: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Return the profiles: each kind's counts for a unit of exposure."""
    expected = exposure * (sums.sum(0) / exposure.sum(0))
    noise = np.sqrt(expected + LEAST)
    z = (sums - expected) / noise
    axes = np.linalg.eigh(z @ z.T)[1]
    on_axes = axes.T @ z
    on_axes *= np.maximum(1 - NOISE_LIMIT / (on_axes**2 + LEAST), 0)
    smooth = expected + noise * (axes @ on_axes)
    smooth[sums == 0] = 0  # what is off stays off
    return np.maximum(smooth, 0) / exposure
