"""Tell whether values are on the log scale, and on that of a reference."""

import numpy as np

from .._blocks import Matrix, dense
from .._messages import Argument, Cure, warn
from . import groups
from .probes import Probes, RowSummary, summarise

# Laboratories can differ by 3 log units in the typical gene. Base 2 and base e differ by a factor of 1.44.
LEAST_GAP, LEAST_STRETCH, FEWEST_GENES = 3.5, 1.3, 20
# The topic of the warnings that values lack their logarithm.
UNLOGGED = "unlogged values"


def looks_like_counts(values: np.ndarray) -> bool:
    """Tell from a sample of values whether they lack a logarithm."""
    values = values[~np.isnan(values)]
    positive = values[values > 0]
    if not len(positive) or values.min() < 0:
        return False
    if (positive == np.round(positive)).all():
        return bool(positive.max() > 30 or len(positive) < 0.9 * len(values))
    return bool(positive.max() > max(100, 5 * np.median(positive)))


def warn_of_counts(probes: Probes) -> None:
    if looks_like_counts(probes.values):
        warn(
            "The values look like raw counts, not logs: a sample of them runs up to "
            f"{np.nanmax(probes.values):,.0f}, with none negative. RUV-III needs the log "
            "scale.",
            Cure(
                "Use `sc.pp.log1p` or `ruv.pp.recipe_bulk`, or name the log values in ",
                Argument("layer"),
                ".",
            ),
            topic=UNLOGGED,
        )
    elif _look_normalised_only(probes):
        warn(
            "The values look like counts that were normalised but not logged. RUV-III "
            "needs the log scale.",
            Cure("Use `sc.pp.log1p`, or name the log values in ", Argument("layer"), "."),
            topic=UNLOGGED,
        )


def _are_equal(totals: np.ndarray) -> bool:
    totals = totals[totals > 0]
    return len(totals) > 2 and bool(np.ptp(totals) < 1e-3 * totals.mean())


def _look_normalised_only(probes: Probes) -> bool:
    rows, values = probes.summary, np.nan_to_num(probes.values)
    if rows.negatives.any() or (values == values.round()).all():
        return False
    return bool(
        rows.multiples.mean() > 0.5
        or (_are_equal(rows.total) and rows.zeros.any() and values.max() > 25)
    )


def describe(probes: Probes, n_genes: int) -> dict[str, float]:
    """Return what `warn_of_another_scale` needs to know of a reference."""
    rows = probes.summary
    return {
        "n_genes": float(n_genes),
        "level_sd": float(rows.level.std()),
        "zeros": float(rows.zeros.mean()),
        "negatives": float(rows.negatives.mean()),
        "total": float(np.median(rows.unlogged_total)),
        "equal_totals": float(_are_equal(rows.unlogged_total)),
    }


def _dense_difference(typical: np.ndarray, mean: np.ndarray, known: dict[str, float]) -> str | None:
    typical, mean = typical[~np.isnan(typical)], mean[~np.isnan(typical)]
    if len(mean) < FEWEST_GENES or not (np.ptp(mean) and np.ptp(typical)):
        return None
    slope, gap = np.polyfit(mean, typical, 1)[0], np.median(typical - mean)
    if np.corrcoef(mean, typical)[0, 1] > 0.9 and not 1 / LEAST_STRETCH < slope < LEAST_STRETCH:
        return f"its genes spread {slope:.2f} times as widely as the reference's, as with another base of the logarithm"
    if abs(gap) > max(LEAST_GAP, 3 * known.get("level_sd", 0)):
        return f"its values are typically {gap:+.1f} from the reference's, as with another total or scaling"
    return None


def _difference(
    matrix: Matrix, shared: np.ndarray, mean: np.ndarray, known: dict[str, float]
) -> str | None:
    block = matrix.rows(np.unique(np.linspace(0, matrix.shape[0] - 1, 16).astype(int)))
    whole, rows = (
        RowSummary.of(summarise(part)) for part in (block, block[:, np.flatnonzero(shared)])
    )
    if rows.negatives.mean() > 0.2 and known.get("negatives", 1) == 0:
        return f"{rows.negatives.mean():.0%} of its values are negative, and none of the reference's, as after scaling"
    if known.get("zeros", 0) < 0.2:
        return _dense_difference(
            groups.observed_medians(dense(block)[:, shared]), mean[shared], known
        )
    if known["equal_totals"] and _are_equal(whole.unlogged_total):
        total, most = np.median(whole.unlogged_total), 1.5
    elif shared.sum() >= 0.95 * known["n_genes"]:
        total, most = np.median(rows.unlogged_total), 2.0 if known["equal_totals"] else 3.0
    else:
        return None
    if total * most < known["total"] or total > most * known["total"]:
        return f"undoing log1p gives totals of about {total:,.0f}, against the reference's {known['total']:,.0f}"
    return None


def warn_of_another_scale(
    matrix: Matrix, shared: np.ndarray, mean: np.ndarray, known: dict[str, float], where: str
) -> None:
    if found := _difference(matrix, shared, mean, known):
        warn(
            f"{where} seems to be normalised in another way than the reference: {found}.",
            Cure(
                "Normalise and log both alike, or name the right values in ", Argument("layer"), "."
            ),
        )
