"""Noise that is uneven or shared, either of which moves the rank."""

from collections.abc import Iterator

import numpy as np

from ..job import Stream
from ..linalg.effects import Design
from ..matrix import blocks
from ..matrix.blocks import Block
from ..notices import Notice, alert, count, remark, some, use
from ..options import Options
from ..prepare import whitening
from ..prepare.dependent import Groups, Relations
from ..prepare.survey import Labels, Surveyed
from .values import MOST_COLUMNS, leave_out

# Noise variances whose standard deviation passes this share of their mean begin to move the choice.
_UNEVEN = 0.6
_RUN = 25
_UNCORRECTED = "That looks like signal, and raises the rank. "


def excerpt(data: Surveyed, options: Options, *, in_runs: bool = False) -> tuple[Block, Design, np.random.Generator]:
    """The sample's values in some columns that vary, singly or in runs of neighbours; their design; and a generator."""
    transform, (rows, block) = data.shifted().transform, data.sample
    rng = options.settings.rng(Stream.WHITENING)
    varying = np.flatnonzero(~data.found.constant)
    if in_runs:
        runs = np.arange(len(varying)) // _RUN
        chosen = varying[rng.permutation(len(varying) // _RUN + 1)[runs] < MOST_COLUMNS // _RUN]
    else:
        chosen = np.sort(rng.permutation(varying)[:MOST_COLUMNS])
    return blocks.columns(transform.apply(block, rows), chosen), transform.design(rows), rng


def unevenness_notes(data: Surveyed, options: Options) -> Iterator[Notice]:
    """Say so if whitening would be likely to change the answer."""
    if options.whiten or data.source.transform.intercept is not None or data.found.constant.all():
        return
    if not (options.model.can_whiten and options.settings.loss.is_quadratic):
        return
    unevenness = whitening.unevenness(*excerpt(data, options))
    if uneven := [axis for axis, each in zip(("rows", "columns"), unevenness, strict=True) if each > _UNEVEN]:
        yield remark(
            "uneven_noise",
            f"The noise is uneven across {' and '.join(uneven)}, which can move the rank either way. To even it out, "
            "pass whiten=True.",
        )


def repeats_alert(repeats: np.ndarray, labels: Labels, *, mended: bool) -> Notice:
    """Some rows are copies."""
    names = [str(row if labels.row_names is None else labels.row_names[row]) for row in np.flatnonzero(repeats)[:100]]
    return alert(
        "repeated_rows",
        f"{repeats.sum():,} of the {len(repeats):,} rows are copies of earlier ones (first {some(names[:5])}), so the "
        "noise is not independent. "
        + ("The rank was chosen with each repeated row counted once. " if mended else _UNCORRECTED)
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
        + ("The rank was chosen with those groups as a covariate. " if mended else _UNCORRECTED)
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
