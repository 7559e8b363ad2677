"""The page: a verdict, the gene list, the evidence, and what the fit was given."""

import os
import platform
import uuid
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from anndata import AnnData

from .._messages import Argument, Cure, Fact, InputError, muted, speaking_as
from . import figures, measures
from .gene_list import FDR, summarise
from .study import AssessedFit
from .verdict import Verdict, judge

LIBRARIES = ("ruviii", "anndata", "numpy", "pandas", "scipy", "scikit-learn")


def report(
    adata: AnnData,
    path: str | os.PathLike[str],
    *,
    biology: str | Sequence[str] | None = None,
    unwanted: str | Sequence[str] | None = None,
    table: pd.DataFrame | None = None,
    key: str = "ruviii",
) -> None:
    """Write one self-contained HTML page on whether the correction worked, with the evidence.

    See :doc:`/report` for how to read it.

    Parameters
    ----------
    adata
        Data with a fit.
    path
        The file to write. An earlier page is replaced, and any other file is not.
    biology, unwanted
        As in :func:`ruviii.tl.assess`. Biology that the fit was not given makes the best check.
    table
        The whole result of :func:`ruviii.tl.compare`, on this data and fit. The page then shows the
        model, what "up" means, the numbers up and down, the volcano, the p-values and the top
        genes.
    key
        The name of the fit.

    Examples
    --------
    >>> adata = ruv.datasets.simulate()
    >>> ruv.tl.fit(adata, controls="control", replicates="sample")
    >>> ruv.report(adata, getfixture("tmp_path") / "report.html", biology="group", unwanted="batch")
    """
    with speaking_as(report):
        write_report(adata, path, biology=biology, unwanted=unwanted, table=table, key=key)


def write_report(
    adata: AnnData,
    path: str | os.PathLike[str],
    *,
    biology: str | Sequence[str] | None,
    unwanted: str | Sequence[str] | None,
    table: pd.DataFrame | None,
    key: str,
) -> tuple[Verdict, pd.DataFrame | None]:
    """Write the page. Return its verdict, and the check of the samples unless they are cells."""
    path = _read_path(path)
    gene_list = None if table is None else summarise(table, adata)
    with muted():  # the page states the warnings
        study = AssessedFit.of(adata, key, biology, unwanted)
        verdict = judge(study, gene_list)
        gene_figures = {}
        if gene_list is not None:
            gene_figures = figures.of_comparisons(gene_list.comparisons, gene_list.unit)
        page = _template().render(
            study=study,
            summary=study.entry.get("choice", {}).get("summary", ""),
            verdict=verdict,
            gene_list=gene_list,
            gene_figures=gene_figures,
            fdr=FDR,
            **_evidence(study),
            params={name: _as_text(value) for name, value in sorted(study.params.items())},
            versions=_versions(),
        )
    _write_whole(page, path)
    return verdict, study.samples


def _evidence(study: AssessedFit) -> dict[str, Any]:
    """Deal the measures and the figures among the sections: cells, runs, and those of any fit."""
    of_cells = measures.OF_CELLS
    of_runs = measures.OF_QCS
    of_any_fit = [name for name in measures.WORDS if name not in {*of_cells, *of_runs}]
    unmatched = measures.find_unmatched(study)
    cell_figures = []
    if unmatched is not None and unmatched.groups:
        cell_figures.append(figures.of_unmatched(study, unmatched.column))
    return {
        "cell_measures": measures.describe(study, of_cells),
        "unmatched": unmatched,
        "cell_figures": cell_figures,
        "run_figures": figures.of_runs(study),
        "run_measures": measures.describe(study, of_runs),
        "measures": measures.describe(study, of_any_fit),
        "checks": measures.passed_checks(study),
        "pca_figures": figures.of_components(study),
        "fit_figures": figures.of_the_fit(study),
    }


def _read_path(given: str | os.PathLike[str]) -> Path:
    path = Path(given).expanduser()
    is_another_file = path.exists() and path.suffix.lower() not in {".html", ".htm"}
    if path.is_dir() or not path.parent.is_dir() or is_another_file:
        raise InputError(
            Fact(Argument("path"), f" is {str(path)!r}."),
            Cure("Give an .html file, in a folder that exists."),
        )
    return path


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        trim_blocks=True,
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
