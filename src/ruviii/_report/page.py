import base64
import io
import os
import platform
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from anndata import AnnData

from .. import pl, tl
from .._messages import Argument, Cure, Fact, InputError, muted
from .verdict import judge

LIBRARIES = ("ruviii", "anndata", "numpy", "pandas", "scipy", "scikit-learn")
MOST_OBS = 2000  # as in `tl.assess`


def report(
    adata: AnnData,
    path: str | os.PathLike[str],
    *,
    biology: str | Sequence[str] | None = None,
    unwanted: str | Sequence[str] | None = None,
    key: str = "ruviii",
) -> None:
    """Write one self-contained HTML page that says whether the correction worked, and shows the evidence.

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
    path = Path(path).expanduser()
    if (
        path.is_dir()
        or not path.parent.is_dir()
        or (path.exists() and path.suffix.lower() not in {".html", ".htm"})
    ):
        raise InputError(
            Fact(Argument("path"), f" is {str(path)!r}."),
            Cure("Give an .html file, in a folder that exists."),
        )
    with muted():  # the page states the warnings
        table = tl.assess(adata, biology=biology, unwanted=unwanted, key=key)
        entry, shares = adata.uns[key], table[table["measure"] == "variance in genes"]
        params = {name: np.asarray(value).tolist() for name, value in entry["params"].items()}
        grouping = set(table.loc[table["measure"] == "silhouette", "variable"])
        names = {
            kind: [n for n in shares.loc[shares["kind"] == kind, "variable"] if n in grouping]
            for kind in ("unwanted", "biology")
        }
        figures = [_drawn(*figure) for figure in _figures(adata, key, params, **names)]
    levels = {
        name: pd.Series(np.asarray(adata.obs[name])).nunique() if name in grouping else 2
        for name in shares["variable"]
    }
    chance = {
        name: (count - 1) / max(min(adata.n_obs, MOST_OBS) - 1, 1) for name, count in levels.items()
    }
    changed = int(entry["k"]) > 0 or params.get("layer") != params.get(
        "before", params.get("layer")
    )
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = templates.get_template("report.html").render(
        verdict=judge(table, chance, changed, np.asarray(entry.get("warnings", [])).tolist()),
        shape=adata.shape,
        k=int(entry["k"]),
        summary=entry.get("choice", {}).get("summary", ""),
        measures=list(table[table["kind"] != "check"].itertuples()),
        checks=list(table[table["kind"] == "check"].itertuples()),
        figures=figures,
        params={
            name: ", ".join(map(str, value)) if isinstance(value, list) else value
            for name, value in params.items()
        },
        versions={
            "Python": platform.python_version(),
            **{name: version(name) for name in LIBRARIES},
        },
    )
    partial_page = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        partial_page.write_text(page, "utf-8")
        partial_page.replace(path)
    finally:
        partial_page.unlink(missing_ok=True)


def _figures(
    adata: AnnData, key: str, params: dict[str, Any], unwanted: list[str], biology: list[str]
) -> Iterator[tuple[str, str, Callable[..., Any]]]:
    colours, first = [*unwanted[:2], *biology[:2]], next(iter(unwanted), None)
    yield (
        "Principal components",
        "After the correction, batches should overlap, and biological groups should stay apart.",
        partial(pl.pca, adata, color=colours or None, max_obs=5000, key=key),
    )
    yield (
        "Relative log expression",
        "Each bar is one observation, and should be centred on zero. For sparse single cells this says little.",
        partial(pl.rle, adata, color=next(iter(colours), None), key=key),
    )
    if first is not None:
        yield (
            "Design",
            "Arcs join the batches that replicates or pseudo-samples link. A batch in red is linked to no other.",
            partial(pl.design, adata, first, biology=biology, key=key),
        )
    yield (
        "Choice of k",
        "k is the number of unwanted factors that were removed.",
        partial(pl.k_profile, adata, key=key),
    )
    if order := params.get("order") or adata.uns.get(params.get("layer"), {}).get("params", {}).get(
        "order"
    ):
        yield (
            "Drift",
            "The features that drift most, along the run order.",
            partial(pl.drift, adata, order, key=key),
        )


def _drawn(title: str, caption: str, plot: Callable[..., Any]) -> dict[str, str]:
    with plt.ioff():
        try:
            figure = np.ravel(plot(show=False))[0].figure
        except InputError as error:
            return {"title": title, "caption": f"This cannot be drawn: {error}", "png": ""}
        picture = io.BytesIO()
        try:
            figure.savefig(picture, format="png", dpi=120, metadata={"Software": None})
        finally:
            plt.close(figure)
    return {
        "title": title,
        "caption": caption,
        "png": base64.b64encode(picture.getvalue()).decode(),
    }
