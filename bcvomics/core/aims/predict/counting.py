"""Choose the rank that predicts best, and say where that choice is weak."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ... import curves
from ...checks import noise
from ...linalg.matching import recurrence
from ...matrix.source import Source
from ...models.two_step import TwoStepScorer
from ...notices import Notice, alert, remark
from ...options import instead
from ...result import Result
from ..base import Run
from .curve import Plan, Scored, prepare

STOOD_APART = ", counting only those that stood apart from the bulk of the spectrum (after Onatski 2010)"
_PANEL_ROWS, _PANEL_ROWS_PER_COLUMN, _PANEL_COLUMNS = 1000, 10, 500
# A component recurs if it correlates so well with its match in another hold-out, and this share of them should.
_RECURS, _FEWEST_RECURRING = 0.8, 0.7
# A lower rank does as well if it lacks so little of the whole gain, and is within so many standard errors.
_OF_THE_GAIN, _STANDARD_ERRORS = 0.01, 2
# Ranks that are this close, or within a fifth, are one answer.
_CLOSE = 2
# KL weighs a row by its total. In simulated catalogues, so many times the median moves the rank in a third of runs.
_HEAVY = 20


def count_predictive(source: Source, run: Run) -> Result:
    """Bi-cross-validate `source`."""
    plan, options, capped = prepare(source, run), run.options, ""
    curve, whitening = plan.job.workers.together(partial(Scored.of, plan), partial(_whitening_notes, plan))
    # A level that the rows share shows only in the retained columns' last components, where it pulls the curve down.
    if curve.is_still_falling and (plan := plan.without_row_levels()).removes_row_levels:
        curve = Scored.of(plan)

    has_spectrum = options.model.is_linear and options.rule == "1se" and not plan.masked
    is_smoothed = noise.is_smoothed(plan.data, plan.options, curve.rank)
    if has_spectrum and (is_smoothed or (plan.removes_row_levels and curve.is_still_falling)):
        # Where shared noise can be predicted, the curve says nothing about where the signal ends.
        rank, notices, capped = curve.at_most(plan.spectrum(curve.scorer).n_spikes(curve.rank)), [], STOOD_APART
    else:
        rank = curve.rank
        notices = [*curve.alerts_on(rank, _why_zero(plan)), *_knee_notes(curve)]
    if options.model_name == "nmf" and options.rule != "knee" and not plan.has_suspect_values:
        notices += _unsettled(curve, is_explained=any(notice.urgent for notice in notices))
    if is_smoothed:
        notices.append(noise.smoothing_alert(mended=has_spectrum))
    elif _offers_options(plan):
        notices += list(noise.linkage_alerts(plan.data, plan.options, rank)) or [*_panel_notes(plan, rank), *whitening]
    run.notices.extend(notices)
    return run.result(rank, curve.record(run, rank, capped))


def _offers_options(plan: Plan) -> bool:
    """None are offered while something is wrong with the values, which they would only hide."""
    is_amiss = any(notice.urgent or notice.kind == "raw_counts" for notice in plan.about_values())
    return not (is_amiss or plan.options.is_resample)


def _whitening_notes(plan: Plan) -> list[Notice]:
    return list(noise.unevenness_notes(plan.data, plan.options)) if _offers_options(plan) else []


def _why_zero(plan: Plan) -> str:
    model, cause = plan.options.model, "No component predicts held-out data better than none. Check the preprocessing"
    if model.is_linear:
        return f'{cause}, or look for faint and rare components with aim="detect".'
    cause += ", or try folds=(2, 2) for weak components" * (plan.design.folds == "balanced")
    return cause + ", or try whiten=True" * (model.can_whiten and not plan.options.whiten) + "."


def _panel_notes(plan: Plan, rank: int) -> Iterator[Notice]:
    """Of many cells on few genes, balanced hold-outs retain too few to see the finer components."""
    (m, n), options = plan.data.source.shape, plan.options
    long = m >= max(_PANEL_ROWS, _PANEL_ROWS_PER_COLUMN * n) and n <= _PANEL_COLUMNS
    if rank and long and options.model.is_linear and options.folds == "auto" and not plan.data.found.are_ratings:
        yield remark(
            "other_aim",
            f"With {m:,} observations of only {n:,} variables, faint and rare components can be real without "
            'improving the prediction. To count them, as for subclusters, use aim="detect".',
        )


def _knee_notes(curve: Scored) -> Iterator[Notice]:
    """Where the curve is still falling at the end, say what the knee offers and how firm it is."""
    ranks, choices, options = curve.ranks, curve.choices, curve.plan.options
    knee, least = choices.by_rule["knee"], choices.by_rule["min"]
    if options.rule != "knee":
        if knee == choices.by_rule["1se"] or not curve.is_still_falling:
            return
        if not curve.is_least_at_the_end:
            yield remark(
                "end_of_range",
                f"The minimum, {least}, is close to the largest rank tried, so the curve may go on falling. Raise "
                f"max_rank, or {curve.broad_structure()}",
            )
    for end in np.searchsorted(ranks, (ranks[-1] // 2, ranks[-1] // 4), side="right"):
        if end < 4 or ranks[end - 1] <= knee:
            return
        if (earlier := curves.knee(ranks[:end], choices.error[:end], centred=options.settings.centred)) != knee:
            yield remark(
                "end_of_range",
                f"The knee depends on the range tried: {knee} for ranks up to {ranks[-1]}, but {earlier} for ranks up "
                f"to {ranks[end - 1]}. Look at the factors of both.",
            )
            return


def _unsettled(curve: Scored, *, is_explained: bool) -> Iterator[Notice]:
    """That NMF's rank is a matter of chance."""
    options, totals, causes = curve.plan.options, curve.plan.data.found.rows[0], []
    # The fall of a hypermutated tumour into one hold-out or another decides the curve.
    is_weighed = not (options.settings.loss.is_quadratic or options.whiten) and totals.any()
    if is_weighed and (times := totals.max() / np.median(totals[totals > 0])) > _HEAVY:
        causes.append(f"one row has {times:,.0f} times the median total, and weighs that much more")
    if curve.scores.converged.all() and not is_explained:
        causes += _causes_in_the_fits(curve)
    if causes:
        yield alert(
            "not_settled",
            f"Rank {curve.rank} is not settled: {', and '.join(causes)}. Another seed may give another rank. To count "
            f"tissues, signatures or gene programs, use {instead(options, 'sources')}; to count topics, "
            f"{instead(options, 'themes')}.",
        )


