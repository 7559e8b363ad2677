"""Labels for mapped cells, by a vote of their nearest neighbours in the reference.

Neighbours follow any shape, but are noisy where two types meet. A logistic regression is steady
there, so the two have half a say each.

The voters are a sample of the reference's labelled cells, its *landmarks*. Points are cells × PCs.
"""

import numpy as np

from ..._blocks import sizes
from ..._blocks.threads import turn_at_the_limits
from .. import groups
from ..matching.unlabelled import LEAST_PER_BATCH, SAMPLE_SIZE
from ..metrics.neighbours import N_NEIGHBOURS

# Further PCs hold little but noise, which blurs the neighbours.
N_PCS = 20
# With a weaker penalty the regression is too sure of itself, and with a stronger one too unsure.
INVERSE_PENALTY = 0.3


def landmarks(labels: np.ndarray) -> np.ndarray:
    """Return the rows that vote. Rare labels keep all their cells, and common ones a sample."""
    return groups.sample_evenly(labels, SAMPLE_SIZE, LEAST_PER_BATCH, np.random.default_rng(0))


def n_voting_pcs(n_pcs: int, n_genes: int) -> int:
    """With as many PCs as genes, a landmark would give away its cell's values."""
    return max(1, min(N_PCS, n_pcs, n_genes // 2))


def vote(
    points: np.ndarray, voters: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's likeliest label, and its probability."""
    # These are slow to import.
    from sklearn.linear_model import LogisticRegression
    from sklearn.neighbors import KNeighborsClassifier

    present = np.unique(labels)
    if len(present) == 1:
        return np.full(len(points), present[0]), np.ones(len(points))
    # In single precision, as a reference stores them. The regression's penalty needs a unit.
    unit = float(voters.astype(np.float32).std(0).mean()) or 1
    voters = voters.astype(np.float32).astype(float) / unit
    classifiers = [
        KNeighborsClassifier(min(N_NEIGHBOURS, len(voters))),
        LogisticRegression(C=INVERSE_PENALTY, solver="newton-cg"),
    ]
    winners = np.empty(len(points), int)
    probabilities = np.empty(len(points))
    with turn_at_the_limits():
        for classifier in classifiers:
            classifier.fit(voters, labels)
        for rows in sizes.spans(len(points), len(present)):
            each = [classifier.predict_proba(points[rows] / unit) for classifier in classifiers]
            mean = np.mean(each, axis=0)
            winners[rows] = present[mean.argmax(1)]
            probabilities[rows] = mean.max(1)
    return winners, probabilities
