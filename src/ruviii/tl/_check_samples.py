from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.arguments.genes import read_flags
from .._adata.arguments.labels import read_each, read_numbers
from .._adata.arguments.plain import Columns, as_list, rereadable
from .._adata.arguments.runs import read_values
from .._adata.arguments.values import column_names, layer_names, read_column, read_matrix
from .._adata.fit.bulk_columns import is_quantity
from .._adata.roles import Roles, crossed_codes, read_qcs, read_roles
from .._adata.stored import inputs, reading
from .._adata.stored.entries import is_entry
from .._core import groups
from .._core.inputs.first_pass import make_first_pass
from .._core.labels import Labels
from .._core.screening import outliers, repeats, swaps
from .._core.screening.panel import FAILED_COVERAGE, FAILED_DEPTH, Panel
from .._core.screening.prediction import design_of
from .._messages import Cure, InputError, muted


@rereadable
def check_samples(
    adata: AnnData,
    *,
    biology: Columns = None,
    unwanted: Columns = None,
    replicates: Columns = None,
    layer: str | None = None,
) -> pd.DataFrame:
    """Name the samples that failed, lie far from their group, or seem to be swapped.

    It needs no fit. After one, whatever you leave out is what the fit was given. Nothing is
    dropped, relabelled or stored. See :doc:`/samples`.

    Parameters
    ----------
    adata
        Bulk counts, intensities or log2 values. NaN, and an intensity of zero, is a gap.
    biology
        `obs` columns of groups, in each of which a sample may have the wrong label. Sex is a good
        one to add. Quantities are only allowed for.
    unwanted
        `obs` columns of batches, which are allowed for.
    replicates
        `obs` columns that the repeats of one specimen share.
    layer
        The values, if not in `X`. After a fit, the default is what that started from.

    Returns
    -------
    pandas.DataFrame
        A row for each sample, with the boolean ``flagged`` and the ``problem`` in words. The
        measures are its ``depth`` over the typical one, its ``share_gaps``, its squared
        ``distance`` from its group over the typical one, the robust ``z`` of that, and its
        ``twin_correlation``. They are NaN where nothing could be judged, as for blanks.

    Examples
    --------
    >>> study = ruv.datasets.simulate(n_replicates=1)
    >>> study.X[5, 100:] = float("nan")
    >>> table = ruv.tl.check_samples(study, biology="group", unwanted="batch")
    >>> table.query("flagged")["problem"].tolist()
    ['It failed: 90% of its values are missing.']
    """
    return check_fit(adata, "ruviii", biology, unwanted, replicates, layer)


def check_fit(
    adata: AnnData,
    key: str,
    biology: Columns,
    unwanted: Columns,
    replicates: Columns,
    layer: str | None,
) -> pd.DataFrame:
    """Check the samples, with the defaults of the fit under `key`, if there is one."""
    start = _Start.of(adata, key, layer)
    roles = start.roles
    named = [*as_list(biology), *as_list(unwanted), *as_list(replicates)]

    def columns(given: Columns, of_fit: list[str], argument: str) -> list[str]:
        if given is None:
            return [name for name in of_fit if name not in named]
        return column_names(adata, given, argument)

    biologies = columns(biology, [*roles.biology, *roles.quantities], "biology")
    quantities = [name for name in biologies if is_quantity(read_column(adata, name))]
    groupings = [name for name in biologies if name not in quantities]
    specimens = columns(replicates, roles.replicates, "replicates")
    read_each(adata, specimens, "replicates", small_groups=True)
    numbers = read_numbers(adata, quantities, "biology")
    with muted():  # a fit has warned of its own columns
        numbers |= read_numbers(adata, columns(None, roles.continuous, "unwanted"), "unwanted")
    batches = read_each(adata, columns(unwanted, roles.unwanted, "unwanted"), "unwanted", True)
    labels = read_each(adata, groupings, "biology", small_groups=True)

    rows = np.flatnonzero(~start.is_blank)
    is_qc = read_qcs(adata, roles)[rows]
    study = _Study(
        names=adata.obs_names[rows],
        biology={
            name: Labels(np.where(is_qc, -1, each.codes[rows]), each.names)
            for name, each in labels.items()
        },
        batches=[each.codes[rows] for each in batches.values()],
        covariates=[*(values[rows] for values in numbers.values()), is_qc.astype(int)],
        is_qc=is_qc,
        sets=crossed_codes(adata, specimens)[rows] if specimens else np.full(len(rows), -1),
    )
    found = _check(Panel.of(start.values[rows], start.are_logs), study)
    table = found.set_axis(rows).reindex(range(adata.n_obs)).set_axis(adata.obs_names)
    table["problem"] = table["problem"].fillna("")
    table.insert(0, "flagged", (table["problem"] != "").to_numpy(bool))
    return table


@dataclass(frozen=True)
class _Start:
    """The values to judge, and what a fit knew of them."""

    values: np.ndarray
    are_logs: bool | None  # None if only the values can tell
    roles: Roles
    is_blank: np.ndarray

    @classmethod
    def of(cls, adata: AnnData, key: str, layer: str | None) -> "_Start":
        roles = Roles()
        are_logs = None
        has_fit = isinstance(adata, AnnData) and is_entry(adata.uns.get(key), "fit")
        if has_fit:
            fit = reading.read_fit(adata, key)
            roles = read_roles(adata, fit)
            repeats = fit.params.get("repeats", [])
            if repeats and all(name in adata.obs.columns for name in repeats):
                roles.replicates = repeats  # the recipe's own column has set the discordant apart
            if layer is None:
                layer = _first_layer(adata, fit)
                are_logs = True if fit.is_mass_spec and layer is not None else None
        matrix = read_matrix(adata, layer)
        rows = make_first_pass(matrix).value_sample.whole_rows  # which refuses infinite values
        are_cells = inputs.classified(adata, layer, rows).are_cells
        if has_fit:
            are_cells = inputs.read_input(adata, key, matrix).are_cells
        if are_cells:
            raise InputError(
                "These look like single cells, and the check is for samples.",
                Cure("Sum each donor's counts with `sc.get.aggregate`, and check those."),
            )
        is_blank = np.zeros(adata.n_obs, bool)
        if roles.blank is not None:
            is_blank = read_flags(adata, roles.blank, "blank", may_be_empty=True)
        return cls(read_values(matrix, copies=3), are_logs, roles, is_blank)


