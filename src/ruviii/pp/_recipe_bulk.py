from contextlib import suppress
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.arguments.genes import Genes, read_mask
from .._adata.arguments.plain import (
    Columns,
    Seed,
    read_k,
    read_rng,
    rereadable,
    storable,
    whole_number,
)
from .._adata.arguments.values import read_column, read_matrix
from .._adata.fit import losses
from .._adata.fit.bulk_columns import BulkColumns
from .._adata.mapping.learning import store_bulk
from .._adata.mapping.terms import terms_of
from .._adata.stored import fits, inputs
from .._adata.stored.chosen_controls import SCORES, check_controls_key, write_controls
from .._adata.stored.kept_warnings import keeps_warnings
from .._adata.stored.transaction import target, transaction
from .._core.adjusted import adjust
from .._core.bulk import factors
from .._core.bulk.values import Values
from .._messages import Argument, Cure, Fact, InputError, logger, muted, speaking_as
from ._negative_controls import negative_controls
from ._prps import prps
from ._steps import check_early


@rereadable
@keeps_warnings
def recipe_bulk(
    adata: AnnData,
    *,
    unwanted: Columns = None,
    continuous: Columns = None,
    biology: Columns = None,
    replicates: Columns = None,
    within: Columns = None,
    controls: Genes | None = None,
    k: int | Literal["auto", "max", "k_hat"] = "auto",
    log: bool = True,
    min_size: int = 3,
    layer: str | None = None,
    rng: Seed = 0,
    key_added: str = "ruviii",
    copy: bool = False,
) -> AnnData | None:
    """Normalise bulk samples, and remove only what is shown to be unwanted.

    It takes log2(count / size factor + 1). What it removes then depends on what you give it, and
    never on the size of the study:

    - `unwanted` or `continuous`: their own effect, and nothing where they have none. Biology that
      you don't name stays, unless it follows them by more than chance.
    - `replicates`: the factors of the paper's estimator.
    - Listed `controls`: the factors that those genes show. They also give the size factors.
    - None of these: nothing.

    For a gene list, go on with :func:`ruviii.tl.compare`, which reads the counts themselves. See
    :doc:`/bulk`.

    Parameters
    ----------
    adata
        Raw counts, or with ``log=False`` logs, which may have gaps.
    unwanted
        `obs` columns of batches.
    continuous
        `obs` columns of unwanted quantities, such as tumour purity. To remove each gene's own
        response to depth as well, name ``f"{key_added}_log2_library_size"``.
    biology, within
        `obs` columns of what must stay. `biology` may hold quantities, such as age or dose.
    replicates
        `obs` columns that the repeats of one sample share. No set crosses `biology` or `within`.
    controls
        Genes that the biology doesn't move, as a `var` column, a mask or names. With `replicates`
        and no list, they are chosen from the data.
    k
        The number of factors. "auto" takes those that are shown. A smaller number drops the last.
        "max" and "k_hat" are those of :func:`ruviii.pp.ruviii`, with `replicates`.
        A larger one goes on to factors that nothing shows to be unwanted, and may be biology.
    log
        False for values that are logs already, as those of arrays and Olink are. They are
        normalised only if `controls` are listed, into ``layers[f"{key_added}_normalised"]``.
    min_size
        It has no effect, since a batch of any size is used.
    layer
        The values, if not in `X`.
    rng
        The seed of the cross-validation, with `replicates`.
    key_added
        The name of the fit and of the adjusted layer.
    copy
        Return a copy, and leave `adata` alone.

    Returns
    -------
    AnnData or None
        Sets ``layers[key_added]``, and says what was done in ``uns[key_added]["plan"]``. For counts
        it sets the unadjusted logs ``layers[f"{key_added}_log2"]``, and
        ``obs[f"{key_added}_log2_library_size"]``. The batches' means and the controls are named
        ``f"prps_{key_added}"`` and ``f"negative_control_{key_added}"``.

    Examples
    --------
    >>> study = ruv.datasets.simulate(n_replicates=1)
    >>> study.X = (2 ** (study.X / 2 + 3)).round()
    >>> ruv.pp.recipe_bulk(study, unwanted="batch", biology="group")
    >>> study.layers["ruviii"].shape
    (96, 1000)
    """
    adata = target(adata, copy)
    matrix = read_matrix(adata, layer)
    key = check_early(adata, key_added, layer, k, controls)
    whole_number(min_size, "min_size")
    generator = read_rng(rng)
    if not isinstance(log, bool | np.bool_):
        raise InputError(Fact(Argument("log"), f" is {log!r}."), Cure("Give True or False."))
    own_layer = f"{key}_log2" if log else f"{key}_normalised"
    size_column = f"{key}_log2_library_size"
    places = [("layers", own_layer), ("obs", size_column)] if log else [("layers", own_layer)]
    fits.check_recipe_places(adata, key, layer, places)

    with transaction(adata), speaking_as(recipe_bulk):
        given = None if controls is None else read_mask(adata, controls, "controls")
        listed = None if given is None or given.all() else given
        where = "`X`" if layer is None else f"layer {layer!r}"
        values = Values.of_counts(matrix, where, listed) if log else Values.of_logs(matrix, listed)
        fitted_layer = layer
        if values.normalised is not None:
            fitted_layer = own_layer
            adata.layers[own_layer] = values.normalised
        if values.totals is not None:
            adata.obs[size_column] = np.log2(values.totals)  # which `continuous` may name
        columns = BulkColumns.read(adata, unwanted, continuous, biology, within, replicates)
        sets = columns.concordant_sets(adata, values.comparable)
        plan = columns.plan(adata, sets, listed is not None)

        controls_key = controls if isinstance(controls, str) else None
        if given is None:
            controls_key = f"negative_control_{key}"
            given = _choose_controls(adata, controls_key, columns, sets, values, rng)
        fitted = read_matrix(adata, fitted_layer)
        columns.warn_of_unmeasured_genes(adata, fitted)
        found = factors.fit(fitted, values, plan, given, read_k(k), generator)

        params = storable(
            layer=fitted_layer,
            controls=controls_key,
            replicates=columns.replicates,
            prps=_batch_means(adata, key, columns),
            k=k,
            rng=rng,
            unwanted=columns.unwanted,
            continuous=columns.continuous,
            biology=columns.biology,
            biological_quantities=columns.quantities or None,
            within=columns.within,
            counts_layer=layer if log else None,
        )
        adjusted = adjust.adjusted(fitted, found.fit.w, found.fit.alpha)
        fits.write_fit(adata, key, found.fit, params, adjusted)
        summary = columns.summary(plan, found, values.normalised_by)
        record: dict[str, Any] = {"summary": summary, "evidence": plan.evidence.value}
        fits.note_params(adata, key, {}, plan=record | {"n_named": found.n_named})
        terms = terms_of(adata, columns.kept, columns.quantities)
        store_bulk(adata, key, values, found.n_named, terms)
        inputs.note_bulk(adata, key, fitted, layer, log)
        losses.warn_of_losses(adata, key, fitted)
    (logger.info if len(found.fit.alpha) else logger.warning)(summary)
    return adata if copy else None


