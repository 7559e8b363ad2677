"""Tell the user of the observations that a pooled fit or a mapping left unmatched."""

import numpy as np
from anndata import AnnData

from ..._core import groups
from ..._core.labels import Labels, crossed_with_gaps
from ..._messages import Cure, examples, logger, warn
from ..arguments.values import read_column

# A few clusters fail by chance. This share of a batch is a group worth a look,
LARGE_SHARE = 0.1
# if it has enough observations for a cluster.
LARGE_SIZE = 20
# Above this share of all new observations, labels taken from the reference would mislead widely.
ALARMING_SHARE = 0.2


def _describe(adata: AnnData, matched: np.ndarray, batches: list[str]) -> str | None:
    """Say how many are unmatched and where, if they are a large part of some batch."""
    if matched.all():
        return None
    columns = {name: Labels.of(read_column(adata, name)) for name in batches}
    batch = crossed_with_gaps(columns, adata.n_obs)
    known = batch.codes >= 0
    counts = np.bincount(batch.codes[known], ~matched[known])
    shares = counts / groups.sizes(batch.codes)
    is_large = (shares >= LARGE_SHARE) & (counts >= LARGE_SIZE)
    if not is_large.any():
        return None
    text = f"{np.count_nonzero(~matched):,} cells ({1 - matched.mean():.0%})"
    if len(shares) == 1:
        return text
    worst_first = [code for code in np.argsort(-shares) if is_large[code]]
    names = examples(batch.names[code] for code in worst_first)
    return f"{text}, up to {shares[worst_first[0]]:.0%} of a batch ({names}),"


def report_fit(adata: AnnData, key: str, matched: np.ndarray, batches: list[str]) -> None:
    cells = _describe(adata, matched, batches)
    if cells is not None:
        logger.warning(
            "%s have no match in another batch, and stay apart. `obs[%r]` is False for them. "
            "They may be a type that one batch has alone. If not, label a few of them and of their "
            "counterparts, and give that column in `ruv.pp.recipe_single_cell(cell_type=…)`.",
            cells,
            f"{key}_matched",
        )


def report_mapping(adata: AnnData, key: str, matched: np.ndarray, batches: list[str]) -> None:
    cells = _describe(adata, matched, batches)
    if cells is None:
        return
    fact = (
        f"{cells} resemble no state of the reference, and get only their batch's overall shift. "
        f"`obs['{key}_matched']` is False for them."
    )
    cures = [
        Cure("Don't transfer labels to them."),
        Cure("If they are a known type, label a few and fit both together."),
    ]
    if 1 - matched.mean() > ALARMING_SHARE:
        warn(fact, *cures)
    else:
        logger.warning("%s %s", fact, " ".join(cure.text() for cure in cures))
