"""The page's figures. Each is drawn without pyplot, whose state belongs to the whole process."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

from .. import pl
from .._messages import InputError
from ..pl._figure import EmptyFigure
from . import mass_spec
from .gene_list import Comparison
from .study import Study

# Sharp at the page's width, and still small enough to mail.
DOTS_PER_INCH = 120
# More points than this only cover each other.
MOST_PCA_POINTS = 5000
# Of the unwanted variables, and again of the biology. Each takes a row of panels.
MOST_PCA_COLOURS = 2
# Each takes a second to draw, and a screen to show.
MOST_DRAWN_COMPARISONS = 6

# It gets an EmptyFigure, which the public plots accept as `ax` but leave out of their types.
Plot: TypeAlias = Callable[[Any], Any]


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    png: str  # in base 64, or empty if it cannot be drawn


def of_any_fit(study: Study) -> list[Picture]:
    unwanted = study.groupings("unwanted")
    biology = study.groupings("biology")
    colours = [*unwanted[:MOST_PCA_COLOURS], *biology[:MOST_PCA_COLOURS]]
    pca = _draw(
        "Principal components",
        "Each dot is one observation, and like ones lie close together. After the correction, "
        "batches should overlap, and biological groups should stay apart.",
        _of_fit(pl.pca, study, color=colours or None, max_obs=MOST_PCA_POINTS),
    )
    pictures = [pca]
    if not study.is_pooled:  # the median of a sparse cell says nothing
        rle = _draw(
            "Relative log expression",
            "RLE is each value less its feature's median. Each bar is one observation, and should "
            "be centred on zero.",
            _of_fit(pl.rle, study, color=colours[0] if colours else None),
        )
        pictures.append(rle)
    if unwanted:
        design = _draw(
            "Design",
            "Arcs join the batches that share replicates, or groups of like observations. "
            "A batch in red is linked to no other.",
            _of_fit(pl.design, study, unwanted[0], biology=biology),
        )
        pictures.append(design)
    k_profile = _draw(
        "Choice of k",
        "k is the number of unwanted patterns, or factors, that were removed. The dashed line "
        "marks it.",
        _of_fit(pl.k_profile, study),
    )
    return [*pictures, k_profile]


def of_unmatched(study: Study, column: str) -> Picture:
    return _draw(
        "Where the unmatched cells lie",
        "They are marked False.",
        _of_fit(pl.pca, study, color=column, max_obs=MOST_PCA_POINTS),
    )


def of_runs(study: Study) -> list[Picture]:
    """Draw the drift, the loading and the QCs, as far as the fit has them."""
    pictures = []
    order = study.run_order()
    if order:
        drift = _draw(
            "Drift",
            "The features that drift most, along the order of injection. Dotted lines part the "
            "batches. After the correction, the dots should lie level.",
            _of_fit(pl.drift, study, order),
        )
        pictures.append(drift)
    if not study.is_mass_spec:
        return pictures
    if "loading" in study.params and study.has_column(f"{study.key}_loading"):
        was_removed = f"{study.key}_normalised" in study.adata.layers
        loading = _draw(
            "Loading",
            "Each run's overall level, which follows the amount of material. A step of 1 is a "
            f"doubling. It was {'removed' if was_removed else 'left in'}.",
            partial(mass_spec.loading, study),
        )
        pictures.append(loading)
    if mass_spec.has_qcs(study):
        qcs = _draw(
            "QCs",
            "QCs are injections of one pool, so they should agree. The further left the curve, "
            "the more precise the features.",
            partial(mass_spec.qc_precision, study),
        )
        pictures.append(qcs)
    return pictures


def of_comparisons(comparisons: list[Comparison], unit: str | None) -> dict[str, list[Picture]]:
    """Draw those with the most genes found. The keys are their titles."""
    most_found_first = sorted(comparisons, key=lambda one: -len(one.found))
    drawn = most_found_first[:MOST_DRAWN_COMPARISONS]
    return {one.title: _of_comparison(one, unit) for one in drawn}


def _of_comparison(comparison: Comparison, unit: str | None) -> list[Picture]:
    rows = comparison.rows.copy()
    rows.attrs["unit"] = unit or "effect"
    colours = "Those found are coloured."
    if comparison.is_signed:
        colours = "Red is up, and blue is down."
    volcano = _draw(
        "Volcano",
        f"Each dot is a feature: the higher, the stronger the evidence. {colours}",
        lambda figure: pl.volcano(rows, ax=figure, show=False),
    )
    histogram = _draw(
        "P-values",
        "They should lie flat, with a spike at zero if features differ. A hump, or a rise to "
        "the right, means that the model misses something or is too cautious.",
        lambda figure: pl.pvalues(rows, ax=figure, show=False),
    )
    return [volcano, histogram]


def _of_fit(plot: Callable[..., Any], study: Study, *arguments: Any, **options: Any) -> Plot:
    options |= {"key": study.key, "show": False}
    return lambda figure: plot(study.whole, *arguments, ax=figure, **options)


def _draw(title: str, caption: str, plot: Plot) -> Picture:
    figure = EmptyFigure()
    try:
        plot(figure)
    except InputError as error:
        return Picture(title, f"This cannot be drawn: {error}", png="")
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
    return Picture(title, caption, base64.b64encode(file.getvalue()).decode())
