"""The page's figures. Each is drawn without pyplot, whose state belongs to the whole process."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from anndata import AnnData

from .. import pl
from .._messages import InputError
from ..pl._figure import EmptyFigure

# Sharp at the page's width, and still small enough to mail.
DOTS_PER_INCH = 120
# More points than this only cover each other.
MOST_PCA_POINTS = 5000
# Of the unwanted variables, and again of the biology. Each takes a row of panels.
MOST_PCA_COLOURS = 2


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    png: str  # in base 64, or empty if it cannot be drawn


def draw_figures(
    adata: AnnData, key: str, params: dict[str, Any], unwanted: list[str], biology: list[str]
) -> list[Picture]:
    """Draw the figures that suit a fit. `unwanted` and `biology` are `obs` columns of groups."""
    colours = [*unwanted[:MOST_PCA_COLOURS], *biology[:MOST_PCA_COLOURS]]
    pca = _draw(
        "Principal components",
        "After the correction, batches should overlap, and biological groups should stay apart.",
        partial(pl.pca, adata, color=colours or None, max_obs=MOST_PCA_POINTS, key=key),
    )
    rle = _draw(
        "Relative log expression",
        "Each bar is one observation, and should be centred on zero. "
        "For sparse single cells this says little.",
        partial(pl.rle, adata, color=colours[0] if colours else None, key=key),
    )
    pictures = [pca, rle]
    if unwanted:
        design = _draw(
            "Design",
            "Arcs join the batches that replicates or pseudo-samples link. "
            "A batch in red is linked to no other.",
            partial(pl.design, adata, unwanted[0], biology=biology, key=key),
        )
        pictures.append(design)
    k_profile = _draw(
        "Choice of k",
        "k is the number of unwanted factors that were removed.",
        partial(pl.k_profile, adata, key=key),
    )
    pictures.append(k_profile)
    order = _run_order_column(adata, params)
    if order:
        drift = _draw(
            "Drift",
            "The features that drift most, along the run order.",
            partial(pl.drift, adata, order, key=key),
        )
        pictures.append(drift)
    return pictures


def _run_order_column(adata: AnnData, params: dict[str, Any]) -> str | None:
    """Return the recipe's `order`, or that of the `pp.drift` whose layer the fit read."""
    if params.get("order"):
        return params["order"]
    entry_of_layer = adata.uns.get(params.get("layer"), {})
    return entry_of_layer.get("params", {}).get("order")


def _draw(title: str, caption: str, plot: Callable[..., Any]) -> Picture:
    figure = EmptyFigure()
    try:
        plot(ax=figure, show=False)
    except InputError as error:
        return Picture(title, f"This cannot be drawn: {error}", png="")
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
    return Picture(title, caption, base64.b64encode(file.getvalue()).decode())
