"""Two plots that only the report draws: each run's loading, and the precision of the QCs."""

from typing import Any

import numpy as np
import pandas as pd

from .. import get
from .._core.metrics.measures import relative_sds
from ..pl._figure import AFTER, AS_TYPED, BEFORE, CONCERN, EmptyFigure, legend, panels
from .study import AssessedFit

# Features that vary more than this, in percent, are of no use, and would squeeze the others.
MOST_RSD = 100


def has_qcs(study: AssessedFit) -> bool:
    return bool(study.setting.is_qc.sum() > 1)


def _in_run_order(study: AssessedFit) -> pd.DataFrame:
    """Return each run's batch, loading and kind, batch by batch and in the order of injection."""
    runs = pd.DataFrame({"loading": study.column(f"{study.key}_loading")})
    runs["qc"] = study.setting.is_qc
    batches = [name for name in study.params.get("unwanted", []) if study.has_column(name)]
    runs["batch"] = 0
    if batches:
        labels = [study.column(name).map(str) for name in batches]
        runs["batch"] = runs.groupby(labels, sort=False).ngroup()
    runs["order"] = np.arange(len(runs))
    if study.has_column(study.run_order()):
        order = study.column(str(study.run_order()))
        numbers = pd.to_numeric(order, errors="coerce")
        runs["order"] = (numbers if numbers.notna().any() else order).rank()
    runs["start"] = runs.groupby("batch")["order"].transform("min")
    return runs.sort_values(["start", "batch", "order"], ignore_index=True)


def loading(study: AssessedFit, figure: EmptyFigure) -> None:
    runs = _in_run_order(study)
    (ax,) = panels(figure, 1, 1, (5, 3.4))
    dots: dict[str, Any] = {"s": np.clip(4000 / len(runs), 4, 20), "linewidths": 0}
    samples = runs[~runs["qc"]]
    ax.scatter(samples.index + 1, samples["loading"], color=BEFORE, label="Sample", **dots)
    qcs = runs[runs["qc"]]
    if len(qcs):
        ax.scatter(qcs.index + 1, qcs["loading"], color=CONCERN, marker="D", label="QC", **dots)
        legend(ax, *ax.get_legend_handles_labels())
    for edge in np.flatnonzero(np.diff(runs["batch"])) + 1.5:
        ax.axvline(edge, color="black", linewidth=0.5, linestyle=":")
    order = study.run_order()
    ax.set_xlabel(f"Runs, by {order}" if study.has_column(order) else "Runs", **AS_TYPED)
    ax.set_ylabel("Loading (log2)")


def _percentages(logs: np.ndarray) -> np.ndarray:
    """Return the relative SD, in percent, of each feature that two runs have."""
    rsds = 100 * relative_sds(logs)
    return rsds[~np.isnan(rsds)]


def qc_precision(study: AssessedFit, figure: EmptyFigure) -> None:
    is_qc = study.setting.is_qc
    before = _percentages(np.asarray(study.adata.layers[study.params["before"]])[is_qc])
    after = _percentages(np.asarray(get.adjusted(study.adata, key=study.key))[is_qc])
    (ax,) = panels(figure, 1, 1, (5, 3.4))
    for label, rsds, colour in [("Before", before, BEFORE), ("After", after, AFTER)]:
        shares = 100 * np.arange(1, len(rsds) + 1) / max(len(rsds), 1)
        ax.step(np.sort(rsds), shares, where="post", color=colour, label=label)
    widest = max(before.max(initial=1), after.max(initial=1))
    ax.set(xlim=(0, min(widest, MOST_RSD)), ylim=(0, 101))
    ax.set(xlabel="RSD of the QCs (%)", ylabel="Features under that RSD (%)")
    ax.legend(frameon=False, loc="lower right")
