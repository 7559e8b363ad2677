"""What the recipes share."""

from anndata import AnnData

from .._adata.arguments.genes import Genes, read_mask
from .._adata.arguments.plain import read_k
from .._adata.stored import fits
from .._messages import muted


def check_early(
    adata: AnnData, key_added: str, layer: str | None, k: object, controls: Genes | None
) -> str:
    """Check the arguments of the later steps before the first one starts."""
    read_k(k)
    with muted():  # the fit will warn
        read_mask(adata, "all" if controls is None else controls, "controls")
    return fits.check_fit_key(adata, key_added, layer)
