"""What to know about a curve and the rank that was read from it."""

from collections.abc import Iterator

import numpy as np

from ..answer import rules
from ..notices import Notice, alert, remark, some
from ..plan.design import Design
from ..plan.options import Options
from ..plan.refusals import instead
from ..prepare.survey import Surveyed
from .values.scores import are_uncorrelated

_VALUES_FIRST = "Values that do not belong can do that, so settle the warning about them first."
_PANEL_ROWS, _PANEL_ROWS_PER_COLUMN, _PANEL_COLUMNS = 1000, 10, 500


def knee_notes(ranks: np.ndarray, choices: rules.Choices, options: Options) -> Iterator[Notice]:
    """Where the curve is still falling at the end, say what the knee offers and how firm it is."""
    knee, least = choices.by_rule["knee"], choices.by_rule["min"]
    if options.rule != "knee":
        if knee == choices.by_rule["1se"] or not rules.near_the_edge(ranks, least):
            return
        if not _at_edge(ranks, choices):
            yield remark(
                "near_the_end",
                f"The minimum, {least}, is close to the largest rank tried, so the curve may go on falling. Raise "
                f"max_rank, or {_broad_structure(choices, options)}",
            )
    for end in np.searchsorted(ranks, (ranks[-1] // 2, ranks[-1] // 4), side="right"):
        if end < 4 or ranks[end - 1] <= knee:
            return
        if (earlier := rules.knee(ranks[:end], choices.error[:end], centred=options.settings.centred)) != knee:
            yield remark(
                "knee_depends_on_range",
                f"The knee depends on the range tried: {knee} for ranks up to {ranks[-1]}, but {earlier} for ranks up "
                f"to {ranks[end - 1]}. Look at the factors of both.",
            )
            return


def _at_edge(ranks: np.ndarray, choices: rules.Choices) -> bool:
    return len(ranks) > 1 and choices.by_rule["min"] == ranks[-1]


def range_alerts(
    design: Design, ranks: np.ndarray, choices: rules.Choices, options: Options, *, are_suspect: bool
) -> Iterator[Notice]:
    """The minimum is at the largest rank. If values `are_suspect`, they come first."""
    if _at_edge(ranks, choices) and options.rule != "knee":
        if ranks[-1] < design.limit:
            remedy = f"Raise max_rank (the limit is {design.limit})"
        else:
            remedy = "The training data is too small for a higher one. Train on more of it with folds=(10, 10)"
        if options.model.can_whiten and not options.whiten:
            remedy += "; try whiten=True in case the noise is uneven"
        yield alert(
            "end_of_range",
            f"The held-out error is least at {ranks[-1]}, the largest rank tried, so the best rank may be higher. "
            + (_VALUES_FIRST if are_suspect else f"{remedy}; or {_broad_structure(choices, options)}"),
        )


def _broad_structure(choices: rules.Choices, options: Options) -> str:
    if options.model_name in ("pca", "nmf"):
        groups = "topics" if options.model_name == "nmf" else "groups of variables"
        knee = f". The curve's knee is at {choices.by_rule['knee']}."
        sources = f", or of sources, with {instead(options, aim='sources')}" if groups == "topics" else ""
        return f"ask for the number of {groups}, with {instead(options, aim='themes')}{sources}{knee}"
    return f'take the knee, where the curve bends, at {choices.by_rule["knee"]} (rule="knee").'


def _can_detect(options: Options) -> bool:
    return options.aim == "predict" and options.model.is_linear


def zero_alert(data: Surveyed, design: Design, options: Options, *, are_suspect: bool) -> Notice:
    """Why no component was kept, and what to try."""
    if data.found.constant.all():
        cause = "Nothing varies: every column is constant. Check the layer and the preprocessing."
    elif options.model.centred and are_uncorrelated(data):
        cause = (
            "The columns are uncorrelated, as PCA scores are by construction, so none can predict another. Rank the "
            "genes or variables that they came from."
        )
    elif are_suspect:
        cause = _VALUES_FIRST
    elif options.aim == "detect":
        cause = "No component stands above the noise."
    else:
        cause = "No component predicts held-out data better than none. Check the preprocessing"
        if _can_detect(options):
            cause += ', or look for faint and rare components with aim="detect"'
        elif design.folds == "balanced":
            cause += ", or try folds=(2, 2) for weak components"
        if options.model.can_whiten and not options.whiten and not _can_detect(options):
            cause += ", or try whiten=True"
        cause += "."
    return alert(
        "rank_zero",
        f"The chosen rank is 0. {cause} In Python, do not pass 0 on as n_pcs: scanpy takes that to mean all of .X.",
    )


def panel_notes(data: Surveyed, options: Options, rank: int) -> Iterator[Notice]:
    """Of many cells on few genes, balanced hold-outs retain too few to see the finer components."""
    m, n = data.source.shape
    ratings = data.found.whole_numbers and data.found.high.max() <= 10
    long = m >= max(_PANEL_ROWS, _PANEL_ROWS_PER_COLUMN * n) and n <= _PANEL_COLUMNS
    if rank and long and _can_detect(options) and options.folds == "auto" and not ratings:
        yield remark(
            "many_rows_few_columns",
            f"With {m:,} observations of only {n:,} variables, faint and rare components can be real without "
            'improving the prediction. To count them, as for subclusters, use aim="detect".',
        )


def convergence_alerts(ranks: np.ndarray, converged: np.ndarray) -> Iterator[Notice]:
    """Name the fits that stopped at their iteration limit."""
    if converged.all():
        return
    failed = [
        f"rank {rank} (hold-out {some(np.flatnonzero(~column).tolist())})"
        for rank, column in zip(ranks, converged.T, strict=True)
        if not column.all()
    ]
    listed = "; ".join(failed if len(failed) <= 6 else [*failed[:6], "..."])
    yield alert(
        "not_converged",
        f"{np.sum(~converged)} of {converged.size} fits did not converge: {listed}. The result's `converged` lists "
        "them all. Their errors may be a little off, which matters only near the chosen rank; a lower max_rank avoids "
        "the hardest fits.",
    )
