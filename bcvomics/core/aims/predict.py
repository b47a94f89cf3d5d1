"""The rank at which the factorization predicts best."""

from dataclasses import replace

from ..advice import answer, dependent_columns, noise
from ..answer.rules import near_the_edge
from ..matrix.source import Source
from ..notices import Notice
from ..plan.options import Options
from ..prepare.survey import Labels
from ..result import Result
from . import curve


def run(source: Source, options: Options, labels: Labels) -> Result:
    """Bi-cross-validate `source`."""
    plan = curve.plan(source, options, labels)
    data, options, job = plan.data, plan.options, plan.job()
    scorer = plan.scorer(job)
    scored, misled = curve.score(plan, scorer), False
    notices: list[Notice] = []
    if plan.shared_level is not None:
        # What the rows share shows only in the last components of the retained columns, where it pulls the curve down.
        if plan.can_free_levels and _still_falling(scored):
            job = replace(job, row_level=plan.shared_level)
            scorer = plan.scorer(job)
            scored, misled = curve.score(plan, scorer), True
        notices += dependent_columns.constant_sum_notices(data, mended=misled)

    ranks, choices, rank = scored.ranks, scored.choices, scored.choices.by_rule[options.rule]
    has_spectrum = options.model_name in ("pca", "svd") and options.rule == "1se" and not plan.masked
    smoothed = list(noise.smoothing_alerts(data, options, rank, counted_apart=has_spectrum))
    if has_spectrum and (smoothed or (misled and _still_falling(scored))):
        # Where shared noise can be predicted, the curve says nothing about where the signal ends.
        rank = scored.at_most(curve.bulk(plan, job, scorer).apart(rank))
    else:
        notices += answer.answer_alerts(data, plan.design, ranks, choices, options, has_strangers=plan.has_strangers)
        notices += answer.knee_notes(ranks, choices, options)
    notices += [*smoothed, *answer.convergence_alerts(ranks, scored.scores.converged)]
    # Other options would only hide what is wrong with the values.
    if not (smoothed or plan.has_strangers or "raw_counts" in {notice.kind for notice in plan.notices}):
        notices += [*answer.panel_notes(data, options, rank), *noise.unevenness_notes(data, options)]
    return curve.result(plan, scored, notices, rank)


def _still_falling(scored: curve.Scored) -> bool:
    return near_the_edge(scored.ranks, scored.choices.by_rule["min"])
