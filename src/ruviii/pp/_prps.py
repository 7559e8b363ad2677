import numpy as np
from anndata import AnnData

from .._adata.arguments.genes import read_flags, read_mask_var
from .._adata.arguments.labels import read_each, read_numbers, refuse_confounded, refuse_two_roles
from .._adata.arguments.plain import Columns, Seed, read_rng, storable, whole_number
from .._adata.arguments.values import read_matrix
from .._adata.stored import pseudo_samples
from .._adata.stored.transaction import target
from .._core.labels import Labels, crossed, crossed_with_gaps
from .._core.prps import building, matching
from .._messages import Argument, Fact, InputError, logger


def prps(
    adata: AnnData,
    unwanted: Columns = None,
    *,
    continuous: Columns = None,
    biology: Columns = None,
    within: Columns = None,
    anchors: str | None = None,
    match_unlabelled: bool = False,
    pool: bool = False,
    size: int | None = 15,
    min_size: int = 3,
    max_samples: int = 1000,
    layer: str | None = None,
    rng: Seed = 0,
    key_added: str = "prps",
    copy: bool = False,
) -> AnnData | None:
    """Make pseudo-replicates of pseudo-samples (PRPS), for studies without replicates.

    A pseudo-sample is the mean of observations that share their biology and their level of an
    unwanted variable. Pseudo-samples with the same biology form a set, and the fit treats
    them as replicates.

    Parameters
    ----------
    adata
        Log-scale data.
    unwanted
        Categorical `obs` columns, such as batch, whatever their dtype. Each gets its own sets.
    continuous
        Numeric `obs` columns, such as library size. The lowest and the highest third of each
        biology form a set, within one batch where the numbers allow.
    biology
        `obs` columns whose combination is the biology to keep. An observation with a missing
        label joins no set. With None, like observations are grouped in each batch and matched
        across batches, on the highly variable genes where those are marked.
    within
        `obs` columns, such as a treatment, that no set may cross.
    anchors
        A boolean `obs` column that marks a reference sample run in every batch. Only it joins the sets,
        so it defines the correction of all samples of its batch.
    match_unlabelled
        Where `biology` is known for only some observations, match the rest as if there were no labels.
        A matched group takes the label that its labelled members agree on.
    pool
        Make the sets for a fit with ``pool=True``: no stratum is split, and matching bridges larger batch
        effects. It also sets ``obs[f"{key_added}_state"]``, which that fit reads in place of the sets: it holds
        the kinds that only one batch has too, and the matched groups within a label.
    size
        A stratum of at least twice this many observations is split at random. None never splits.
    min_size
        A stratum of fewer observations gives no pseudo-sample.
    max_samples
        Pseudo-samples grow beyond `size` to keep to this many for each variable.
        Every stratum still gives one.
    layer
        The values to match on, if not `X`. Known biology needs none.
    rng
        Seed for the splits and the matching.
    key_added
        The name to give the fit as ``prps``. To add to earlier pseudo-samples, choose a new
        name and give the fit both. The same name replaces them.
    copy
        Return a copy, and leave `adata` alone.

    Returns
    -------
    AnnData or None
        Sets ``obs[f"{key_added}_{variable}_sample"]`` and ``obs[f"{key_added}_{variable}_set"]``,
        which the fit reads and you may edit, and ``uns[key_added]``.

    Examples
    --------
    >>> adata = ruv.datasets.bladder()
    >>> ruv.pp.prps(adata, "batch", biology="status")
    >>> adata.uns["prps"]["summary"]
      variable  n_pseudo_samples  n_sets  n_observations
    0    batch                 7       3              57
    """
    adata = target(adata, copy)
    min_size, max_samples = (
        whole_number(min_size, "min_size"),
        whole_number(max_samples, "max_samples"),
    )
    if size is not None:
        size = max(whole_number(size, "size", others=", or None"), min_size)
    generator = read_rng(rng)
    factors, quantities = (
        read_each(adata, unwanted, "unwanted"),
        read_numbers(adata, continuous, "continuous"),
    )
    known, conditions = read_each(adata, biology, "biology"), read_each(adata, within, "within")
    if not factors and not quantities:
        raise InputError(
            Fact(
                "Name the unwanted variation: `obs` columns in ",
                Argument("unwanted"),
                ", ",
                Argument("continuous"),
                " or both.",
            )
        )
    refuse_two_roles(factors, quantities, {**known, **conditions})
    key = pseudo_samples.check_prps_key(adata, key_added, [*factors, *quantities], pool)
    batch, condition = crossed_with_gaps(factors, adata.n_obs), crossed(conditions, adata.n_obs)
    kinds = crossed(known, adata.n_obs) if known else Labels(np.full(adata.n_obs, -1), [])
    used = np.ones(adata.n_obs, bool) if anchors is None else read_flags(adata, anchors, "anchors")
    matches = (match_unlabelled or not known) and (kinds.codes < 0).any()
    for name, levels in factors.items():
        refuse_confounded(
            name, levels, conditions if matches else {**known, **conditions}, min_size
        )
    if matches or layer is not None:
        matrix = read_matrix(adata, layer)

    states = kinds
    if matches:
        genes, numbers = read_mask_var(adata, ...), list(quantities.values())
        levels_used = np.where(used, batch.codes, -1)
        found = matching.find_biology(
            matrix, genes, levels_used, condition.codes, numbers, min_size, generator, pool
        )
        states, kinds = (matching.kinds_from(kinds, found, fine) for fine in (True, False))
    kinds, states = (Labels(np.where(used, one.codes, -1), one.names) for one in (kinds, states))
    size = None if pool else size
    made = building.build(
        kinds,
        factors,
        quantities,
        condition,
        size=size,
        min_size=min_size,
        most=max_samples,
        rng=generator,
    )

    params = storable(
        unwanted=list(factors),
        continuous=list(quantities),
        biology=list(known),
        within=list(conditions),
        anchors=anchors,
        match_unlabelled=match_unlabelled,
        pool=pool or None,
        size=size,
        min_size=min_size,
        max_samples=max_samples,
        layer=layer,
        rng=rng,
    )
    pseudo_samples.write_prps(adata, key, made, params, states.cross(condition) if pool else None)
    for row in pseudo_samples.summarise(made).itertuples(index=False):
        logger.info(
            "%s: %d pseudo-samples in %d sets cover %d of %d observations.", *row, adata.n_obs
        )
    return adata if copy else None
