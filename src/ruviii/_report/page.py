"""The page: a verdict, the assessment, figures, and what the fit was given."""

import os
import platform
import uuid
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from anndata import AnnData

from .. import tl
from .._messages import Argument, Cure, Fact, InputError, muted
from ..tl._blanks import without_blanks
from .figures import draw_figures
from .verdict import judge

LIBRARIES = ("ruviii", "anndata", "numpy", "pandas", "scipy", "scikit-learn")
# The observations that are measured. It is the default of `tl.assess`, so that the two agree.
MOST_OBS = 2000


def report(
    adata: AnnData,
    path: str | os.PathLike[str],
    *,
    biology: str | Sequence[str] | None = None,
    unwanted: str | Sequence[str] | None = None,
    key: str = "ruviii",
) -> None:
    """Write one self-contained HTML page on whether the correction worked, with the evidence.

    Parameters
    ----------
    adata
        Data with a fit.
    path
        The file to write. An earlier page is replaced, and any other file is not.
    biology, unwanted
        As in :func:`ruviii.tl.assess`.
    key
        The name of the fit.

    Examples
    --------
    >>> adata = ruv.datasets.simulate()
    >>> ruv.tl.fit(adata, controls="control", replicates="sample")
    >>> ruv.report(adata, getfixture("tmp_path") / "report.html", biology="group", unwanted="batch")
    """
    path = _read_path(path)
    with muted():  # the page states the warnings
        table = tl.assess(adata, biology=biology, unwanted=unwanted, max_obs=MOST_OBS, key=key)
        entry = adata.uns[key]
        params = {name: np.asarray(value).tolist() for name, value in entry["params"].items()}
        figures = draw_figures(
            adata,
            key,
            params,
            unwanted=_groupings(table[table["kind"] == "unwanted"]),
            biology=_groupings(table[table["kind"] == "biology"]),
        )
    k = int(entry["k"])
    drift_was_removed = "before" in params and params["before"] != params.get("layer")
    verdict = judge(
        table,
        chance=_chance_shares(without_blanks(adata, key), table),
        changed=k > 0 or drift_was_removed,
        warnings=np.asarray(entry.get("warnings", [])).tolist(),
    )
    is_check = table["kind"] == "check"
    page = _template().render(
        verdict=verdict,
        shape=adata.shape,
        k=k,
        summary=entry.get("choice", {}).get("summary", ""),
        measures=list(table[~is_check].itertuples()),
        checks=list(table[is_check].itertuples()),
        figures=figures,
        params={name: _as_text(value) for name, value in params.items()},
        versions=_versions(),
    )
    _write_whole(page, path)


def _read_path(given: str | os.PathLike[str]) -> Path:
    path = Path(given).expanduser()
    is_another_file = path.exists() and path.suffix.lower() not in {".html", ".htm"}
    if path.is_dir() or not path.parent.is_dir() or is_another_file:
        raise InputError(
            Fact(Argument("path"), f" is {str(path)!r}."),
            Cure("Give an .html file, in a folder that exists."),
        )
    return path


def _groupings(table: pd.DataFrame) -> list[str]:
    """Return the variables that hold groups. Only they have a silhouette."""
    return list(table.loc[table["measure"] == "silhouette", "variable"])


def _chance_shares(adata: AnnData, table: pd.DataFrame) -> dict[str, float]:
    """Return the share of variance that each variable would explain if it had no effect."""
    n_measured = min(adata.n_obs, MOST_OBS)
    total_freedom = max(n_measured - 1, 1)
    groupings = _groupings(table)
    shares = {}
    for name in table.loc[table["measure"] == "variance in genes", "variable"]:
        if name in groupings:
            n_groups = pd.Series(np.asarray(adata.obs[name])).nunique()
            shares[name] = (n_groups - 1) / total_freedom
        else:  # a straight line
            shares[name] = 1 / total_freedom
    return shares


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template("report.html")


def _as_text(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(str, value))
    return str(value)


def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in LIBRARIES}
    return {"Python": platform.python_version(), **libraries}


def _write_whole(page: str, path: Path) -> None:
    """Write the page, so that a failure leaves an earlier one as it was."""
    unfinished = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        unfinished.write_text(page, "utf-8")
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
