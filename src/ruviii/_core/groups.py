"""Arithmetic on groups of rows: crossing, counting, sampling, and means within groups.

A grouping is an integer array of *codes*, one for each row: 0, 1, … for the groups, and -1 for "in
no group". It stands for an indicator matrix such as the paper's M, rows × groups. For `values` of
rows × columns, `means` gives (M'M)⁻¹M'Y, groups × columns, and `deviations` gives P_M⊥Y.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse


def renumber(codes: np.ndarray) -> np.ndarray:
    """Give the groups the numbers 0, 1, … in order of first appearance."""
    out = np.full(len(codes), -1, np.int64)
    member = codes >= 0
    out[member], _ = pd.factorize(codes[member])
    return out


def combine(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Cross several groupings. A row that is missing from one is missing from the result."""
    codes = renumber(first)
    for other in others:
        in_both = (codes >= 0) & (other >= 0)
        pairs = codes * count(other) + other
        codes = renumber(np.where(in_both, pairs, -1))
    return codes


def count(codes: np.ndarray) -> int:
    return int(codes.max(initial=-1)) + 1


def sizes(codes: np.ndarray) -> np.ndarray:
    return np.bincount(codes[codes >= 0])


def freedom(codes: np.ndarray) -> int:
    """Count the degrees of freedom within groups: the paper's m − s. Every row must be in one."""
    return len(codes) - count(codes)


def drop_small(codes: np.ndarray, least: int) -> np.ndarray:
    """Dissolve the groups with fewer than `least` rows."""
    size_of_own_group = np.append(sizes(codes), 0)[codes]  # the code -1 finds the 0
    return renumber(np.where(size_of_own_group >= least, codes, -1))


def members(codes: np.ndarray) -> list[np.ndarray]:
    """List each group's rows."""
    n_ungrouped = np.count_nonzero(codes < 0)
    rows_by_group = np.argsort(codes, kind="stable")[n_ungrouped:]
    if not len(rows_by_group):
        return []
    group_ends = np.cumsum(sizes(codes))
    return np.split(rows_by_group, group_ends[:-1])


def first_rows(codes: np.ndarray) -> np.ndarray:
    """Return the first row of each group."""
    first = np.flatnonzero(~pd.Index(codes).duplicated() & (codes >= 0))
    return first[np.argsort(codes[first])]


def shuffled_ranks(codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Give each row a random place, from 0, within its group."""
    shuffled = np.argsort(rng.random(len(codes)))
    # numpy sorts small integers by their digits, which is several times quicker.
    short_codes = codes.astype(np.min_scalar_type(-count(codes) - 1))
    order = shuffled[np.argsort(short_codes[shuffled], kind="stable")]
    ranks = np.empty(len(codes), np.int64)
    sorted_codes = codes[order]
    group_starts = np.searchsorted(sorted_codes, sorted_codes)
    ranks[order] = np.arange(len(codes)) - group_starts
    return ranks


def indicator(codes: np.ndarray) -> sparse.csr_array:
    """Return the sparse rows × groups matrix of membership."""
    rows = np.flatnonzero(codes >= 0)
    shape = (len(codes), count(codes))
    return sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), shape=shape)


def means(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return groups × columns. An empty group gets 0."""
    sums = indicator(codes).T @ values
    return sums / np.maximum(sizes(codes), 1)[:, None]


def deviations(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Subtract each row's group mean: the paper's projection P_M⊥, without forming it."""
    return values - means(values, codes)[codes]


class ObservedDeviations(NamedTuple):
    values: np.ndarray  # rows × columns, 0 where missing
    freedom: np.ndarray  # each column's degrees of freedom within groups


def observed_deviations(values: np.ndarray, codes: np.ndarray) -> ObservedDeviations:
    """Subtract from each observed value its group's mean of the observed values."""
    observed = ~np.isnan(values)
    membership = indicator(codes).T
    counts = membership @ observed.astype(float)
    centres = membership @ np.where(observed, values, 0.0)
    centres /= np.maximum(counts, 1)
    freedom = np.maximum(counts - 1, 0).sum(0).astype(int)
    return ObservedDeviations(np.where(observed, values - centres[codes], 0.0), freedom)


def sample_rows(n_rows: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """Return all rows, or a random `most` of them, in increasing order."""
    if n_rows <= most:
        return np.arange(n_rows)
    return np.sort(rng.choice(n_rows, most, replace=False))


def evenly_spaced(n_rows: int, most: int) -> np.ndarray:
    """Return all rows, or `most` of them from the first to the last."""
    return np.unique(np.linspace(0, n_rows - 1, most).astype(int))


def index_or_all(mask: np.ndarray) -> np.ndarray | None:
    """Turn a mask into indices, or None if it selects everything, which saves a copy."""
    return None if mask.all() else np.flatnonzero(mask)


def sample_evenly(
    codes: np.ndarray, most: int, least_each: int, rng: np.random.Generator
) -> np.ndarray:
    """Return about `most` rows, as even over the groups as their sizes allow."""
    ranks = shuffled_ranks(codes, rng)
    grouped = codes >= 0
    if np.count_nonzero(grouped) <= most:
        return np.flatnonzero(grouped)
    # Take a row from each group in turn. This many whole turns fit into `most`.
    turns = np.sort(ranks[grouped])[most]
    return np.flatnonzero(grouped & (ranks < max(turns, least_each)))


def combine_with_gaps(*each: np.ndarray) -> np.ndarray:
    """Cross groupings, taking a gap as a level. Only a row that is missing from all is missing."""
    known = np.any([codes >= 0 for codes in each], axis=0)
    gaps_as_levels = [codes + 1 for codes in each]
    return combine(np.where(known, 0, -1), *gaps_as_levels)


def observed_medians(values: np.ndarray) -> np.ndarray:
    """Return each column's median, or NaN. numpy's version for NaN is several times slower."""
    if not len(values):
        return np.full(values.shape[1], np.nan)
    counts = np.maximum((~np.isnan(values)).sum(0), 1)
    ordered = np.array(values.T, order="C")
    ordered.sort(axis=1)  # NaN goes last
    columns = np.arange(values.shape[1])
    lower_middle = ordered[columns, (counts - 1) // 2]
    upper_middle = ordered[columns, counts // 2]
    return (lower_middle + upper_middle) / 2


def is_function_of(codes: np.ndarray, of: np.ndarray) -> bool:
    """Tell whether `codes` is constant within each group of `of`, where both are known."""
    one_group_where_known = np.minimum(codes, 0)
    n_groups = count(combine(of, one_group_where_known))
    n_pairs = count(combine(of, codes))
    return n_pairs == n_groups


def row_levels(values: np.ndarray) -> np.ndarray:
    """Return how far each row's observed values lie above their columns' means, on average."""
    centred = observed_deviations(values, np.zeros(len(values), int))[0]
    return centred.sum(1) / np.maximum((~np.isnan(values)).sum(1), 1)


def as_columns(variable: np.ndarray) -> np.ndarray:
    """Return the indicators of integer codes, or a quantity's z. A gap is a level, or the mean."""
    if variable.dtype.kind == "i":
        return indicator(renumber(variable + 1)).toarray()
    return np.nan_to_num((variable - np.nanmean(variable)) / (np.nanstd(variable) or 1))[:, None]


def with_singles(codes: np.ndarray) -> np.ndarray:
    """Give each row that is in no group a group of its own."""
    return renumber(np.where(codes < 0, np.arange(len(codes)) + count(codes), codes))
