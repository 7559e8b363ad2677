"""A fit and its assessment, as the parts of the page read them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import tl
from ..tl._blanks import without_blanks

# The observations that are measured. It is the default of `tl.assess`, so that the two agree.
MOST_OBS = 2000


@dataclass(frozen=True)
class Study:
    whole: AnnData
    adata: AnnData  # without the blanks
    key: str
    params: dict[str, Any]
    assessment: pd.DataFrame  # the table of `tl.assess`

    @classmethod
    def of(cls, adata: AnnData, key: str, biology: Any, unwanted: Any) -> "Study":
        table = tl.assess(adata, biology=biology, unwanted=unwanted, max_obs=MOST_OBS, key=key)
        stored = adata.uns[key]["params"]
        params = {name: np.asarray(value).tolist() for name, value in stored.items()}
        return cls(adata, without_blanks(adata, key), key, params, table)

    @property
    def entry(self) -> Any:
        return self.adata.uns[self.key]

    @property
    def k(self) -> int:
        return int(self.entry["k"])

    @property
    def is_pooled(self) -> bool:
        return "states" in self.entry

    @property
    def is_mass_spec(self) -> bool:
        return "before" in self.params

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
