from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.arguments.plain import Columns, rereadable, whole_number
from .._adata.arguments.terms import one_name, read_ordered_levels
from .._adata.de import comparisons
from .._adata.de.factors import read_arms, read_contrasts, read_factor
from .._adata.de.measurements import has_listed_controls, read_measurements
from .._adata.roles import read_roles
from .._adata.stored import inputs, reading
from .._blocks.threads import map_on_threads
from .._core.de.libraries import Libraries, Request, Tested, compare_libraries
from .._core.de.procedure import MOST_HIDDEN_FACTORS
from .._core.labels import Labels
from .._messages import Argument, Cure, Fact, InputError, examples, logger, message_of, warn
from . import _compare_words as words


@rereadable
def compare(
    adata: AnnData,
    factor: str,
    *,
    sample: Columns = None,
    groupby: str | None = None,
    covariates: Columns = None,
    baseline: object = None,
    counts: str | None = None,
    interaction: str | None = None,
    contrasts: Mapping[str, Mapping[Any, float]] | None = None,
    joint: bool = False,
    min_cells: int = 10,
    n_hidden: int | None = None,
    key: str = "ruviii",
) -> pd.DataFrame:
    """Find differentially expressed genes, allowing for the unwanted variation.

    It tests the unadjusted data, with one row to a specimen and condition. Raw counts are filtered,
    summed over each specimen's cells, and tested with their depth as an offset and with hidden
    factors from the residuals. Other values get limma-trend, with the fit's Ŵ as covariates. The
    fit's batches and its other biology are in the model either way. See :doc:`/testing`.

    Parameters
    ----------
    adata
        Data with a fit. Give all genes: the size factors and the null need those that don't change.
    factor
        An `obs` column. Each level is compared with the baseline. A column of numbers gets a slope,
        unless `baseline` or `contrasts` is given, or the fit took its whole numbers as groups.
        Observations that lack it, or one of `covariates`, are left out.
    sample
        `obs` columns that name the independent unit, such as the donor. Its technical replicates
        and cells are merged, and its different conditions are paired. The default is the fit's
        `replicates` where those can be specimens, and otherwise each row. Cells need it.
    groupby
        An `obs` column, such as the cell type, whose groups are tested separately.
    covariates
        Further `obs` columns or `obsm` keys to allow for. Numbers enter as numbers.
    baseline
        The level that effects are measured from. The default is the first category, or the first in
        natural order.
    counts
        The layer of raw counts. The default is the matrix that :func:`ruviii.pp.recipe_bulk` read,
        or for cells ``layers["counts"]``, if it agrees with the fit's values. Without either,
        counts are recovered from their logs where that can be done.
    interaction
        An `obs` column. Test whether the factor's effect differs between each of its levels and the
        first, as a response over time may between a drug and a placebo.
    contrasts
        Weights on the levels, which sum to 0, in place of each level against the baseline:
        ``{"dosed": {"none": -1, "low": 0.5, "high": 0.5}}``.
    joint
        Make one moderated F test of all the contrasts, with one row to a gene.
    min_cells
        A specimen with fewer cells than this in a group and condition is left out of it.
    n_hidden
        The most hidden factors to learn from the residuals of counts. None takes all there are.
    key
        The name of the fit.

    Returns
    -------
    pandas.DataFrame
        The genes are in `var` order inside each group and contrast. Those with too few counts, or
        whose observed values cannot give the effect, have NaN.

        - ``gene``, ``group`` (with `groupby`) and ``contrast`` say what was tested.
        - ``mean``, ``effect``, ``se``, ``t`` and ``pvalue``. A joint test has ``F`` in place of
          ``se`` and ``t``, and its ``effect`` is that of the largest contrast.
        - ``fdr``: Benjamini and Hochberg's, within the group and contrast.
        - ``n_seen``, ``n_seen_baseline``: the specimens on each side with a value other than zero.
        - ``attrs["unit"]`` says what ``effect`` is: for counts, a log2 fold change.
        - ``attrs["model"]`` says what the model was, and whom it left out.
        - ``attrs["weights"]`` has each contrast's weights on the levels, which a slope lacks. With
          `interaction`, ``attrs["arms"]`` has the two levels of it that each contrast compares.
        - ``attrs["factor"]``, ``attrs["sample"]`` and ``attrs["fit"]`` say what was tested, on
          which specimens, and with which fit.

    Examples
    --------
    >>> adata = ruv.datasets.simulate(n_groups=2, n_replicates=2)
    >>> ruv.tl.fit(adata, controls="control", replicates="sample")
    >>> table = ruv.tl.compare(adata, "group", covariates="batch")
    >>> table.attrs["model"]
    '~ group + batch + 3 factors of Ŵ, on 48 specimens (sample)'
    """
    fit, matrix = reading.read_fit_and_matrix(adata, key)
    comparisons.refuse_adjusted_counts_as_input(fit, adata)
    roles = read_roles(adata, fit)
    cells = inputs.read_input(adata, key, matrix).are_cells
    min_cells = whole_number(min_cells, "min_cells", least=0)
    n_hidden = MOST_HIDDEN_FACTORS if n_hidden is None else whole_number(n_hidden, "n_hidden", 0)
    if not isinstance(joint, bool | np.bool_):
        raise InputError(Fact(Argument("joint"), f" is {joint!r}."), Cure("Give True or False."))

    factor = one_name(adata, factor, "factor")
    tested_factor = read_factor(adata, factor, roles, baseline, contrasts is not None)
    arms = read_arms(adata, interaction, tested_factor)
    asked = read_contrasts(contrasts, tested_factor, arms)
    in_the_design = [factor]
    if interaction is not None:
        in_the_design.append(one_name(adata, interaction, "interaction"))
    design = " * ".join(map(str, in_the_design))
    kinds = Labels.single(adata.n_obs)
    if groupby is not None:
        in_the_design.append(one_name(adata, groupby, "groupby"))
        kinds = read_ordered_levels(adata, in_the_design[-1], "groupby")
    read = read_measurements(adata, fit, matrix, counts, cells)
    observations = comparisons.read_observations(
        adata,
        fit,
        roles,
        tested_factor,
        arms,
        kinds,
        read,
        sample=sample,
        covariates=covariates,
        in_the_design=set(in_the_design),
        cells=cells,
    )

    # A fit that took the factor's levels as replicates kept just the directions that are largest
    # within them, which flatter the error. Hidden factors are then learned afresh, as for counts.
    levels_stood_in = factor in roles.replicates and factor in roles.biology
    is_counts = read.counts is not None
    learns_factors = is_counts or (levels_stood_in and not observations.named_by)
    with_w = not learns_factors and comparisons.w_is_of_use(adata, fit, roles, observations)
    libraries, group = comparisons.sum_libraries(adata, fit, roles, observations, read, with_w)
    request = Request(
        factor,
        asked,
        joint=bool(joint),
        is_counts=is_counts,
        weigh_by_size=cells or groupby is not None,
        most_hidden=n_hidden if learns_factors and not read.are_picked_genes else 0,
    )
    least_size = min_cells if cells else 0
    each_group = (
        (name, request, libraries.take(np.flatnonzero(group == code)), least_size)
        for code, name in enumerate(kinds.names)
    )
    outcomes = list(map_on_threads(_test_group, each_group, alone=groupby is None))
    _tell_what_was_left_out(outcomes, observations.specimen_names, min_cells)

    tables = []
    lines = []
    for outcome in outcomes:
        too_small = [observations.specimen_names[code] for code in outcome.too_small]
        for tested in outcome.tests:
            tables += _tables(adata, None if groupby is None else outcome.name, tested, joint)
            line = words.describe_model(tested, design, observations, request.is_counts, too_small)
            if len(outcome.tests) > 1:
                line = f"{tested.contrasts[0].name}: {line}"
            lines.append(line if groupby is None else f"{outcome.name}: {line}")
    tests = [tested for outcome in outcomes for tested in outcome.tests]
    if any(tested.result.factors_follow_a_contrast for tested in tests):
        words.warn_of_a_leaning_factor(factor)
    if request.is_counts and not joint and has_listed_controls(adata, fit):
        words.warn_of_moving_controls(tables, fit.controls)
    table = pd.concat(tables, ignore_index=True)
    table.attrs["model"] = "\n".join(lines)
    table.attrs["unit"] = words.describe_unit(
        fit, tested_factor, request.is_counts, interaction is not None
    )
    # Plain values only: pandas compares `attrs` to join tables, and writes them as JSON.
    table.attrs["factor"] = str(factor)
    table.attrs["sample"] = [str(name) for name in observations.named_by]
    table.attrs["fit"] = int(fit.entry.get("id", 0))
    table.attrs["weights"] = {one.name: words.level_weights(one, tested_factor) for one in asked}
    if interaction is not None:
        table.attrs["arms"] = {one.name: words.compared_arms(one, arms) for one in asked}
    logger.info("The model is %s", table.attrs["model"])
    return table


