"""The report in the command: which biology it judges, and its verdict on the terminal."""

from argparse import Namespace
from pathlib import Path

import anndata as ad
import pandas as pd

from .._messages import Argument, Cure, Fact, InputError, examples, message_of
from .._report import write_report
from .._tables.writing import write_tsv
from ..tl._setting import Setting, require_groups
from . import inputs


def check_unseen_biology(arguments: Namespace, adata: ad.AnnData) -> None:
    """Refuse a column that the report cannot judge, before the time for the fit is spent."""
    names = arguments.check or []
    unknown = [name for name in names if name not in adata.obs.columns]
    if unknown:
        raise inputs.no_such_columns(adata, unknown, "check")
    unwanted = vars(arguments).get("unwanted") or vars(arguments).get("batch") or []
    both = [name for name in names if name in unwanted]
    if both:
        fact = Fact(Argument("check"), f" names {examples(both)}, which is to be removed.")
        raise InputError(fact, Cure("Give biology that the fit is not told of."))
    try:
        require_groups(adata, names, "check")
    except InputError as error:  # its cures are for the columns of a fit
        raise InputError(message_of(error).fact, Cure("Give a column of groups.")) from None


def report(adata: ad.AnnData, path: Path, table: pd.DataFrame | None, arguments: Namespace) -> None:
    biology = _biology_to_judge(arguments, adata)
    verdict, samples = write_report(
        adata, path, biology=biology, unwanted=None, table=table, key="ruviii"
    )
    if samples is not None:
        write_tsv(samples, path.with_name("samples.tsv"), "sample")
        for name, problem in samples.loc[samples["flagged"], "problem"].items():
            print(f"Sample {name!r}: {problem}")
        if samples["flagged"].any():
            print("They are in the result. To leave any out, name them in --exclude.")
    print(f"Verdict: {verdict.text()}")


def _biology_to_judge(arguments: Namespace, adata: ad.AnnData) -> list[str]:
    """Return the fit's biology, and that which only the report is told of."""
    roles = Setting.of(adata, "ruviii").roles
    names = [*roles.biology, *(arguments.check or [])]
    groups_are_cell_types = arguments.command == "cells" and arguments.groupby is not None
    if groups_are_cell_types and arguments.groupby not in roles.unwanted:
        names.append(arguments.groupby)
    return list(dict.fromkeys(names))
