import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.stored import reading
from .._adata.stored.entries import holds, quote_places
from .._adata.stored.reading import StoredFit
from .._adata.stored.references import read_landmarks
from .._adata.stored.transaction import target, transaction
from .._core.mapping.labels import vote
from .._messages import Argument, Cure, Fact, InputError

# The entry of `uns` that lists the columns which are ours to replace.
RECORD = "ruviii_transferred"


def transfer_labels(
    adata: AnnData, reference: AnnData, label: str, *, key: str = "ruviii", copy: bool = False
) -> AnnData | None:
    """Give mapped cells the labels of a reference, each with a confidence.

    A label's probability is the mean of its share of the cell's 15 nearest neighbours in the
    reference, and of a logistic regression's, both in 20 PCs. The cell takes the likeliest. Its
    confidence is that probability, or 0 if the cell resembles no state of the reference.
    Trust those of 0.9 or more. See :doc:`/references`.

    Parameters
    ----------
    adata
        Cells that :func:`ruviii.pp.apply` has mapped onto this reference.
    reference
        The fitted cells, or their :func:`ruviii.get.reference`.
    label
        The reference's `obs` column. Cells that lack a label don't vote.
    key
        The name of the fit, in both objects.
    copy
        Return a copy, and leave `adata` alone.

    Returns
    -------
    AnnData or None
        Sets ``obs[f"{label}_predicted"]`` and ``obs[f"{label}_confidence"]``.

    Examples
    --------
    >>> cells = ruv.datasets.simulate(600, 300, n_replicates=1)
    >>> atlas, new = cells[:450].copy(), cells[450:].copy()
    >>> ruv.pp.recipe_single_cell(atlas, "batch")
    >>> ruv.pp.apply(new, atlas, batch="batch")
    >>> ruv.tl.transfer_labels(new, atlas, "group")
    >>> bool((new.obs["group_predicted"] == new.obs["group"].astype(str)).mean() > 0.95)
    True
    """
    adata = target(adata, copy)
    theirs = reading.read_fit(reference, key, "reference")
    if not isinstance(label, str):
        raise InputError(Fact(Argument("label"), f" must be one column's name, not {label!r}."))
    landmarks = read_landmarks(reference, theirs, label)
    fit = _read_mapping(adata, theirs)
    recorded = _check_columns(adata, label)

    points = np.asarray(adata.obsm[f"X_pca_{key}"])[:, : landmarks.points.shape[1]]
    codes, confidence = vote(points, landmarks.points, landmarks.labels.codes)
    matched = reading.read_matched(adata, fit)
    if matched is not None:
        confidence *= matched
    names = pd.Index(landmarks.labels.names, dtype=object)
    with transaction(adata):
        adata.obs[f"{label}_predicted"] = pd.Categorical.from_codes(codes, names)
        adata.obs[f"{label}_confidence"] = confidence
        adata.uns[RECORD] = np.array(sorted({*recorded, label}), object)
    return adata if copy else None


def _read_mapping(adata: AnnData, theirs: StoredFit) -> StoredFit:
    """Return the fit of `adata`, if its PCs are the reference's."""
    key = theirs.key
    if key in adata.uns and f"X_pca_{key}" in adata.obsm:
        fit = reading.read_fit(adata, key)
        variance = fit.entry.get("pca", {}).get("variance")
        if np.array_equal(variance, theirs.entry["pca"]["variance"]):
            return fit
    raise InputError(
        "These cells are not on the PCs of this reference.",
        Cure("Map them with `ruv.pp.apply` first, and don't run `ruv.tl.pca` on them afterwards."),
    )


def _check_columns(adata: AnnData, label: str) -> list[str]:
    """Refuse to replace the user's own columns. Return the labels that were transferred before."""
    recorded = np.asarray(adata.uns.get(RECORD, [])).tolist()
    places = [("obs", f"{label}_predicted"), ("obs", f"{label}_confidence")]
    taken = [place for place in places if holds(adata, *place)]
    if taken and label not in recorded:
        raise InputError(
            f"The labels would overwrite {quote_places(taken)}, which this step did not write.",
            Cure("Rename or delete that first."),
        )
    return recorded