@dataclass
class _Outcome:
    """What came of one group."""

    name: str
    too_small: list[int]  # the specimens that have too few cells in some condition
    tests: list[Tested] = field(default_factory=list)
    absent: list[str] = field(default_factory=list)  # the contrasts that lack a level
    error: InputError | None = None


def _test_group(name: str, request: Request, libraries: Libraries, min_cells: int) -> _Outcome:
    usable = np.bincount(libraries.row, libraries.sizes)[libraries.row] >= min_cells
    outcome = _Outcome(name, np.unique(libraries.annotations.specimen[~usable]).tolist())
    if request.is_counts and libraries.depths is None:
        usable &= np.nansum(libraries.values, axis=1) > 0
    libraries = libraries.take(np.flatnonzero(usable))
    present = [one for one in request.contrasts if one.is_present(libraries.annotations)]
    try:
        if not present:
            raise InputError(
                Fact(
                    Argument("factor"),
                    f" {request.factor!r} lacks a level of every contrast, so there is nothing to "
                    "compare.",
                )
            )
        outcome.tests = compare_libraries(replace(request, contrasts=present), libraries)
    except InputError as error:
        outcome.error = error
    else:
        tested = {one.name for one in present}
        outcome.absent = [one.name for one in request.contrasts if one.name not in tested]
    return outcome


