"""A fit and its assessment, as the parts of the page read them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import tl
from ..tl._blanks import without_blanks
from ..tl._check_samples import check_fit
from ..tl._setting import Setting
from .words import in_words, quoted

# The observations that are measured. It is the default of `tl.assess`, so that the two agree.
MOST_OBS = 2000


@dataclass(frozen=True)
class AssessedFit:
    whole: AnnData
    adata: AnnData  # without the blanks
    key: str
    assessment: pd.DataFrame  # the table of `tl.assess`
    setting: Setting
    samples: pd.DataFrame | None = None  # the table of `tl.check_samples`, unless they are cells

    @classmethod
    def of(cls, adata: AnnData, key: str, biology: Any, unwanted: Any) -> "AssessedFit":
        table = tl.assess(adata, biology=biology, unwanted=unwanted, max_obs=MOST_OBS, key=key)
        runs = without_blanks(adata, key)
        study = cls(adata, runs, key, table, Setting.of(runs, key))
        study = replace(study, assessment=table[study._is_meaningful()])
        if study.setting.are_cells or study.is_pooled:
            return study
        biologies = [*study.groupings("biology"), *study.setting.roles.quantities]
        samples = check_fit(adata, key, biologies, study.groupings("unwanted"), None, None)
        return replace(study, samples=samples)

    @property
    def flagged(self) -> pd.Series:
        """The problem of each flagged sample."""
        if self.samples is None:
            return pd.Series(dtype=object)
        return self.samples.loc[self.samples["flagged"], "problem"]

    def _is_meaningful(self) -> pd.Series:
        """Mark the rows of the assessment that say something of this kind of study."""
        table = self.assessment
        is_meaningful = pd.Series(True, table.index)
        if not self.setting.are_cells:  # among bulk samples, the nearest are often just replicates
            is_meaningful &= table["kind"] != "integration"
        if self.is_mapping:
            constant = [name for name in self.groupings() if self.column(name).nunique() < 2]
            is_meaningful &= ~table["variable"].isin(constant)
        return is_meaningful

    @property
    def entry(self) -> Any:
        return self.adata.uns[self.key]

    @property
    def params(self) -> dict[str, Any]:
        return self.setting.fit.params

    @property
    def k(self) -> int:
        return int(self.entry["k"])

    @property
    def is_pooled(self) -> bool:
        return self.setting.fit.pooled

    @property
    def is_mass_spec(self) -> bool:
        return self.setting.fit.is_mass_spec

    @property
    def is_mapping(self) -> bool:
        """Tell whether `pp.apply` brought the fit from a reference that is not here."""
        # A join with the reference merges its parameters in, and only it was given controls.
        return "applied" in self.params and "controls" not in self.params

    @property
    def tried_ks(self) -> set[int]:
        """Return the values of k that the fit could weigh."""
        if self.is_mapping:  # k is the reference's
            return set()
        if "choice" not in self.entry:
            return set(np.asarray(self.entry["k_profile"]["k"]).tolist())
        errors = self.entry["choice"]["errors"]
        was_judged = np.isfinite(np.asarray(errors["error"], float))
        return set(np.asarray(errors["k"])[was_judged].tolist())

    @property
    def was_changed(self) -> bool:
        """Tell whether the correction changed any value."""
        if self.is_mass_spec and self.params["before"] != self.params.get("layer"):
            return True
        return self.k > 0

    def rows(self, measure: str, kind: str | None = None) -> list[Any]:
        """Return the assessment's rows of one measure, as named tuples."""
        found = self.assessment[self.assessment["measure"] == measure]
        return [row for row in found.itertuples() if kind in {None, row.kind}]

    def groupings(self, kind: str | None = None) -> list[str]:
        """Return the variables that hold groups. Only they have a silhouette."""
        return [row.variable for row in self.rows("silhouette", kind)]

    def mixed_among(self, batch: str) -> str:
        """Say among which cells the mixing of a batch column is measured."""
        within = [name for name in self.setting.roles.within if name != batch]
        alike = dict.fromkeys([*self.groupings("biology"), *within])
        return f"cells of the same {self.quoted(*alike)}" if alike else "all cells"

    def quoted(self, *columns: str) -> str:
        return quoted(in_words(column, self.key) for column in columns)

    def has_column(self, name: str | None) -> bool:
        return name in self.adata.obs.columns

    def column(self, name: str) -> pd.Series:
        """Return an `obs` column, in memory even if the data is lazy."""
        return pd.Series(np.asarray(self.adata.obs[name]))

    def run_order(self) -> str | None:
        """Return the recipe's `order`, or that of the `pp.drift` whose layer the fit read."""
        if self.params.get("order"):
            return self.params["order"]
        entry_of_layer = self.adata.uns.get(self.params.get("layer"), {})
        return entry_of_layer.get("params", {}).get("order")
