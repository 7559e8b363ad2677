"""Store, with a recipe's fit, what it takes to adjust new samples alike."""

from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._blocks import dense
from ..._core.bulk.values import Values
from ..._core.mapping.cohort import Cohort
from ..arguments.values import read_matrix
from ..stored.cohorts import StoredCohort, write_cohort
from .terms import Design


def _learn(adata: AnnData, key: str, rows: np.ndarray, n_named: int, terms: pd.DataFrame) -> Cohort:
    logs = dense(read_matrix(adata, adata.uns[key]["params"].get("layer")).rows(rows))
    w = adata.obsm[f"{key}_W"][rows]
    adjusted = logs - w @ adata.varm[f"{key}_alpha"].T
    design = Design.of(adata, terms)
    centred = design.values[rows] - design.values[rows].mean(0)
    return Cohort.of(logs, adjusted, w[:, :n_named], centred, design.is_qc[rows])


def store_bulk(adata: AnnData, key: str, values: Values, n_named: int, terms: pd.DataFrame) -> None:
    cohort = _learn(adata, key, np.arange(adata.n_obs), n_named, terms)
    if values.scaling is not None:
        cohort = replace(cohort, rates=values.scaling.rates, typical=values.scaling.typical)
    if values.level_centres is not None:
        cohort = replace(cohort, level_centres=values.level_centres)
    write_cohort(adata, key, StoredCohort(cohort, terms, took_logs=values.scaling is not None))


def store_mass_spec(
    adata: AnnData,
    key: str,
    sound: np.ndarray,
    loading_features: np.ndarray,
    terms: pd.DataFrame,
    took_logs: bool,
) -> None:
    """`loading_features` is the mask of those that measure a run's loading, if that is removed."""
    cohort = _learn(adata, key, np.flatnonzero(sound), 0, terms)
    centres = np.where(loading_features & (cohort.variance > 0), cohort.mean, np.nan)
    write_cohort(adata, key, StoredCohort(replace(cohort, level_centres=centres), terms, took_logs))
