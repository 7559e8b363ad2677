"""The `replicates` and `prps` arguments as a design."""

import numpy as np
from anndata import AnnData

from .._core import groups
from .._core.design import Design
from .._core.labels import crossed
from .._messages import InputError, examples, warn
from .arguments.labels import read_each
from .arguments.plain import Columns, as_list
from .stored.pseudo_samples import prps_keys, read_prps


def read_design(adata: AnnData, replicates: Columns, prps: Columns) -> Design:
    columns, keys = read_each(adata, replicates, "replicates", small_groups=True), list(dict.fromkeys(as_list(prps)))
    if not columns and not keys:
        made = prps_keys(adata)
        hint = f"`prps={made[0]!r}`" if made else "`prps`, after running `ruv.pp.prps`"
        raise InputError(f"RUV-III needs replicates. Give `replicates`, an `obs` column of sample labels, or {hint}.")
    labels = crossed(columns, adata.n_obs)
    codes = labels.codes if columns else np.full(adata.n_obs, -1)
    pseudo = [(one.samples.codes, one.sets.codes) for key in keys for one in read_prps(adata, key).values()]
    design = Design.build(codes, pseudo)
    problems = []
    if columns and not len(design.real):
        problems.append(
            f"`replicates` ({examples(columns)}) has no replicated sample: each of its {groups.count(codes):,} "
            f"labels, such as {examples(labels.names[:3])}, occurs once, as barcodes or continuous values do. "
            "Give a column that repeats the label of a sample, or make pseudo-replicates with `ruv.pp.prps`."
        )
    if keys and not design.pseudo.shape[1]:
        problems.append(
            f"`prps` ({examples(keys)}) has no set with two pseudo-samples among these observations. "
            "Run `ruv.pp.prps` again."
        )
    if not design.freedom:
        raise InputError(" ".join(problems))
    for problem in problems:
        warn(problem)
    return design
