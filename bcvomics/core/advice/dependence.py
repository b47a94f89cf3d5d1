"""Rows and columns that share their noise, and what was done about it."""

from collections.abc import Iterator

import numpy as np

from ..matrix import blocks
from ..notices import Notice, alert, count, remark, some, use
from ..prepare.dependent import Groups, Relations
from ..prepare.survey import Labels, Surveyed
from .values import leave_out

_UNMENDED = "That looks like signal, and raises the rank. "


def repeats_alert(repeats: np.ndarray, labels: Labels, *, mended: bool) -> Notice:
    """Some rows are copies."""
    names = [str(row if labels.row_names is None else labels.row_names[row]) for row in np.flatnonzero(repeats)[:100]]
    return alert(
        "repeated_rows",
        f"{repeats.sum():,} of the {len(repeats):,} rows are copies of earlier ones (first {some(names[:5])}), so the "
        "noise is not independent. "
        + ("The rank was chosen with each repeated row counted once. " if mended else _UNMENDED)
        + "Check where they come from, and drop them, as drop_copies=True in bcv.read does.",
        concerns=names,
    )


def centred_groups_alert(groups: Groups, *, mended: bool) -> Notice:
    """The means of small groups were taken away."""
    where = count(groups.codes.max() + 1, "group") if groups.name is None else f"each {groups.name!r}"
    option = "covariates=" if groups.name is None else use(covariates=[groups.name])
    return alert(
        "centred_groups",
        f"The rows sum to zero within {where}, as after sc.pp.regress_out, so their noise is not independent. "
        + ("The rank was chosen with those groups as a covariate. " if mended else _UNMENDED)
        + f"To remove an effect soundly, leave it in the matrix and pass {option}.",
        concerns=() if groups.name is None else (groups.name,),
    )


def total_alerts(relations: Relations, labels: Labels) -> Iterator[Notice]:
    """Some columns add up others."""
    for what, affected in relations.totals:
        yield alert(
            "total_column",
            f"{what} is itself in the matrix, as {labels.columns(affected)}. A total shares the noise of its parts, "
            f"which looks like signal and raises the rank. {leave_out(labels.names(affected))}",
            concerns=labels.names(affected),
        )


def constant_sum_notices(data: Surveyed, *, mended: bool) -> Iterator[Notice]:
    """The rows sum to a constant. Where the columns are centred too, as in a table of interactions, its maker knows."""
    cause = "Each row sums to a constant, as after CLR or scaling to shares, so the columns' noise is not independent. "
    values = blocks.dense(data.sample.block)
    if mended:
        done = "The hold-outs allowed for that."
        yield alert("constant_row_sums", f"{cause}{done}")
    elif np.any(np.abs(np.nansum(values, axis=0)) > 1e-5 * np.nansum(np.abs(values), axis=0)):
        yield remark("constant_row_sums", f"{cause}That can mislead only at ranks near the number of columns.")
