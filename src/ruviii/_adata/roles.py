"""What a stored fit was told about `obs`, so that later steps need not be told again."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from anndata import AnnData

from .._core.labels import Labels, crossed
from .._core.ruv3.design import Design
from .._messages import InputError, muted
from .arguments.genes import read_flags
from .arguments.plain import Columns, as_list
from .arguments.values import read_column
from .designs import read_design
from .stored.chosen_controls import controls_params
from .stored.pseudo_samples import prps_keys, prps_params
from .stored.reading import StoredFit


@dataclass
class Roles:
    """Columns and keys that a fit used, and that the object still has."""

    replicates: list[str] = field(default_factory=list)
    prps: list[str] = field(default_factory=list)
    biology: list[str] = field(default_factory=list)
    unwanted: list[str] = field(default_factory=list)
    continuous: list[str] = field(default_factory=list)
    within: list[str] = field(default_factory=list)  # these are among the biology too
    quantities: list[str] = field(default_factory=list)  # biology that is no grouping
    qc: str | None = None
    blank: str | None = None
    lost: list[str] = field(default_factory=list)  # unwanted columns that it no longer has

    @property
    def columns(self) -> list[str]:
        names = [
            *self.unwanted,
            *self.continuous,
            *self.biology,
            *self.quantities,
            *self.replicates,
        ]
        return list(dict.fromkeys(names))


def _name_now(adata: AnnData, name: str | None) -> str | None:
    """Return a column's name in `obs`. HDF5 takes a slash for a folder, so files may have a "_"."""
    spellings = [name, name.replace("/", "_")] if isinstance(name, str) else [name]
    return next((spelling for spelling in spellings if spelling in adata.obs.columns), None)


def _names_given(steps: list[dict[str, Any]], *arguments: str) -> list[str]:
    names = [name for params in steps for each in arguments for name in params.get(each, [])]
    return list(dict.fromkeys(names))


def _columns_given(adata: AnnData, steps: list[dict[str, Any]], *arguments: str) -> list[str]:
    """List the columns that any step was given in these arguments, and that `obs` still has."""
    names = [_name_now(adata, name) for name in _names_given(steps, *arguments)]
    return [name for name in dict.fromkeys(names) if name is not None]


def read_roles(adata: AnnData, fit: StoredFit | None) -> Roles:
    """Read the roles of a fit, or with None those of all pseudo-samples made so far."""
    stored_keys = prps_keys(adata)
    if fit is None:
        fit_params = {}
        keys = stored_keys
    else:
        fit_params = fit.params
        keys = [key for key in fit_params.get("prps", []) if key in stored_keys]

    steps = [fit_params]
    steps.extend(prps_params(adata, key) for key in keys)
    steps.append(controls_params(adata, fit_params.get("controls")))

    replicates = _columns_given(adata, steps, "replicates")
    if len(replicates) != len(fit_params.get("replicates", [])):
        replicates = []  # some of several columns would name other sets than the fit had
    unwanted = _names_given(steps, "unwanted", "continuous")
    return Roles(
        replicates=replicates,
        prps=keys,
        biology=_columns_given(adata, steps, "biology", "within"),
        unwanted=_columns_given(adata, steps, "unwanted"),
        continuous=_columns_given(adata, steps, "continuous"),
        within=_columns_given(adata, steps, "within"),
        quantities=_columns_given(adata, steps, "biological_quantities"),
        qc=_name_now(adata, fit_params.get("qc")),
        blank=_name_now(adata, fit_params.get("blank")),
        lost=[name for name in unwanted if _name_now(adata, name) is None],
    )


def has_listed_controls(adata: AnnData, fit: StoredFit) -> bool:
    """Tell whether the user named some genes as controls, where we didn't choose them."""
    if not 0 < fit.controls.mean() < 1:
        return False
    if fit.is_mass_spec:
        return bool(fit.params.get("has_standards"))
    chosen = controls_params(adata, fit.params.get("controls"))
    return bool(chosen.get("listed")) if chosen else fit.params.get("controls") != "all"


def anchors_column(adata: AnnData, fit: StoredFit) -> str | None:
    """Return the name of a pooled fit's anchors. Release 0.2.0 noted it only with the PRPS."""
    keys = [key for key in fit.params.get("prps", []) if key in prps_keys(adata)]
    if "anchors" in fit.params or not keys:
        return fit.params.get("anchors")
    return prps_params(adata, keys[0]).get("anchors")


def surviving_design(adata: AnnData, replicates: Columns, prps: Columns) -> Design | None:
    """Return the design as far as a subset still holds it."""
    try:
        with muted():
            return read_design(adata, as_list(replicates), prps)
    except InputError:
        return None


def read_qcs(adata: AnnData, roles: Roles) -> np.ndarray:
    """Flag the runs that the fit took as QCs."""
    if roles.qc is None:
        return np.zeros(adata.n_obs, bool)
    return read_flags(adata, roles.qc, "qc", may_be_empty=True)


def crossed_codes(adata: AnnData, names: list[str]) -> np.ndarray:
    """Return a code for each combination of some columns, or -1 where there is none."""
    columns = {name: Labels.of(read_column(adata, name)) for name in names}
    return crossed(columns, adata.n_obs).codes if columns else np.full(adata.n_obs, -1)


def read_condition(adata: AnnData, roles: Roles) -> np.ndarray:
    """Return the groups that no set was allowed to cross."""
    columns = {name: Labels.of(read_column(adata, name)) for name in roles.within}
    return crossed(columns, adata.n_obs).codes
