from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.arguments.genes import Genes
from .._adata.arguments.plain import Columns, rereadable, whole_number
from .._adata.arguments.terms import one_name, read_ordered_levels
from .._adata.de import comparisons
from .._adata.de.factors import read_arms, read_contrasts, read_factor
from .._adata.de.genes import read_controls, read_symbols
from .._adata.de.measurements import read_measurements
from .._adata.de.source import UnlessAbsent, read_source
from .._blocks.threads import map_on_threads
from .._core import groups
from .._core.de.libraries import Libraries, Request, Tested, compare_libraries
from .._core.de.procedure import MOST_HIDDEN_FACTORS, Options
from .._core.labels import Labels
from .._messages import Argument, Cure, Fact, InputError, examples, logger, message_of, warn
from . import _compare_words as words

DEFAULT_KEY = UnlessAbsent("ruviii")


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
    controls: Genes | None = None,
    min_effect: float = 0,
    gene_symbols: str | None = None,
    key: str = DEFAULT_KEY,
) -> pd.DataFrame:
    """Find differentially expressed genes, allowing for the unwanted variation.

    It tests the unadjusted data, with one row to a specimen and condition. Raw counts are filtered,
    summed over each specimen's cells, and tested with their depth as an offset. Logs get
    limma-trend. Hidden factors add power where chance put them there, and stay in the effects where
    they follow the conditions. The batches and other biology of any fit are in the model. See
    :doc:`/testing`.

    Parameters
    ----------
    adata
        Raw counts or logs, with or without a fit. Give all genes: the size factors and the hidden
        factors need those that don't change.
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
        The layer of raw counts. The default is whichever agrees with the values. Without one,
        counts are recovered from their logs where that can be done. A plain fit of samples, or one
        of mass spectrometry, is tested on its own values.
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
        The most hidden factors to learn from the residuals. None takes all there are, and 0 gives
        the plain test.
    controls
        Genes that don't respond, as a `var` column, a mask or names. They then set each specimen's
        level, and the hidden factors that they show are removed whole. ``"all"`` says that most
        genes don't respond, so that hidden factors go even where they follow the conditions.
    min_effect
        Test whether each effect exceeds this size, as limma's ``treat`` does. It is in the unit of
        ``effect``: for counts, 1 is twofold.
    gene_symbols
        A `var` column of names, for the table and for the labels of :func:`ruviii.pl.volcano`.
    key
        The name of the fit. If it is not given, the data need have none.

    Returns
    -------
    pandas.DataFrame
        The genes are in `var` order inside each group and contrast. Those with too few counts, or
        whose observed values cannot give the effect, have NaN.

        - ``gene``, ``group`` (with `groupby`) and ``contrast`` say what was tested. With
          `gene_symbols`, that column follows ``gene``, and ``attrs["gene_symbols"]`` names it.
        - ``mean``, ``effect``, ``se``, ``t`` and ``pvalue``. A joint test has ``F`` in place of
          ``se`` and ``t``, and its ``effect`` is that of the largest contrast.
        - ``fdr``: Benjamini and Hochberg's, within the group and contrast.
        - ``n_seen``, ``n_seen_baseline``: the specimens on each side with a value other than zero.
        - ``attrs["unit"]`` says what ``effect`` is: for counts, a log2 fold change.
        - ``attrs["model"]`` says what the model was, and whom it left out, and ``attrs["matrix"]``
          which values it read.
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
    '~ group + batch + 3 factors of Ŵ, on 48 specimens (sample): 24 group_0, 24 group_1'
    >>> table.attrs["matrix"]
    'the values in `X`'
    """
    source = read_source(adata, key)
    roles = source.roles
    cells = source.described.are_cells
    min_cells = whole_number(min_cells, "min_cells", least=0)
    options = _read_options(adata, joint, min_effect, n_hidden, controls)
    symbols = None if gene_symbols is None else read_symbols(adata, gene_symbols)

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
    read = read_measurements(adata, source, counts)
    observations = comparisons.read_observations(
        adata,
        source,
        tested_factor,
        arms,
        kinds,
        read,
        sample=sample,
        covariates=covariates,
        in_the_design=set(in_the_design),
    )

    is_counts = read.counts is not None
    fitted = None
    if not is_counts:
        fitted = comparisons.read_fitted_factors(adata, source, tested_factor, observations)
    libraries, group = comparisons.sum_libraries(adata, source, observations, read, fitted)
    if read.are_picked_genes:  # they may all respond
        options = replace(options, most_hidden=0)
    request = Request(factor, asked, is_counts, cells or groupby is not None, options)
    least_size = min_cells if cells else 0
    each_group = (
        (name, request, libraries.take(np.flatnonzero(group == code)), least_size)
        for code, name in enumerate(kinds.names)
    )
    outcomes = list(map_on_threads(_test_group, each_group, alone=groupby is None))
    _tell_what_was_left_out(outcomes, observations.specimen_names, min_cells)

    tables = []
    lines = []
    tests = []
    for outcome in outcomes:
        too_small = [observations.specimen_names[code] for code in outcome.too_small]
        group_name = None if groupby is None else outcome.name
        for tested in outcome.tests:
            tests.append((group_name, tested))
            tables += _tables(adata, group_name, tested, joint)
            sides = words.describe_sides(tested, tested_factor, arms)
            line = words.describe_model(tested, design, sides, observations, is_counts, too_small)
            if len(outcome.tests) > 1:
                line = f"{tested.contrasts[0].name}: {line}"
            lines.append(line if groupby is None else f"{outcome.name}: {line}")
    words.warn_of_confounders(tests)
    words.warn_of_lone_specimens(tests, tested_factor, arms)
    of_the_fit = source.listed_controls(adata)
    if is_counts and not joint and options.controls is None and of_the_fit is not None:
        words.warn_of_moving_controls(tables, of_the_fit)

    table = pd.concat(tables, ignore_index=True)
    if symbols is not None:
        is_taken = gene_symbols in table.columns
        table.attrs["gene_symbols"] = f"{gene_symbols}_symbol" if is_taken else gene_symbols
        table.insert(1, table.attrs["gene_symbols"], np.tile(symbols.to_numpy(), len(tables)))
    table.attrs["model"] = "\n".join(lines)
    table.attrs["matrix"] = read.where
    is_log2 = is_counts or source.described.log_base == 2
    table.attrs["unit"] = words.describe_unit(tested_factor, is_log2, interaction is not None)
    table.attrs["min_effect"] = options.min_effect
    # Plain values only: pandas compares `attrs` to join tables, and writes them as JSON.
    table.attrs["factor"] = str(factor)
    table.attrs["sample"] = [str(name) for name in observations.named_by]
    table.attrs["fit"] = 0 if source.fit is None else int(source.fit.entry.get("id", 0))
    table.attrs["weights"] = {one.name: words.level_weights(one, tested_factor) for one in asked}
    if interaction is not None:
        table.attrs["arms"] = {one.name: words.compared_arms(one, arms) for one in asked}
    logger.info("Tested %s. The model is %s", read.where, table.attrs["model"])
    return table


