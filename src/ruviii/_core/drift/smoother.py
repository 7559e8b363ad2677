"""Each feature's level and trend in each batch: a Gaussian process, with its strength chosen by marginal likelihood."""

import numpy as np

from ..._blocks import sizes
from ..._blocks.threads import map_on_threads
from .. import groups
from .runs import FEWEST_RUNS, Batch, Runs

# The drift's variance over the noise's.
STRENGTHS = np.append(0, 3.0 ** np.arange(-4, 6))
SHARED = 0.3  # how much a feature's other batches say about its strength in this one
ROUNDS, WINDOW = 3, 7
CLIP, DROP = 1.5, 4.0  # in robust standard deviations


def _lasting(values: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Return the median of each run and its neighbours where that is beyond `least`, and 0 elsewhere."""
    out, n = np.zeros_like(values), len(values) - WINDOW + 1

    def in_window(flags: np.ndarray) -> np.ndarray:
        return np.add.reduce([flags[i : i + n] for i in range(WINDOW)], dtype=np.int8)

    # Counting finds the few windows that are worth sorting.
    counts, beyond = (
        in_window(~np.isnan(values)),
        np.maximum(in_window(values > least), in_window(values < -least)),
    )
    starts, features = np.nonzero((2 * beyond > counts) & (counts > WINDOW // 2))
    windows = values[starts + np.arange(WINDOW)[:, None], features]
    out[starts + WINDOW // 2, features] = groups.observed_medians(windows)
    out[: WINDOW // 2], out[-(WINDOW // 2) :] = out[WINDOW // 2], out[-(WINDOW // 2) - 1]
    return out


def _tamed(residuals: np.ndarray, runs: Runs) -> np.ndarray:
    """Clip the residuals, and drop wild ones. A shift that lasts several runs is drift, and stays."""
    size, out = np.abs(residuals), np.zeros_like(residuals)
    overall = np.nan_to_num(groups.observed_medians(size))
    # Where most values tie, as at a detection limit, the median says nothing.
    overall = np.where(overall > 0, overall, np.nansum(size, axis=0) / len(size))
    for batch in runs.batches:
        own, spread = (
            residuals[batch.rows],
            1.4826 * np.fmax(groups.observed_medians(size[batch.rows]), overall),
        )
        lasting = _lasting(own, CLIP * spread) if len(batch.variances) else np.zeros_like(own)
        own = own - lasting
        out[batch.rows] = lasting + np.where(
            np.abs(own) < DROP * spread, np.clip(own, -CLIP * spread, CLIP * spread), 0
        )
    return out


def _median_polish(y: np.ndarray, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
    """Return the part of y that is the batches' medians, and that which is the groups'."""
    levels, kept = np.zeros_like(y), np.zeros_like(y)
    every = [
        (levels, [batch.rows for batch in runs.batches]),
        *((kept, groups.members(codes)) for codes in runs.kinds),
    ]
    for part, members in every * (2 if runs.kinds else 1):
        for rows in members:
            part[rows] += np.nan_to_num(
                groups.observed_medians(y[rows] - levels[rows] - kept[rows])
            )
    return levels, kept


def _likelihoods(batch: Batch, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return strengths × features. Gaps are taken to thin the runs evenly, which is near enough to choose by."""
    counts = seen.sum(0)
    share = np.maximum(counts, 1) / len(seen)
    centred = (values - (values * seen).sum(0) / np.maximum(counts, 1)) * seen
    along, total = (batch.basis[:, 1:].T @ centred) ** 2 / share, (centred**2).sum(0)
    along *= total / np.maximum(np.maximum(along.sum(0), total), 1e-300)
    out = np.zeros((len(STRENGTHS), len(counts)))
    for row, strength in zip(out, STRENGTHS, strict=True):
        signal = strength * batch.variances[:, None] * share
        left = total - (along * signal / (1 + signal)).sum(0)
        row[:] = -0.5 * ((counts - 1) * np.log(left + 1e-300) + np.log1p(signal).sum(0))
    return (out - out[0]) * ((counts >= FEWEST_RUNS) & (total > 0))


def _strengths(values: np.ndarray, seen: np.ndarray, runs: Runs) -> np.ndarray:
    each = np.array(
        [_likelihoods(batch, values[batch.rows], seen[batch.rows]) for batch in runs.batches]
    )
    enough = np.array(
        [
            (seen[batch.rows].sum(0) >= FEWEST_RUNS) & bool(len(batch.variances))
            for batch in runs.batches
        ]
    )
    return STRENGTHS[(each + SHARED * (each.sum(0) - each)).argmax(1)] * enough


def _solve(
    values: np.ndarray, seen: np.ndarray, runs: Runs, design: np.ndarray, strengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the curves and the groups' levels, fitted together to the observed values."""
    n, q = values.shape[1], design.shape[1]
    normal, right, solved = np.zeros((n, q, q)), (design.T @ (values * seen)).T, []
    for batch, strength in zip(runs.batches, strengths, strict=True):
        basis, mask, m = batch.basis, seen[batch.rows].T, batch.basis.shape[1]
        present = np.flatnonzero(design[batch.rows].any(0))
        own = design[np.ix_(batch.rows, present)]
        both = np.hstack([basis, own])
        gram = (mask @ (both[:, :, None] * both[:, None]).reshape(len(both), -1)).reshape(
            n, len(both.T), -1
        )
        # The slight pull on the level settles a confounded design in favour of the groups.
        penalty = np.column_stack(
            [np.full(n, 1e-7), 1 / np.maximum(np.outer(strength, batch.variances), 1e-12)]
        )
        gram[:, np.arange(m), np.arange(m)] += penalty
        sides = np.concatenate(
            [((values[batch.rows].T * mask) @ basis)[..., None], gram[:, :m, m:]], axis=2
        )
        answer = np.linalg.solve(gram[:, :m, :m], sides)
        swept = gram[:, m:, :m] @ answer
        normal[:, present[:, None], present] += gram[:, m:, m:] - swept[..., 1:]
        right[:, present] -= swept[..., 0]
        solved.append((present, answer))
    levels = np.linalg.solve(normal + 1e-11 * np.eye(q), right[..., None])
    curves = np.zeros_like(values)
    for batch, (present, answer) in zip(runs.batches, solved, strict=True):
        curves[batch.rows] = (
            batch.basis @ (answer[..., :1] - answer[..., 1:] @ levels[:, present])[..., 0].T
        )
    return curves, design @ levels[..., 0].T


def _some_features(y: np.ndarray, runs: Runs, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    batched = np.zeros((len(y), 1), bool)
    for batch in runs.batches:
        batched[batch.rows] = True
    y = np.where(batched, y - np.nan_to_num(groups.observed_medians(y)), np.nan).astype(float)
    seen = (~np.isnan(y)).astype(float)
    curves, kept = _median_polish(y, runs)
    for _ in range(ROUNDS):
        values = curves + _tamed(y - curves - kept, runs)
        strengths = _strengths(values, seen, runs)
        curves, kept = _solve(values + kept, seen, runs, design, strengths)
    curves -= (curves * seen).sum(0) / np.maximum(
        seen.sum(0), 1
    )  # so that each feature keeps its mean
    return curves * batched, strengths.max(0) > 0


def fit_curves(y: np.ndarray, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
    """Return runs × features of drift, and which features got more than levels."""
    columns = [groups.indicator(codes).toarray() for codes in runs.kinds]
    design = np.hstack([np.empty((len(y), 0)), *columns])
    width = max(len(batch.basis.T) for batch in runs.batches) + design.shape[1]
    parts = sizes.spans(
        y.shape[1], max(4 * len(y), width**2, width * design.shape[1] * len(runs.batches))
    )
    curves, smoothed = np.empty(y.shape, y.dtype), np.empty(y.shape[1], bool)
    results = map_on_threads(
        _some_features, ((y[:, part], runs, design) for part in parts), alone=len(parts) == 1
    )
    for part, result in zip(parts, results, strict=True):
        curves[:, part], smoothed[part] = result
    return curves, smoothed