def _choose_controls(
    adata: AnnData,
    name: str,
    columns: BulkColumns,
    sets: np.ndarray | None,
    values: Values,
    rng: Seed,
) -> np.ndarray:
    """Store and return the genes through which Ŵ is measured, here or in new samples."""
    check_controls_key(adata, name)
    if sets is None:
        write_controls(adata, name, values.varies, {}, {"rule": "all that vary"})
        return values.varies
    obs = pd.DataFrame({column: read_column(adata, column).array for column in columns.unwanted})
    specimens = ", ".join(columns.replicates)
    obs[specimens] = pd.Categorical.from_codes(sets, np.arange(sets.max() + 1).astype(str))
    logs = AnnData(values.comparable, obs=obs.rename(index=str))
    # Only a batch that the replicates cross says which genes follow it.
    by_set = obs.groupby(specimens, observed=True)
    crossed = [batch for batch in columns.unwanted if by_set[batch].nunique().max() > 1]
    negative_controls(logs, unwanted=crossed, biology=specimens, rng=rng, key_added=name)
    chosen = logs.var[name].to_numpy(bool)
    scores = {
        score: logs.var[f"{name}_{score}"].to_numpy()
        for score in SCORES
        if f"{name}_{score}" in logs.var
    }
    write_controls(adata, name, chosen, scores, {"rule": "least biological"})
    return chosen


def _batch_means(adata: AnnData, key: str, columns: BulkColumns) -> list[str]:
    """Store the means that are compared as pseudo-samples, for the plots and for a refit."""
    if columns.unwanted and columns.kept:
        with muted(), suppress(InputError):  # paired subjects may leave no two means alike
            name = f"prps_{key}"
            prps(
                adata, columns.unwanted, biology=columns.kept, size=None, min_size=1, key_added=name
            )
            return [name]
    return []