def _read_options(
    adata: AnnData, joint: object, min_effect: object, n_hidden: object, controls: Genes | None
) -> Options:
    if not isinstance(joint, bool | np.bool_):
        raise InputError(Fact(Argument("joint"), f" is {joint!r}."), Cure("Give True or False."))
    is_number = isinstance(min_effect, Real) and not isinstance(min_effect, bool)
    size = float(min_effect) if isinstance(min_effect, Real) and is_number else np.nan
    if not 0 <= size < np.inf:
        raise InputError(
            Fact(Argument("min_effect"), f" is {min_effect!r}."), Cure("Give a size of 0 or more.")
        )
    if joint and size:
        raise InputError(
            Fact(
                Argument("min_effect"), " is the size of one effect, and a joint test has several."
            ),
            Cure("Leave out it or ", Argument("joint"), "."),
        )
    most = MOST_HIDDEN_FACTORS if n_hidden is None else whole_number(n_hidden, "n_hidden", 0)
    return Options(
        joint=bool(joint),
        min_effect=size,
        most_hidden=most,
        controls=read_controls(adata, controls),
        removes_all=controls is not None,
    )


@dataclass
class _Outcome:
    """What came of one group."""

    name: str
    too_small: list[int]  # the specimens that have too few cells in some condition
    tests: list[Tested] = field(default_factory=list)
    absent: list[str] = field(default_factory=list)  # the contrasts that lack a level
    error: InputError | None = None


def _test_group(name: str, request: Request, libraries: Libraries, min_cells: int) -> _Outcome:
    material = groups.renumber(libraries.material)
    usable = np.bincount(material, libraries.sizes)[material] >= min_cells
    too_small = libraries.annotations.specimen[~usable & (libraries.row >= 0)]
    outcome = _Outcome(name, np.unique(too_small).tolist())
    if request.is_counts and libraries.depths is None:
        usable &= np.nansum(libraries.values, axis=1) > 0
    libraries = libraries.take(np.flatnonzero(usable))
    specimens = libraries.annotations.take(np.flatnonzero(libraries.row >= 0))
    present = [one for one in request.contrasts if one.is_present(specimens)]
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
