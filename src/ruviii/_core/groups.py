"""Arithmetic on groups of rows. Groups are integer codes from 0, with -1 for "in no group"."""

import numpy as np
from scipy import sparse


def renumber(codes: np.ndarray) -> np.ndarray:
    """Give the groups the numbers 0, 1, … in order of first appearance."""
    out = np.full(len(codes), -1, np.int64)
    member = codes >= 0
    _, first, inverse = np.unique(codes[member], return_index=True, return_inverse=True)
    out[member] = np.argsort(np.argsort(first))[inverse]
    return out


def combine(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Cross several groupings. A row that is missing from one is missing from the result."""
    codes = renumber(first)
    for other in others:
        codes = renumber(np.where((codes >= 0) & (other >= 0), codes * count(other) + other, -1))
    return codes


def count(codes: np.ndarray) -> int:
    return int(codes.max(initial=-1)) + 1


def sizes(codes: np.ndarray) -> np.ndarray:
    return np.bincount(codes[codes >= 0])


def drop_small(codes: np.ndarray, least: int) -> np.ndarray:
    """Dissolve the groups with fewer than `least` rows."""
    return renumber(np.where(np.append(sizes(codes), 0)[codes] >= least, codes, -1))


def members(codes: np.ndarray) -> list[np.ndarray]:
    """List each group's rows."""
    order = np.argsort(codes, kind="stable")[np.count_nonzero(codes < 0) :]
    return np.split(order, np.cumsum(sizes(codes))[:-1]) if len(order) else []


def first_rows(codes: np.ndarray) -> np.ndarray:
    """Return the first row of each group."""
    values, first = np.unique(codes, return_index=True)
    return first[values >= 0]


def shuffled_ranks(codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Give each row a random place, from 0, within its group."""
    order = np.lexsort((rng.random(len(codes)), codes))
    ranks = np.empty(len(codes), np.int64)
    ranks[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return ranks


def indicator(codes: np.ndarray) -> sparse.csr_array:
    """Return the sparse rows × groups matrix of membership."""
    rows = np.flatnonzero(codes >= 0)
    return sparse.csr_array(
        (np.ones(len(rows)), (rows, codes[rows])), shape=(len(codes), count(codes))
    )


def means(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return (indicator(codes).T @ values) / np.maximum(sizes(codes), 1)[:, None]


def deviations(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Subtract each row's group mean: the paper's projection P_M⊥, without forming it."""
    return values - means(values, codes)[codes]


def observed_deviations(values: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return deviations from the observed group means, 0 where missing, and each column's freedom."""
    seen, membership = ~np.isnan(values), indicator(codes).T
    counts = membership @ seen.astype(float)
    centres = (membership @ np.where(seen, values, 0.0)) / np.maximum(counts, 1)
    return np.where(seen, values - centres[codes], 0.0), np.maximum(counts - 1, 0).sum(0).astype(
        int
    )


def sample_rows(n_rows: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """Return all rows, or a random `most` of them, in increasing order."""
    return np.arange(n_rows) if n_rows <= most else np.sort(rng.choice(n_rows, most, replace=False))


def index_or_all(mask: np.ndarray) -> np.ndarray | None:
    """Turn a mask into indices, or None if it selects everything, which saves a copy."""
    return None if mask.all() else np.flatnonzero(mask)


def sample_evenly(
    codes: np.ndarray, most: int, least_each: int, rng: np.random.Generator
) -> np.ndarray:
    """Return about `most` rows, as even over the groups as their sizes allow."""
    ranks = shuffled_ranks(codes, rng)
    ordered = np.sort(ranks[codes >= 0])
    cap = max(ordered[most], least_each) if len(ordered) > most else len(ordered)
    return np.flatnonzero((codes >= 0) & (ranks < cap))


def combine_with_gaps(*each: np.ndarray) -> np.ndarray:
    """Cross groupings, taking a gap as a level. Only a row that is missing from all is missing."""
    known = np.any([codes >= 0 for codes in each], axis=0)
    return combine(np.where(known, 0, -1), *(codes + 1 for codes in each))


def observed_medians(values: np.ndarray) -> np.ndarray:
    """Return each column's median, or NaN. numpy's version for NaN is several times slower."""
    if not len(values):
        return np.full(values.shape[1], np.nan)
    ordered, counts = np.array(values.T, order="C"), np.maximum((~np.isnan(values)).sum(0), 1)
    ordered.sort(axis=1)
    columns = np.arange(values.shape[1])
    return (ordered[columns, (counts - 1) // 2] + ordered[columns, counts // 2]) / 2


def is_function_of(codes: np.ndarray, of: np.ndarray) -> bool:
    """Tell whether `codes` is constant within each group of `of`, where both are known."""
    return count(combine(of, codes)) == count(combine(of, np.minimum(codes, 0)))
