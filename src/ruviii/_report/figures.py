"""The page's figures. Each is drawn without pyplot, whose state belongs to the whole process."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

from .. import pl
from .._messages import Argument, InputError, message_of
from ..pl._figure import EmptyFigure
from . import mass_spec
from .gene_list import N_TOP_GENES, Comparison
from .study import AssessedFit

# Sharp at the page's width, and still small enough to mail.
DOTS_PER_INCH = 120
# More points than this only cover each other.
MOST_PCA_POINTS = 5000
# Of the unwanted variables, and again of the biology. Each takes a picture.
MOST_PCA_COLOURS = 2
# More names of flagged samples would cover each other.
MOST_NAMES = 12
# Each takes a second to draw, and a screen to show.
MOST_DRAWN_COMPARISONS = 6
# In inches. A picture of more batches than fit a phone is widened, so that no names overlap.
WIDTH_OF_A_BATCH = 0.2

# It gets an EmptyFigure, which the public plots accept as `ax` but leave out of their types.
Plot: TypeAlias = Callable[[Any], Any]


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    png: str  # in base 64, or empty if it cannot be drawn


def _colours(study: AssessedFit) -> list[str]:
    unwanted = study.groupings("unwanted")
    biology = study.groupings("biology")
    return [*unwanted[:MOST_PCA_COLOURS], *biology[:MOST_PCA_COLOURS]]


def _named(study: AssessedFit) -> list[str]:
    return list(study.flagged.index[:MOST_NAMES])


def of_components(study: AssessedFit) -> list[Picture]:
    dots = "Each dot is one observation, and like ones lie close together."
    plot = partial(_of_fit, pl.pca, study, max_obs=MOST_PCA_POINTS, label=_named(study))
    pictures = []
    for name in _colours(study):
        aim = "stay as distinct as they were" if name in study.groupings("biology") else "overlap"
        caption = f"{dots} After the correction, these groups should {aim}."
        pictures.append(_draw(f"Principal components, by {name}", caption, plot(color=name)))
    return pictures or [_draw("Principal components", dots, plot())]


def of_the_fit(study: AssessedFit) -> list[Picture]:
    colours = _colours(study)
    unwanted = study.groupings("unwanted")
    pictures = []
    if not study.is_pooled:  # the median of a sparse cell says nothing
        rle = _draw(
            "Relative log expression",
            "RLE is each value less its feature's median. Each bar is one observation, and should "
            "be centred on zero.",
            _of_fit(pl.rle, study, color=colours[0] if colours else None, label=_named(study)),
        )
        pictures.append(rle)
    if unwanted and not study.is_mapping:  # the links are the reference's
        pictures.append(_of_design(study, unwanted[0]))
    if len(study.tried_ks) > 1:
        k_profile = _draw(
            "Choice of k",
            "k is the number of unwanted patterns, or factors, that were removed. The dashed line "
            "marks it.",
            _of_fit(pl.k_profile, study),
        )
        pictures.append(k_profile)
    return pictures


def _of_design(study: AssessedFit, batch: str) -> Picture:
    caption = (
        "Arcs join the batches that share replicates, QCs or groups of like observations. "
        "A batch with orange tiles and a red name is linked to no other."
    )
    if study.is_mass_spec:
        caption += " This recipe can level the batches without links."
    draw = _of_fit(pl.design, study, batch, biology=study.groupings("biology"))

    def plot(figure: EmptyFigure) -> None:
        figure.widest = max(figure.widest, WIDTH_OF_A_BATCH * study.column(batch).nunique())
        draw(figure)

    return _draw("Design", caption, plot)


def of_unmatched(study: AssessedFit, column: str) -> Picture:
    return _draw(
        "Where the unmatched cells lie",
        "They are marked False.",
        _of_fit(pl.pca, study, color=column, max_obs=MOST_PCA_POINTS),
    )


def of_runs(study: AssessedFit) -> list[Picture]:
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
    n_labels = min(len(comparison.found), N_TOP_GENES)
    volcano = _draw(
        "Volcano",
        f"Each dot is a feature: the higher, the stronger the evidence. {colours}",
        lambda figure: pl.volcano(rows, n_labels=n_labels, ax=figure, show=False),
    )
    histogram = _draw(
        "P-values",
        "They should lie flat, with a tall first bar if features differ. A hump, or a rise to "
        "the right, means that the model misses something or is too cautious.",
        lambda figure: pl.pvalues(rows, ax=figure, show=False),
    )
    return [volcano, histogram]


def _of_fit(plot: Callable[..., Any], study: AssessedFit, *arguments: Any, **options: Any) -> Plot:
    options |= {"key": study.key, "show": False}
    return lambda figure: plot(study.whole, *arguments, ax=figure, **options)


def _draw(title: str, caption: str, plot: Plot) -> Picture:
    figure = EmptyFigure()
    try:
        plot(figure)
    except InputError as error:
        reason = message_of(error).fact.text(Argument.as_words)  # its cures are for the plot
        return Picture(title, f"This cannot be drawn: {reason}", png="")
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
    return Picture(title, caption, base64.b64encode(file.getvalue()).decode())
