"""Warn where values are not on the log scale, or not on that of a reference.

RUV-III's model is additive, which holds for logs and not for counts. And a fit carries over to new
data only if both were normalised and logged alike. Both are judged from a few whole rows. The
thresholds are rules of thumb, set wide so that warnings are rare.
"""

import numpy as np

from ..._blocks import Matrix, dense
from ..._messages import Argument, Cure, warn
from .. import groups
from . import classify
from .counts_in_logs import were_made_equal
from .value_sample import RowSummary, ValueSample

# The topic of the warnings that values lack their logarithm.
UNLOGGED = "unlogged values"

# The rows of the new data that are compared with a reference: few enough to read directly.
COMPARED_ROWS = 16
# Scaling makes about half of the values negative. A few negative ones may be logs of small values.
SCALED_NEGATIVE_SHARE = 0.2
# A reference with this share of zeros is compared by its totals: its genes' medians say little.
SPARSE_ZERO_SHARE = 0.2
# A slope or a median over fewer genes than this is too noisy for a warning.
FEWEST_GENES = 20
# A slope shows the base of the logarithm only if the genes' levels lie this close to a line.
LEAST_CORRELATION = 0.9
# Base 2 and base e differ by a factor of 1.44.
LEAST_STRETCH = 1.3
# Laboratories can differ by 3 log units in the typical gene.
LEAST_GAP = 3.5
# Totals over the shared genes compare with the reference's only if nearly all of them are shared.
LEAST_SHARED = 0.95
# The ratio by which totals may differ. It grows as they vary for other reasons: both sides were
# normalised to one total, only the reference was, or its own totals vary.
TOTAL_RATIO_BOTH_EQUAL = 1.5
TOTAL_RATIO_REFERENCE_EQUAL = 2.0
TOTAL_RATIO_VARYING = 3.0


def warn_of_counts(value_sample: ValueSample) -> None:
    scale = classify.scale_of(value_sample.whole_rows)
    if scale == classify.COUNTS:
        warn(
            "The values look like raw counts, not logs: a sample of them runs up to "
            f"{np.nanmax(value_sample.whole_rows):,.0f}, with none negative. "
            "RUV-III needs the log scale.",
            Cure(
                "Use `sc.pp.log1p` or `ruv.pp.recipe_bulk`, or name the log values in ",
                Argument("layer"),
                ".",
            ),
            topic=UNLOGGED,
        )
    elif scale == classify.NORMALISED:
        warn(
            "The values look like counts that were normalised but not logged. "
            "RUV-III needs the log scale.",
            Cure("Use `sc.pp.log1p`, or name the log values in ", Argument("layer"), "."),
            topic=UNLOGGED,
        )


def describe(value_sample: ValueSample, n_genes: int) -> dict[str, float]:
    """Return what `warn_of_another_scale` needs to know of a reference. It is stored with a fit."""
    summary = RowSummary.of(value_sample.whole_rows)
    return {
        "n_genes": float(n_genes),
        "level_sd": float(summary.level.std()),
        "zeros": float(summary.zeros.mean()),
        "negatives": float(summary.negatives.mean()),
        "total": float(np.median(summary.unlogged_total)),
        "equal_totals": float(were_made_equal(summary.unlogged_total)),
    }


def _difference_in_levels(
    levels: np.ndarray, reference_levels: np.ndarray, reference: dict[str, float]
) -> str | None:
    """Compare each gene's typical value. Another base stretches them, and another total shifts."""
    observed = ~np.isnan(levels)
    levels = levels[observed]
    reference_levels = reference_levels[observed]
    if len(levels) < FEWEST_GENES or np.ptp(reference_levels) == 0 or np.ptp(levels) == 0:
        return None
    slope, _ = np.polyfit(reference_levels, levels, 1)
    on_a_line = np.corrcoef(reference_levels, levels)[0, 1] > LEAST_CORRELATION
    if on_a_line and not 1 / LEAST_STRETCH < slope < LEAST_STRETCH:
        return (
            f"its genes spread {slope:.2f} times as widely as the reference's, "
            "as with another base of the logarithm"
        )
    gap = np.median(levels - reference_levels)
    # The reference's own observations lie up to three standard deviations from its mean.
    if abs(gap) > max(LEAST_GAP, 3 * reference.get("level_sd", 0)):
        return (
            f"its values are typically {gap:+.1f} from the reference's, "
            "as with another total or scaling"
        )
    return None


def _difference_in_totals(
    all_genes: RowSummary, shared_genes: RowSummary, n_shared: int, reference: dict[str, float]
) -> str | None:
    """Compare the rows' totals, with log1p undone."""
    if reference["equal_totals"] and were_made_equal(all_genes.unlogged_total):
        total = np.median(all_genes.unlogged_total)
        ratio = TOTAL_RATIO_BOTH_EQUAL
    elif n_shared >= LEAST_SHARED * reference["n_genes"]:
        total = np.median(shared_genes.unlogged_total)
        ratio = TOTAL_RATIO_REFERENCE_EQUAL if reference["equal_totals"] else TOTAL_RATIO_VARYING
    else:
        return None
    if total * ratio < reference["total"] or total > ratio * reference["total"]:
        return (
            f"undoing log1p gives totals of about {total:,.0f}, "
            f"against the reference's {reference['total']:,.0f}"
        )
    return None


def _difference(
    matrix: Matrix, shared: np.ndarray, mean: np.ndarray, reference: dict[str, float]
) -> str | None:
    """Say how the matrix's scale differs from the reference's, or return None."""
    rows = groups.evenly_spaced(matrix.shape[0], COMPARED_ROWS)
    block = dense(matrix.rows(rows))
    shared_genes = RowSummary.of(block[:, shared])
    negative_share = shared_genes.negatives.mean()
    if negative_share > SCALED_NEGATIVE_SHARE and reference.get("negatives") == 0:
        return (
            f"{negative_share:.0%} of its values are negative, and none of the reference's, "
            "as after scaling"
        )
    if reference.get("zeros", 0) < SPARSE_ZERO_SHARE:
        levels = groups.observed_medians(block[:, shared])
        return _difference_in_levels(levels, mean[shared], reference)
    return _difference_in_totals(RowSummary.of(block), shared_genes, int(shared.sum()), reference)


def warn_of_another_scale(
    matrix: Matrix, shared: np.ndarray, mean: np.ndarray, known: dict[str, float], where: str
) -> None:
    """Warn if a matrix, which the message calls `where`, is not on a reference's scale.

    `shared` flags its genes that the reference has, and `mean` holds the reference's mean of each.
    `known` comes from `describe`, and is empty for a fit that was stored without it.
    """
    difference = _difference(matrix, shared, mean, known)
    if difference:
        cure = "Normalise and log both alike, or name the right values in "
        warn(
            f"{where} seems to be normalised in another way than the reference: {difference}.",
            Cure(cure, Argument("layer"), "."),
        )
