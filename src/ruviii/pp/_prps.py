import numpy as np
from anndata import AnnData

from .._adata.arguments.genes import read_flags, read_mask_var
from .._adata.arguments.labels import read_each, read_numbers, refuse_confounded, refuse_two_roles
from .._adata.arguments.plain import Columns, Seed, read_rng, storable, whole_number
from .._adata.arguments.values import read_matrix
from .._adata.stored import pseudo_samples
from .._adata.stored.transaction import target
from .._core import groups
from .._core.labels import Labels, crossed, crossed_with_gaps
from .._core.matching import unlabelled
from .._core.pooled.matched import kinds_left_apart
from .._core.prps import building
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
        A boolean `obs` column that marks a reference sample run in every batch. Only it joins the
        sets, so it defines the correction of all samples of its batch.
    match_unlabelled
        Where `biology` is known for only some observations, match the rest as if there were no
        labels. A matched group takes the label that its labelled members agree on.
    pool
        Make the sets for a fit with ``pool=True``: no stratum is split, and matching bridges larger
        batch effects. It also sets ``obs[f"{key_added}_state"]``, which that fit reads in place of
        the sets. It holds the kinds that only one batch has too, and the groups within a label.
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
    min_size = whole_number(min_size, "min_size")
    max_samples = whole_number(max_samples, "max_samples")
    if size is not None:
        size = max(whole_number(size, "size", others=", or None"), min_size)
    if pool:
        size = None
    generator = read_rng(rng)
    factors = read_each(adata, unwanted, "unwanted")
    quantities = read_numbers(adata, continuous, "continuous")
    known = read_each(adata, biology, "biology")
    conditions = read_each(adata, within, "within")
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
    batch = crossed_with_gaps(factors, adata.n_obs)
    condition = crossed(conditions, adata.n_obs)
    labels = crossed(known, adata.n_obs) if known else Labels(np.full(adata.n_obs, -1), [])
    used = np.ones(adata.n_obs, bool) if anchors is None else read_flags(adata, anchors, "anchors")
    needs_matching = (match_unlabelled or not known) and (labels.codes < 0).any()
    # Matching can link batches that the labels don't.
    must_span_batches = conditions if needs_matching else {**known, **conditions}
    for name, levels in factors.items():
        refuse_confounded(name, levels, must_span_batches, min_size)
    if needs_matching or layer is not None:
        matrix = read_matrix(adata, layer)

    kinds = states = labels
    if needs_matching:
        matched = unlabelled.find_biology(
            matrix,
            read_mask_var(adata, ...),
            np.where(used, batch.codes, -1),
            condition.codes,
            list(quantities.values()),
            min_size,
            generator,
            pool,
        )
        kinds = unlabelled.kinds_from(labels, matched)
        states = unlabelled.states_from(labels, matched)
        if pool and known:
            states = _joined_by_labels(states, kinds, batch, condition)
    kinds = Labels(np.where(used, kinds.codes, -1), kinds.names)
    states = Labels(np.where(used, states.codes, -1), states.names)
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


def _joined_by_labels(states: Labels, kinds: Labels, batch: Labels, condition: Labels) -> Labels:
    """Make one state of each label whose groups the matching left in separate batches."""
    apart = kinds_left_apart(kinds.codes, states.codes, batch.codes, condition.codes)
    codes = np.where(apart, len(states.names) + kinds.codes, states.codes)
    renumbered = groups.renumber(codes)
    names = [*states.names, *kinds.names]
    return Labels(renumbered, [names[code] for code in codes[groups.first_rows(renumbered)]])