def _tell_what_was_left_out(outcomes: list[_Outcome], specimens: list[str], min_cells: int) -> None:
    """Name every group, contrast and specimen that is not in the table. Fail if nothing is."""
    failed = [outcome for outcome in outcomes if outcome.error is not None]
    if failed:
        assert failed[0].error is not None
        message = message_of(failed[0].error)
        cures = list(message.cures)
        if failed[0].too_small:
            cures.append(
                Cure(
                    f"{len(failed[0].too_small)} specimens had too few cells: lower ",
                    Argument("min_cells", min_cells),
                    " to use them.",
                )
            )
        if len(failed) == len(outcomes):
            raise InputError(message.fact, *cures)
        names = examples([outcome.name for outcome in failed], len(failed))
        fact = Fact(f"The groups {names} are left out of the table. In the first: ", message.fact)
        warn(fact, *cures)

    def in_group(outcome: _Outcome, text: str) -> str:
        return f"{text} in {outcome.name!r}" if outcome.name else text

    absent = [
        in_group(one, examples(one.absent, len(one.absent))) for one in outcomes if one.absent
    ]
    if absent:
        warn(f"These contrasts lack a level, and are left out of the table: {'; '.join(absent)}.")
    too_small = [
        in_group(one, examples(specimens[code] for code in one.too_small))
        for one in outcomes
        if one.too_small and one.tests
    ]
    if too_small:
        logger.warning(
            "Specimens with under min_cells=%d cells are left out: %s.",
            min_cells,
            "; ".join(too_small),
        )


def _tables(adata: AnnData, group: str | None, tested: Tested, joint: bool) -> list[pd.DataFrame]:
    names = [one.name for one in tested.contrasts]
    if joint and len(names) > 1:
        names = [f"any of {', '.join(names)}"]
    tables = []
    for i, name in enumerate(names):
        columns: dict[str, Any] = {"gene": np.asarray(adata.var_names)}
        if group is not None:
            columns["group"] = group
        columns["contrast"] = name
        columns |= {column: values[i] for column, values in tested.columns.items()}
        tables.append(pd.DataFrame(columns))
    return tables
