"""References in the command: writing one, and mapping onto one."""

from argparse import Namespace
from pathlib import Path

import anndata as ad

from .. import get, pp, tl
from .._messages import Argument, Cure, Fact, InputError
from .._tables.writing import write_tsv
from . import inputs, results, stores

# The command whose handling of files suits the data of each recipe.
COMMAND_OF_RECIPE = {"bulk": "bulk", "mass_spec": "mass-spec"}
# The confidence from which the manual says to trust a label.
CONFIDENT = 0.9


def read(path: Path) -> ad.AnnData:
    if not path.exists():
        raise InputError(f"{path}: there is no such file.")
    with stores.blaming(path):
        reference = ad.read_zarr(path) if path.is_dir() else ad.read_h5ad(path)
    if "ruviii" not in reference.uns:
        raise InputError(
            f"{path}: it holds no fit.",
            Cure("Give the reference.h5ad that --write-reference makes, or an adjusted.h5ad."),
        )
    return reference


def command_for(reference: ad.AnnData) -> str:
    entry = reference.uns["ruviii"]
    if "states" in entry:
        return "cells"
    return COMMAND_OF_RECIPE.get(entry.get("input", {}).get("recipe"), "adjust")


def check_labels(arguments: Namespace, adata: ad.AnnData, reference: ad.AnnData | None) -> None:
    """Refuse labels that cannot be used, before the time for the fit is spent."""
    names = vars(arguments).get("labels") or []
    if names and reference is None and not arguments.write_reference:
        raise InputError(
            Fact(Argument("labels"), " is for a reference."),
            Cure("Give ", Argument("write_reference"), " too."),
        )
    holder = adata if reference is None else reference
    unknown = [name for name in names if name not in holder.obs.columns]
    if unknown:
        raise inputs.no_such_columns(holder, unknown, "labels")


def write(arguments: Namespace, adata: ad.AnnData, folder: Path) -> None:
    labels = vars(arguments).get("labels") or vars(arguments).get("cell_type")
    reference = get.reference(adata, labels=labels)
    with results.writing_hdf5("reference.h5ad"):
        reference.write_h5ad(folder / "reference.h5ad")


def map_onto(
    arguments: Namespace, adata: ad.AnnData, reference: ad.AnnData, layer: str | None, folder: Path
) -> None:
    write_layer = arguments.command != "cells"
    pp.apply(adata, reference, batch=arguments.batch, layer=layer, write_layer=write_layer)
    holds_only_labels = "reference" in reference.uns["ruviii"]
    labels = arguments.labels or (list(reference.obs.columns) if holds_only_labels else [])
    columns = []
    for label in labels:
        tl.transfer_labels(adata, reference, label)
        columns += [f"{label}_predicted", f"{label}_confidence"]
        share = (adata.obs[columns[-1]] >= CONFIDENT).mean()
        print(
            f"{share:.0%} of the cells have a {label!r} with a confidence of {CONFIDENT} or more."
        )
    if columns:
        write_tsv(adata.obs[columns], folder / "labels.tsv", "cell")