def _first_layer(adata: AnnData, fit: reading.StoredFit) -> str | None:
    """Return where the values are before any step of a fit."""
    params = fit.params
    if "prepared" in params:
        name = params.get("prepared_from")
    elif fit.is_bulk:
        name = params.get("counts_layer")
    else:
        name = params.get("before", params.get("layer"))
    return name if name in layer_names(adata) else None


@dataclass(frozen=True)
class _Study:
    """The samples that are no blanks."""

    names: pd.Index
    biology: dict[str, Labels]
    batches: list[np.ndarray]
    covariates: list[np.ndarray]
    is_qc: np.ndarray
    sets: np.ndarray


def _check(panel: Panel, study: _Study) -> pd.DataFrame:
    n_samples = len(study.names)
    problems: list[list[str]] = [[] for _ in range(n_samples)]
    # A pool may be far stronger than any sample, so it is a group of its own.
    given = [labels.codes + 1 for labels in study.biology.values()]
    batch = groups.combine(study.is_qc.astype(int), *(codes + 1 for codes in study.batches))
    depths, coverage = panel.failures(batch, groups.combine(study.is_qc.astype(int), *given))
    for row in np.flatnonzero(coverage < FAILED_COVERAGE):
        problems[row].append(
            f"It failed: {panel.shares_missing[row]:.0%} of its values are missing."
        )
    for row in np.flatnonzero((depths < FAILED_DEPTH) & (coverage >= FAILED_COVERAGE)):
        problems[row].append(f"It failed: it has {depths[row]:.1%} of the typical depth.")
    sound = np.array([not said for said in problems])

    table = pd.DataFrame({"depth": depths, "share_gaps": panel.shares_missing})
    table[["distance", "z", "twin_correlation"]] = np.nan
    if panel.logs.shape[1] and sound.any():
        codes = _check_labels(panel, study, sound, problems)
        design = design_of([*codes, *study.batches, *study.covariates], n_samples)
        group = groups.combine(study.is_qc.astype(int), *(each + 1 for each in codes))
        distances = outliers.find(panel, design, group, sound)
        _tell_of_distances(distances, study, problems)
        table["distance"] = distances.ratios
        table["z"] = distances.z
        table["twin_correlation"] = _check_repeats(panel, study, sound, problems)
    table.insert(0, "problem", pd.Series([" ".join(said) for said in problems], dtype=object))
    return table


def _tell_of_distances(
    distances: outliers.Distances, study: _Study, problems: list[list[str]]
) -> None:
    is_paired = np.zeros(len(problems), bool)
    for codes in study.batches:
        is_paired |= np.append(groups.sizes(codes), 0)[codes] == 2
    for row in np.flatnonzero(distances.is_outlier):
        who = "It or its partner" if is_paired[row] else "It"
        problems[row].append(
            f"{who} is an outlier, with {distances.ratios[row]:.1f} times the typical variance "
            "about its group."
        )
    if study.is_qc.any():
        for row in np.flatnonzero(distances.is_too_close & ~study.is_qc):
            problems[row].append("It is as near to the average as a pooled QC would be.")


def _check_labels(
    panel: Panel, study: _Study, sound: np.ndarray, problems: list[list[str]]
) -> list[np.ndarray]:
    """Add to the `problems`. Return the groupings with each sample where it belongs."""
    codes = {name: labels.codes for name, labels in study.biology.items()}
    for name, labels in study.biology.items():
        others = [each for other, each in codes.items() if other != name]
        covariates = [*others, *study.batches, *study.covariates]
        # A column that fixes this one, as a patient does a sex, would leave nothing to judge.
        covariates = [
            each
            for each in covariates
            if each.dtype.kind == "f" or not groups.is_function_of(labels.codes, each)
        ]
        belongs = swaps.find(panel.logs, labels.codes, covariates, sound)
        for row in np.flatnonzero(belongs >= 0):
            given, found = labels.names[labels.codes[row]], labels.names[belongs[row]]
            problems[row].append(f"Its {name!r} is {given!r}, but it looks like {found!r}.")
        codes[name] = np.where(belongs >= 0, belongs, labels.codes)
    return list(codes.values())


def _check_repeats(
    panel: Panel, study: _Study, sound: np.ndarray, problems: list[list[str]]
) -> np.ndarray:
    """Add to the `problems`. Return each sample's correlation with its twins."""
    sets = np.where(study.is_qc, -1, study.sets)
    twins = repeats.find(panel.logs, sets, study.batches, sound)
    for row in np.flatnonzero(twins.is_discordant):
        own = study.names[(sets == sets[row]) & (np.arange(len(sets)) != row)]
        said = (
            f"It is unlike its repeat {own[0]!r}" if len(own) == 1 else "It is unlike its repeats"
        )
        if twins.most_like[row] >= 0:
            said += f", and like {study.names[twins.most_like[row]]!r}"
        problems[row].append(f"{said}.")
    return twins.correlations
