import numpy as np
from anndata import AnnData

from .._adata import stored_prps
from .._adata.arguments import Columns, Seed, read_rng, storable, whole_number
from .._adata.genes import read_mask_var
from .._adata.labels import Labels, crossed, read_each, read_numbers, refuse_confounded, refuse_two_roles
from .._adata.transaction import target
from .._adata.values import read_matrix
from .._core import groups, matching
from .._core import prps as core
from .._report import InputError, examples, logger, warn


def prps(
    adata: AnnData,
    unwanted: Columns = None,
    *,
    continuous: Columns = None,
    biology: Columns = None,
    within: Columns = None,
    match_unlabelled: bool = False,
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
    match_unlabelled
        Where `biology` is known for only some observations, match the rest as if there were no labels.
        A matched group takes the label that its labelled members agree on.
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
    min_size, max_samples = whole_number(min_size, "min_size"), whole_number(max_samples, "max_samples")
    if size is not None:
        size = max(whole_number(size, "size", others=", or None"), min_size)
    generator = read_rng(rng)
    factors, quantities = (
        read_each(adata, unwanted, "unwanted"),
        read_numbers(adata, continuous, "continuous"),
    )
    known, conditions = read_each(adata, biology, "biology"), read_each(adata, within, "within")
    if not factors and not quantities:
        raise InputError("Name the unwanted variation: `obs` columns in `unwanted`, `continuous` or both.")
    refuse_two_roles(factors, quantities, {**known, **conditions})
    key = stored_prps.check_prps_key(adata, key_added, [*factors, *quantities])
    batch, condition = crossed(factors, adata.n_obs), crossed(conditions, adata.n_obs)
    kinds = crossed(known, adata.n_obs) if known else Labels(np.full(adata.n_obs, -1), [])
    matches = (match_unlabelled or not known) and (kinds.codes < 0).any()
    for name, levels in factors.items():
        refuse_confounded(name, levels, conditions if matches else {**known, **conditions}, min_size)
    if matches or layer is not None:
        matrix = read_matrix(adata, layer)

    if matches:
        genes, numbers = read_mask_var(adata, ...), list(quantities.values())
        found = matching.find_biology(matrix, genes, batch.codes, condition.codes, numbers, min_size, generator)
        names = [*kinds.names, *(f"group {i + 1}" for i in range(groups.count(found)))]
        kinds = Labels(matching.extend_labels(kinds.codes, found) if known else found, names)
    kinds = kinds.cross(condition)

    def build(alike: Labels, levels: Labels) -> stored_prps.PseudoSamples:
        samples, sets = core.across_levels(alike.codes, levels.codes, size, min_size, max_samples, generator)
        return _named(samples, sets, alike, levels)

    made = {}
    for name, levels in factors.items():
        made[name] = build(kinds, levels)
        _check_links(name, levels, made[name].sets.codes)
    for name, values in quantities.items():
        strata, ends = core.ends_of_strata(kinds.codes, batch.codes, values, min_size, generator)
        made[name] = build(_strata_labels(strata, kinds, batch), Labels(ends, ["low", "high"]))
        if not made[name].sets.names:
            raise InputError(
                f"`continuous` column {name!r} gives no set: no biology has {2 * min_size} observations that "
                "differ in it. Lower `min_size`, or use coarser `biology`."
            )

    params = storable(
        unwanted=list(factors),
        continuous=list(quantities),
        biology=list(known),
        within=list(conditions),
        match_unlabelled=match_unlabelled,
        size=size,
        min_size=min_size,
        max_samples=max_samples,
        layer=layer,
        rng=rng,
    )
    stored_prps.write_prps(adata, key, made, params)
    for row in stored_prps.summarise(made).itertuples(index=False):
        logger.info("%s: %d pseudo-samples in %d sets cover %d of %d observations.", *row, adata.n_obs)
    return adata if copy else None


def _check_links(name: str, levels: Labels, sets: np.ndarray) -> None:
    if (sets < 0).all():
        raise InputError(
            f"No group of observations in one level of {name!r} matches a group in another. "
            "Give `biology`, even for some of the observations."
        )
    if len(unlinked := core.unlinked_levels(groups.indicator(sets), levels.codes)):
        warn(
            f"No set links {name!r} level {examples([levels.names[i] for i in unlinked], 20)} to the others, so "
            "that effect cannot be learned. Label more observations, lower `min_size`, or add replicates."
        )


def _strata_labels(strata: np.ndarray, kinds: Labels, batch: Labels) -> Labels:
    names = []
    for rows in groups.members(strata):
        batches = np.unique(batch.codes[rows])
        where = batch.names[batches[0]] if len(batches) == 1 and batches[0] >= 0 else "pooled"
        names.append(", ".join(filter(None, [kinds.names[kinds.codes[rows[0]]], where])))
    return Labels(strata, names)


def _named(samples: np.ndarray, sets: np.ndarray, kinds: Labels, levels: Labels) -> stored_prps.PseudoSamples:
    set_names = [kinds.names[kinds.codes[i]] for i in groups.first_rows(sets)]
    sample_names = [
        f"{set_names[sets[i]]} | {levels.names[levels.codes[i]]} | {number + 1}"
        for number, i in enumerate(groups.first_rows(samples))
    ]
    return stored_prps.PseudoSamples(Labels(samples, sample_names), Labels(sets, set_names))
