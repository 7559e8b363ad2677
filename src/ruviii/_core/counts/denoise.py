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
# A profile stays within so many standard deviations of its own counts, so what is off stays off.
LARGEST_MOVE = 2.0
# Where so many counts would be usual, having none is no chance.
EXPECTED_IF_OFF = 3.0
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

    reach = LARGEST_MOVE * np.sqrt(sums + 1)
    smooth = np.clip(smooth, np.maximum(sums - reach, 0), sums + reach)
    smooth[(sums == 0) & (expected > EXPECTED_IF_OFF)] = 0
    smooth[expected < LEAST] = 0  # the kind has no exposure to the gene
    return smooth / exposure
