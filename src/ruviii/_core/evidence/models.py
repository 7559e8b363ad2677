"""Which terms a test of specimens can hold."""

from dataclasses import dataclass

import numpy as np

from ..._messages import Argument, Cure, Fact, InputError, examples
from .. import groups
from .specimens import rank


@dataclass(frozen=True)
class Model:
    factor: np.ndarray
    others: np.ndarray
    terms: list[str]
    left_out: list[str]
    paired: bool

    def describe(self, k: int, n_specimens: int, named_by: list[str]) -> str:
        terms = [*map(str, self.terms), *[f"{k} factor{'s' * (k > 1)} of Ŵ"] * (k > 0)]
        text = f"~ {' + '.join(terms)}, on {n_specimens} {'paired ' * self.paired}specimens"
        text += f" ({', '.join(map(str, named_by))})" * bool(named_by)
        return text + f"; {examples(self.left_out)} cannot be estimated" * bool(self.left_out)


def build(
    name: str,
    factor: np.ndarray,
    specimen: np.ndarray,
    given: dict[str, np.ndarray],
    own: dict[str, np.ndarray],
) -> Model:
    """Take every `given` term, and those of the fit's `own` that leave something to measure the error with."""
    n, specimen = len(specimen), groups.renumber(specimen)
    if not factor.shape[1]:
        raise InputError(
            Fact(
                Argument("factor"),
                f" {name!r} lacks its baseline or any other level, so there is nothing to compare.",
            )
        )
    paired = groups.count(specimen) < n
    others = groups.indicator(specimen).toarray() if paired else np.ones((n, 1))

    def confounded(*columns: np.ndarray) -> bool:
        return rank(*columns, factor) < rank(*columns) + factor.shape[1]

    if confounded(others):
        raise InputError(
            Fact(
                "Some levels of ",
                Argument("factor"),
                f" {name!r} share specimens and others don't, which one model cannot test.",
            ),
            Cure("Compare two levels at a time, on a subset."),
        )
    base, terms, left_out = others, [name, *["specimen"] * paired], []
    for term, columns in {**given, **own}.items():
        # Batches that are the specimens themselves are the unit of the test, not a covariate.
        if term in own and paired and rank(base, columns) == rank(base):
            continue  # the specimens' own levels hold it
        if term in own and (columns.shape[1] > 1 and rank(base, columns) == n):
            left_out.append(term)
        elif confounded(others, columns):
            cause = (
                repr(term)
                if confounded(base, columns)
                else f"{examples([*terms[1:], term], 10)} together"
            )
            cure = (
                Cure(
                    "If its levels are the independent units, give it as ", Argument("sample"), "."
                )
                if term in own
                else Cure("Leave that out.")
            )
            raise InputError(
                Fact(
                    Argument("factor"),
                    f" {name!r} is wholly confounded with {cause}, so their effects cannot be "
                    "told apart.",
                ),
                cure,
            )
        elif term in own and rank(others, columns, factor) == n:
            left_out.append(term)
        else:
            others, terms = np.hstack([others, columns]), [*terms, term]
    if rank(others, factor) == n:
        raise InputError(
            f"{groups.count(specimen)} specimens leave no degrees of freedom to measure "
            f"the error of {examples(terms, 10)}.",
            Cure("It needs more specimens, or fewer ", Argument("covariates"), "."),
        )
    return Model(factor, others, terms, left_out, paired)
