"""The stored form of a cohort: one array in `varm`, and in the entry what its columns mean."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.mapping.cohort import Cohort
from .entries import in_memory_entry

# The first columns. The readout follows, and then the effects.
VECTORS = ("mean", "variance", "qc_variance", "rates", "typical", "level_centres")
TERM_FIELDS = ["column", "kind", "level", "centre"]


@dataclass(frozen=True)
class StoredCohort:
    cohort: Cohort
    terms: pd.DataFrame  # a row for each of its effects
    took_logs: bool


def write_cohort(adata: AnnData, key: str, stored: StoredCohort) -> None:
    cohort = stored.cohort
    vectors = [getattr(cohort, name) for name in VECTORS]
    adata.varm[f"{key}_cohort"] = np.column_stack([*vectors, cohort.readout, cohort.effects])
    record = {"n_readout": cohort.readout.shape[1], "took_logs": stored.took_logs}
    if len(stored.terms):  # an empty column of text cannot be written
        record["terms"] = stored.terms  # type: ignore[assignment]
    adata.uns[key] = {**adata.uns[key], "cohort": record}


def read_cohort(adata: AnnData, key: str) -> StoredCohort | None:
    """Return what a recipe for samples stored. Releases up to 0.3 stored nothing."""
    record = in_memory_entry(adata.uns[key].get("cohort"))
    if record is None or f"{key}_cohort" not in adata.varm:
        return None
    columns = np.asarray(adata.varm[f"{key}_cohort"], float)
    edges = [len(VECTORS), len(VECTORS) + int(record["n_readout"])]
    vectors, readout, effects = np.split(columns, edges, axis=1)
    cohort = Cohort(**dict(zip(VECTORS, vectors.T, strict=True)), readout=readout, effects=effects)
    terms = record.get("terms", pd.DataFrame(columns=TERM_FIELDS))
    return StoredCohort(cohort, terms, bool(record["took_logs"]))
