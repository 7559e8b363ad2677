"""The `replicates` and `prps` arguments as a design."""

import numpy as np
from anndata import AnnData

from .._core import groups
from .._core.labels import Labels, crossed
from .._core.ruv3.design import Design
from .._messages import Argument, Cure, Fact, InputError, examples, warn
from .arguments.labels import read_each
from .arguments.plain import VALUES_SHOWN, Columns, as_list
from .stored.pseudo_samples import prps_keys, read_prps


def _no_replicates_error(adata: AnnData) -> InputError:
    stored_keys = prps_keys(adata)
    if stored_keys:
        use_prps = Cure("Or give ", Argument("prps", stored_keys[0]), ".")
    else:
        use_prps = Cure("Or give ", Argument("prps"), ", after running `ruv.pp.prps`.")
    return InputError(
        "RUV-III needs replicates.",
        Cure("Give ", Argument("replicates"), ", an `obs` column of sample labels."),
        use_prps,
    )


def _nothing_replicated(columns: list[str], samples: Labels) -> tuple[Fact, Cure]:
    fact = Fact(
        Argument("replicates"),
        f" ({examples(columns)}) has no replicated sample: "
        f"each of its {groups.count(samples.codes):,} labels, "
        f"such as {examples(samples.names[:VALUES_SHOWN])}, occurs once, "
        "as barcodes or continuous values do.",
    )
    cure = Cure(
        "Give a column that repeats the label of a sample, "
        "or make pseudo-replicates with `ruv.pp.prps`."
    )
    return fact, cure


def _no_set_left(keys: list[str]) -> tuple[Fact, Cure]:
    fact = Fact(
        Argument("prps"),
        f" ({examples(keys)}) has no set with two pseudo-samples among these observations.",
    )
    return fact, Cure("Run `ruv.pp.prps` again.")


def read_design(adata: AnnData, replicates: Columns, prps: Columns) -> Design:
    """Read the replicate sets: those of real replicates, and those of pseudo-samples."""
    columns = read_each(adata, replicates, "replicates", small_groups=True)
    keys = list(dict.fromkeys(as_list(prps)))
    if not columns and not keys:
        raise _no_replicates_error(adata)

    samples = crossed(columns, adata.n_obs)
    sample_codes = samples.codes if columns else np.full(adata.n_obs, -1)
    pseudo_codes = []
    for key in keys:
        for pseudo in read_prps(adata, key).values():
            pseudo_codes.append((pseudo.samples.codes, pseudo.sets.codes))
    design = Design.build(sample_codes, pseudo_codes)

    # One source of sets may be empty, as long as the other is not.
    problems = []
    if columns and not len(design.real):
        problems.append(_nothing_replicated(list(columns), samples))
    if keys and not design.pseudo.shape[1]:
        problems.append(_no_set_left(keys))
    if not design.freedom:
        raise InputError(*problems[0])
    for fact, cure in problems:
        warn(fact, cure)
    return design
