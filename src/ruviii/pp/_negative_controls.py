import numpy as np
from anndata import AnnData

from .._adata.arguments.genes import Genes, read_mask, read_mask_var
from .._adata.arguments.labels import read_each, read_numbers, refuse_confounded, refuse_two_roles
from .._adata.arguments.plain import Columns, Seed, read_rng, storable, whole_number
from .._adata.arguments.values import read_matrix
from .._adata.stored import chosen_controls
from .._adata.stored.transaction import target
from .._blocks import Matrix
from .._core import groups
from .._core.controls import choice
from .._core.labels import Labels, crossed
from .._core.matching import unlabelled
from .._messages import Argument, Cure, Fact, InputError, logger, warn


def negative_controls(
    adata: AnnData,
    *,
    genes: Genes | None = None,
    unwanted: Columns = None,
    continuous: Columns = None,
    biology: Columns = None,
    n_genes: float | None = None,
    n_hidden: int = 10,
    layer: str | None = None,
    rng: Seed = 0,
    key_added: str = "negative_control",
    copy: bool = False,
) -> AnnData | None:
    """Choose negative controls: from a list, from the data, or from a list by the data.

    From the data, a gene's score is the log2 ratio of its unwanted to its biological variance.
    Genes that barely vary, as most do in UMI data, score near 0 and lose to those that show
    the unwanted variation.

    Parameters
    ----------
    adata
        Log-scale data.
    genes
        Candidates, such as housekeeping genes or spike-ins: names, a mask or a boolean `var`
        column. Given alone, they are all taken.
    unwanted, continuous
        Categorical and numeric `obs` columns of unwanted variation.
    biology
        `obs` columns whose combination is the biology to keep, or a column of replicate labels.
        With None, groups of like observations stand in for it, found as in :func:`ruviii.pp.prps`.
    n_genes
        How many to take, or what share of the candidates. The default is a fifth of all genes,
        at least 50, and at most half of the candidates.
    n_hidden
        Up to this many factors of the variation within a biology count as unwanted too.
    layer
        The values to score, if not `X`.
    rng
        Seed for the grouping and the hidden factors.
    key_added
        The `var` column to write, and to give the fit as ``controls``.
    copy
        Return a copy, and leave `adata` alone.

    Returns
    -------
    AnnData or None
        Sets the flags ``var[key_added]`` and ``uns[key_added]``. From the data it also sets
        ``var[f"{key_added}_score"]``, and the shares of variance ``var[f"{key_added}_unwanted"]``
        and ``var[f"{key_added}_biological"]``.

    Examples
    --------
    >>> adata = ruv.datasets.simulate()
    >>> ruv.pp.negative_controls(adata, unwanted="batch", biology="group")
    >>> int(adata.var["negative_control"].sum())
    200
    """
    adata = target(adata, copy)
    key = chosen_controls.check_controls_key(adata, key_added)
    generator = read_rng(rng)
    n_genes = _read_n_genes(n_genes)
    n_hidden = whole_number(n_hidden, "n_hidden", least=0)
    candidates = read_mask(adata, "all" if genes is None else genes, "genes")
    factors = read_each(adata, unwanted, "unwanted")
    quantities = read_numbers(adata, continuous, "continuous")
    biology_columns = read_each(adata, biology, "biology", small_groups=True)
    params = storable(
        unwanted=list(factors),
        continuous=list(quantities),
        biology=list(biology_columns),
        listed=None if genes is None else True,
        n_genes=n_genes,
        n_hidden=n_hidden,
        layer=layer,
        rng=rng,
    )
    if not (factors or quantities or biology_columns):
        if genes is None or n_genes is not None:
            raise InputError(
                Fact(
                    "To choose controls from the data, give ",
                    Argument("unwanted"),
                    ", ",
                    Argument("continuous"),
                    " or ",
                    Argument("biology"),
                    ".",
                ),
                Cure("To take a list as it is, give only ", Argument("genes"), "."),
            )
        chosen_controls.write_controls(adata, key, candidates, {}, params)
        return adata if copy else None

    refuse_two_roles(factors, quantities, biology_columns)
    for name, levels in factors.items():
        refuse_confounded(name, levels, biology_columns)
    matrix = read_matrix(adata, layer)
    quantity_values = list(quantities.values())
    if biology_columns:
        biology_codes = crossed(biology_columns, adata.n_obs).codes
    else:
        biology_codes = _find_biology(adata, matrix, factors, quantity_values, generator)
    _refuse_unmeasurable(biology_codes)

    factor_codes = [levels.codes for levels in factors.values()]
    chosen, shares = choice.choose(
        matrix,
        candidates,
        biology_codes,
        factor_codes,
        quantity_values,
        n_genes,
        n_hidden,
        generator,
    )
    if n_genes is not None and chosen.sum() < int(n_genes):
        warn(
            Fact(
                Argument("n_genes"),
                f" is {n_genes:,}, but only {chosen.sum():,} candidates vary. "
                "All of those are taken.",
            )
        )
    scores = {
        "score": choice.scores(shares),
        "unwanted": shares.unwanted,
        "biological": shares.biological,
    }
    chosen_controls.write_controls(adata, key, chosen, scores, params)
    logger.info("Chose %d negative controls from %d candidates.", chosen.sum(), candidates.sum())
    return adata if copy else None


def _read_n_genes(n_genes: float | None) -> float | None:
    is_share = isinstance(n_genes, float) and 0 < n_genes < 1
    if n_genes is None or is_share:
        return n_genes
    return whole_number(n_genes, "n_genes", others=", or a share between 0 and 1")


def _find_biology(
    adata: AnnData,
    matrix: Matrix,
    factors: dict[str, Labels],
    quantities: list[np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Return groups of like observations, which stand in for labels of the biology."""
    batch = crossed(factors, adata.n_obs).codes
    genes = read_mask_var(adata, ...)
    one_condition = np.zeros_like(batch)
    min_size = 1  # no pseudo-samples are made from these groups, so any size will do
    return unlabelled.find_biology(matrix, genes, batch, one_condition, quantities, min_size, rng)


def _refuse_unmeasurable(biology_codes: np.ndarray) -> None:
    n_groups = groups.count(biology_codes)
    n_labelled = (biology_codes >= 0).sum()
    if not 1 < n_groups < n_labelled:
        raise InputError(
            Fact(
                Argument("biology"),
                f" makes {n_groups} groups of {n_labelled} observations, "
                "so biological variance cannot be measured.",
            ),
            Cure("Give a column that groups observations, not barcodes or a single label."),
        )