def _causes_in_the_fits(curve: Scored) -> Iterator[str]:
    rank, ranks, choices = curve.rank, curve.ranks, curve.choices
    # Under counting noise KL's minimum is at the chosen rank, or next to it.
    least = choices.by_rule["min"]
    if not curve.plan.options.settings.loss.is_quadratic and least - rank > max(_CLOSE, rank / 5):
        yield f"the error is least at {least}"
    if rank <= _CLOSE + 1:
        return
    excess = choices.error - choices.error.min()
    as_good = excess <= np.minimum(_OF_THE_GAIN * excess[ranks > 0][0], _STANDARD_ERRORS * choices.se) + 1e-300
    if rank - (lowest := int(ranks[as_good.argmax()])) > max(_CLOSE, rank / 5):
        yield f"the curve is flat from {lowest} on"
    sketches = curve.scorer.sketches[rank] if isinstance(curve.scorer, TwoStepScorer) else ()
    if len(sketches) > 1 and (share := _share_recurring(sketches)) < _FEWEST_RECURRING:
        how_many = f"only about {round(share * rank)}" if round(share * rank) else "hardly any"
        yield f"{how_many} of its components come out alike in different hold-outs"


def _share_recurring(sketches: Sequence[np.ndarray]) -> float:
    pairs = zip(sketches, [*sketches[1:], sketches[0]], strict=True)
    return float(np.mean([recurrence(one, one, other) > _RECURS for one, other in pairs]))
