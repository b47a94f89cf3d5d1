"""What the user should know about the data and the answer. Notes go in the summary; alerts are also warnings."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..answer import rules
from ..jobs.job import Stream
from ..matrix import blocks
from ..notices import some
from ..plan.design import Design
from ..plan.options import Options
from ..prepare import whitening
from ..prepare.survey import Labels
from ..prepare.surveyed import Surveyed

_GLANCE_COLUMNS = 500
# Noise variances whose standard deviation passes this share of their mean begin to move the choice.
_UNEVEN = 0.6
# In a smaller table, a column of whole numbers can be the sum of the others by chance.
_FEWEST_FOR_A_TOTAL = 5
_TOTAL_TOLERANCE = 1e-12


def missing_alert(data: Surveyed, labels: Labels) -> str:
    """The count of NaN cells, and where they are."""
    missing = data.found.missing
    share = missing.sum() / np.prod(data.source.shape)
    return f"The matrix has {missing.sum():,} missing values (NaN, {share:.1%}), in {labels.columns(missing)}."


def total_alerts(data: Surveyed, labels: Labels) -> Iterator[str]:
    """A total gives away the held-out columns' noise to any fit that can subtract the retained ones from it."""
    block = data.sample.block
    if min(block.shape) < _FEWEST_FOR_A_TOTAL:
        return
    if data.has_missing:
        block = blocks.with_values(block, np.nan_to_num(block.data)) if sparse.issparse(block) else np.nan_to_num(block)
    sums, squares = block.sum(axis=1), blocks.squared(block).sum(axis=0)
    cross = blocks.tdot(block, sums[:, None])[:, 0]
    # With s the sum of a whole row, a total x has s = 2 x, and a mean of the other columns has s = n x.
    for noun, times in (("sum", 2.0), ("mean", float(block.shape[1]))):
        fits = times**2 * squares - 2 * times * cross + sums @ sums < _TOTAL_TOLERANCE * (sums @ sums)
        if fits.sum() == 1 and not data.found.constant[fits].any():
            yield (
                f"The {noun} of all other columns is itself in the matrix, as {labels.columns(fits)}. It shares their "
                "noise, which looks like signal and raises the rank. Drop it, or leave it out with mask_var."
            )


def data_notes(data: Surveyed, options: Options, labels: Labels) -> Iterator[str]:
    """Remarks on the matrix."""
    found = data.found
    if found.n_empty_rows:
        yield f"{found.n_empty_rows:,} of {data.source.shape[0]:,} rows have no nonzero value. They were kept."
    if found.constant.any():
        yield f"No variation in {labels.columns(found.constant)}. Nothing was dropped."
    if options.whiten or data.source.transform.intercept is not None or found.constant.all():
        return
    if options.model_name == "pca" and found.whole_numbers and found.low.min() >= 0 and found.high.max() > 10:
        yield (
            "The values look like raw counts, whose noise grows with their mean, and PCA then overshoots. Normalise "
            "and log them first (bcv.pp.recipe_counts, or recipe_microarray), or pass whiten=True."
        )
    elif options.model.can_whiten and options.settings.loss == "frobenius" and (where := _uneven_axes(data, options)):
        yield (
            f"The noise is uneven across {where}, which can move the rank either way. For the number of "
            "components that stand above the noise, pass whiten=True."
        )


def _uneven_axes(data: Surveyed, options: Options) -> str:
    source, (rows, block) = data.shifted(), data.sample
    rng = options.settings.rng(Stream.WHITENING)
    varying = np.flatnonzero(~data.found.constant)
    chosen = np.sort(rng.permutation(varying)[:_GLANCE_COLUMNS])
    block = blocks.columns(source.transform.apply(block, rows), chosen)
    unevenness = whitening.unevenness(block, source.transform.mean_direction(rows), rng)
    return " and ".join(axis for axis, each in zip(("rows", "columns"), unevenness, strict=True) if each > _UNEVEN)


def knee_notes(ranks: np.ndarray, choices: rules.Choices, options: Options) -> Iterator[str]:
    """Where the curve is still falling at the end, say what the knee offers and how firm it is."""
    knee, least = choices.by_rule["knee"], choices.by_rule["min"]
    if options.rule != "knee":
        if knee == choices.by_rule["1se"] or not rules.near_the_edge(ranks, least):
            return
        if not _at_edge(ranks, choices):
            yield (
                f"The minimum, {least}, is close to the largest rank tried, so the curve may go on falling. Raise "
                f'max_rank, or take the broad structure at the knee, {knee} (rule="knee").'
            )
    for end in np.searchsorted(ranks, (ranks[-1] // 2, ranks[-1] // 4), side="right"):
        if end < 4 or ranks[end - 1] <= knee:
            return
        if (earlier := rules.knee(ranks[:end], choices.error[:end], centred=options.settings.centred)) != knee:
            yield (
                f"The knee depends on the range tried: {knee} for ranks up to {ranks[-1]}, but {earlier} for ranks up "
                f"to {ranks[end - 1]}. Look at the factors of both."
            )
            return


def _at_edge(ranks: np.ndarray, choices: rules.Choices) -> bool:
    return len(ranks) > 1 and choices.by_rule["min"] == ranks[-1]


def answer_alerts(
    data: Surveyed, design: Design, ranks: np.ndarray, choices: rules.Choices, options: Options
) -> Iterator[str]:
    """A choice of 0, or a minimum at the largest rank, needs action."""
    if choices.by_rule[options.rule] == 0 and len(ranks) > 1:
        yield _zero_alert(data, design, options)
    elif _at_edge(ranks, choices) and options.rule != "knee":
        if ranks[-1] < design.limit:
            remedy = f"Raise max_rank (the limit is {design.limit})"
        else:
            remedy = "That is all the retained block can fit: retain more with more folds, such as folds=(10, 10)"
        uneven = (
            "" if options.whiten or not options.model.can_whiten else "; try whiten=True in case the noise is uneven"
        )
        yield (
            f"The held-out error is least at {ranks[-1]}, the largest rank tried, so the best rank may be higher. "
            f'{remedy}{uneven}; or take the broad structure at the knee, {choices.by_rule["knee"]} (rule="knee").'
        )


def _zero_alert(data: Surveyed, design: Design, options: Options) -> str:
    if data.found.constant.all():
        cause = "Nothing varies: every column is constant. Check the layer and the preprocessing."
    else:
        remedies = [
            "folds=(2, 2) for weak components" * (design.folds == "balanced"),
            "whiten=True" * (options.model.can_whiten and not options.whiten),
            "rotate=True for components that touch few rows or columns"
            * (options.model.can_rotate and not options.settings.rotate and not data.has_missing),
        ]
        ideas = "".join(f", or try {remedy}" for remedy in remedies if remedy)
        cause = f"No component predicts held-out data better than none. Check the preprocessing{ideas}."
    return f"The chosen rank is 0. {cause} Do not pass 0 on as n_pcs: scanpy takes that to mean all of .X."


def convergence_alerts(ranks: np.ndarray, converged: np.ndarray) -> Iterator[str]:
    """Name the fits that stopped at their iteration limit."""
    if not converged.all():
        failed = [
            f"rank {rank} (hold-out {some(np.flatnonzero(~column).tolist())})"
            for rank, column in zip(ranks, converged.T, strict=True)
            if not column.all()
        ]
        yield (
            f"{np.sum(~converged)} of {converged.size} fits did not converge: {'; '.join(failed[:6])}"
            f"{'; ...' * (len(failed) > 6)}. The result's `converged` lists them all. Their errors may be a little "
            "off, which matters only near the chosen rank; a lower max_rank avoids the hardest fits."
        )
