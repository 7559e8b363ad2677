"""The biology of a cohort as the terms of a model, read alike from it and from new samples.

A term is one level of a column of groups, a quantity, or the flag of the pooled QCs.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core import groups
from ..._core.labels import Labels
from ..._core.mapping.cohort import NewBatch
from ..._messages import Cure, examples, warn
from ..arguments.genes import read_flags
from ..arguments.values import read_column
from ..stored.cohorts import TERM_FIELDS

LEVEL, QUANTITY, QC = "level", "quantity", "qc"
# The mean of a smaller group would give away its samples' values.
SMALLEST_GROUP = 3


def _values(adata: AnnData, column: str, kind: str, level: str) -> np.ndarray:
    """Return a term's value for each sample, or NaN if that is not known."""
    if column not in adata.obs.columns:
        return np.full(adata.n_obs, 0.0 if kind == QC else np.nan)
    if kind == QC:
        return read_flags(adata, column, "qc", may_be_empty=True).astype(float)
    if kind == QUANTITY:
        numbers = pd.to_numeric(read_column(adata, column), errors="coerce")
        return numbers.to_numpy(float, na_value=np.nan)
    labels = Labels.of(read_column(adata, column))
    return np.array([*(name == level for name in labels.names), np.nan], float)[labels.codes]


def terms_of(
    adata: AnnData, groupings: list[str], quantities: list[str], qc: str | None = None
) -> pd.DataFrame:
    found = [(name, QUANTITY, "") for name in quantities]
    for name in groupings:
        labels = Labels.of(read_column(adata, name))
        is_large = groups.sizes(labels.codes) >= SMALLEST_GROUP
        found += [(name, LEVEL, labels.names[code]) for code in np.flatnonzero(is_large)]
    if qc is not None and _values(adata, qc, QC, "").sum() >= SMALLEST_GROUP:
        found.append((qc, QC, ""))
    terms = pd.DataFrame([(*term, 0.0) for term in found], columns=TERM_FIELDS)
    # Samples of a small group have no say in a centre, or the terms together would single them out.
    design = Design.of(adata, terms)
    n_known = (
        ~design.is_unknown & (~design.is_qc[:, None] | (terms["kind"] == QC).to_numpy())
    ).sum(0)
    terms["centre"] = design.values.sum(0) / np.maximum(n_known, 1)
    return terms.astype({"column": object, "kind": object, "level": object})


@dataclass(frozen=True)
class Design:
    values: np.ndarray  # samples × terms, centred, and 0 where not known
    is_unknown: np.ndarray  # samples × terms
    is_novel: np.ndarray  # of each sample: it has a level that is no term
    novel_columns: list[str]
    is_qc: np.ndarray

    @classmethod
    def of(cls, adata: AnnData, terms: pd.DataFrame) -> "Design":
        values = np.empty((adata.n_obs, len(terms)))
        for place, term in enumerate(terms.itertuples()):
            values[:, place] = _values(adata, term.column, term.kind, term.level)
        kinds = terms["kind"].to_numpy()
        is_qc = values[:, kinds == QC].sum(1) > 0
        values[np.ix_(is_qc, kinds != QC)] = np.nan  # a pool has no biology of its own

        is_novel = np.zeros(adata.n_obs, bool)
        novel_columns = []
        for name in terms["column"][kinds == LEVEL].unique():
            of_column = (terms["column"] == name).to_numpy()
            has_no_term = values[:, of_column].sum(1) == 0
            values[np.ix_(has_no_term, of_column)] = np.nan
            is_novel |= has_no_term
            novel_columns += [name] if has_no_term.any() else []
        centred = np.nan_to_num(values - terms["centre"].to_numpy(float))
        return cls(centred, np.isnan(values) & ~is_qc[:, None], is_novel, novel_columns, is_qc)

    def batches(self, batch: np.ndarray) -> list[NewBatch]:
        """Return the batches of two samples or more. One alone has no shift to tell from itself."""
        found = []
        for rows in groups.members(groups.drop_small(batch, 2)):
            defining = rows[~self.is_novel[rows]]
            if len(defining) < 2:
                defining = rows
            unknown_terms = self.is_unknown[defining].any(0)
            found.append(NewBatch(rows, defining, self.is_qc[defining], unknown_terms))
        if found and self.is_novel.any():
            warn(
                f"{self.is_novel.sum():,} samples have a label in {examples(self.novel_columns)} "
                "that the reference lacks. The others measure their batch's shift. Where there are "
                "no others, what sets them apart is removed with the batch.",
                Cure("Spell the labels as the reference does, or fit both together."),
            )
        return found
