"""The `replicates` and `prps` arguments as a design."""

import numpy as np
from anndata import AnnData

from .._core import groups
from .._core.design import Design
from .._core.labels import crossed
from .._messages import Argument, Cure, Fact, InputError, examples, warn
from .arguments.labels import read_each
from .arguments.plain import Columns, as_list
from .stored.pseudo_samples import prps_keys, read_prps


def read_design(adata: AnnData, replicates: Columns, prps: Columns) -> Design:
    columns, keys = (
        read_each(adata, replicates, "replicates", small_groups=True),
        list(dict.fromkeys(as_list(prps))),
    )
    if not columns and not keys:
        made = prps_keys(adata)
        if made:
            other_way = Cure("Or give ", Argument("prps", made[0]), ".")
        else:
            other_way = Cure("Or give ", Argument("prps"), ", after running `ruv.pp.prps`.")
        raise InputError(
            "RUV-III needs replicates.",
            Cure("Give ", Argument("replicates"), ", an `obs` column of sample labels."),
            other_way,
        )
    labels = crossed(columns, adata.n_obs)
    codes = labels.codes if columns else np.full(adata.n_obs, -1)
    pseudo = [
        (one.samples.codes, one.sets.codes)
        for key in keys
        for one in read_prps(adata, key).values()
    ]
    design = Design.build(codes, pseudo)
    problems = []
    if columns and not len(design.real):
        fact = Fact(
            Argument("replicates"),
            f" ({examples(columns)}) has no replicated sample: each of its "
            f"{groups.count(codes):,} labels, such as {examples(labels.names[:3])}, occurs once, "
            "as barcodes or continuous values do.",
        )
        cure = Cure(
            "Give a column that repeats the label of a sample, or make pseudo-replicates with "
            "`ruv.pp.prps`."
        )
        problems.append((fact, cure))
    if keys and not design.pseudo.shape[1]:
        fact = Fact(
            Argument("prps"),
            f" ({examples(keys)}) has no set with two pseudo-samples among these observations.",
        )
        problems.append((fact, Cure("Run `ruv.pp.prps` again.")))
    if not design.freedom:
        raise InputError(*problems[0])
    for fact, cure in problems:
        warn(fact, cure)
    return design
