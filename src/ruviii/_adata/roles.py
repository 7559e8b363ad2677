"""What a stored fit was told about `obs`, so that later steps need not be told again."""

from dataclasses import dataclass, field

import numpy as np
from anndata import AnnData

from .._core.design import Design
from .._core.labels import Labels, crossed
from .._messages import InputError, muted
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
    qc: str | None = None

    @property
    def columns(self) -> list[str]:
        return list(
            dict.fromkeys([*self.unwanted, *self.continuous, *self.biology, *self.replicates])
        )


def read_roles(adata: AnnData, fit: StoredFit | None) -> Roles:
    """Read the roles of a fit, or with None those of all pseudo-samples made so far."""
    params, made = {} if fit is None else fit.params, prps_keys(adata)
    keys = made if fit is None else [key for key in params.get("prps", []) if key in made]
    steps = [
        params,
        *(prps_params(adata, key) for key in keys),
        controls_params(adata, params.get("controls")),
    ]

    def named(*arguments: str) -> list[str]:
        names = (
            name for step in steps for argument in arguments for name in step.get(argument, [])
        )
        return [name for name in dict.fromkeys(names) if name in adata.obs.columns]

    qc = params.get("qc") if params.get("qc") in adata.obs.columns else None
    # Some of several columns would name other sets than the fit had.
    replicates = (
        named("replicates") if len(named("replicates")) == len(params.get("replicates", [])) else []
    )
    return Roles(
        replicates,
        keys,
        named("biology", "within"),
        named("unwanted"),
        named("continuous"),
        named("within"),
        qc,
    )


def surviving_design(adata: AnnData, replicates: Columns, prps: Columns) -> Design | None:
    """Return the design as far as a subset still holds it."""
    try:
        with muted():
            return read_design(adata, as_list(replicates), prps)
    except InputError:
        return None


def read_condition(adata: AnnData, roles: Roles) -> np.ndarray:
    """Return the groups that no set was allowed to cross."""
    return crossed(
        {name: Labels.of(read_column(adata, name)) for name in roles.within}, adata.n_obs
    ).codes
