"""Name the repeats that are unlike their twins, before a fit learns from them."""

import numpy as np
from anndata import AnnData

from ..._core.screening import repeats
from ..._core.screening.panel import Panel
from ..._messages import Cure, examples, warn

LEFT_OUT = "They are not used as replicates."
USED = "What sets them apart is taken as unwanted, and removed from all samples."


def find_discordant(
    adata: AnnData,
    logs: np.ndarray,
    rows: np.ndarray,
    sets: np.ndarray,
    batches: list[np.ndarray],
    outcome: str,
) -> np.ndarray:
    """Warn of them, and flag them among all observations. The arrays are those of `rows`."""
    panel = Panel.of(logs, are_logs=True)
    twins = repeats.find(panel.logs, sets, batches, np.ones(len(rows), bool))
    flags = np.zeros(adata.n_obs, bool)
    flags[rows] = twins.is_discordant
    if flags.any():
        warn(
            f"{examples(adata.obs_names[flags], 12)} are no more like their repeats than other "
            f"samples are, as after a swap of tubes. {outcome}",
            Cure("Mend their labels, or drop them. `ruv.tl.check_samples` says whom each is like."),
        )
    return flags
