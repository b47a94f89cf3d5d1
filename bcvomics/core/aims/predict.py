"""The rank at which the factorization predicts best."""

from dataclasses import replace

from ..advice import answer, dependent_columns, noise
from ..answer.rules import near_the_edge
from ..matrix.source import Source
from ..plan.options import Options
from ..prepare.survey import Labels
from ..result import Result
from . import curve


def run(source: Source, options: Options, labels: Labels) -> Result:
    """Bi-cross-validate `source`."""
    plan = curve.plan(source, options, labels)
    data, options, job = plan.data, plan.options, plan.job()
    scored, relations = curve.score(plan, plan.scorer(job)), dependent_columns.examine(data, labels)
    notices = list(relations.notices)
    if (level := relations.shared_level) is not None:
        # What the rows share shows only in the last components of the retained columns, where it pulls the curve down.
        misled = near_the_edge(scored.ranks, scored.choices.by_rule["min"]) and plan.can_free_levels
        if misled:
            freed = curve.score(plan, plan.scorer(replace(job, row_level=level)))
            misled = freed.choices.by_rule["min"] < scored.choices.by_rule["min"]
            scored = freed if misled else scored
        notices += dependent_columns.constant_sum_notices(data, mended=misled)

    ranks, choices = scored.ranks, scored.choices
    notices += noise.smoothing_alerts(data, options, choices.by_rule[options.rule])
    notices += answer.answer_alerts(data, plan.design, ranks, choices, options)
    notices += answer.convergence_alerts(ranks, scored.scores.converged)
    notices += answer.knee_notes(ranks, choices, options)
    notices += answer.panel_notes(data, options, choices.by_rule[options.rule])
    if "raw_counts" not in {notice.kind for notice in plan.notices}:
        notices += noise.unevenness_notes(data, options)
    return curve.result(plan, scored, notices)
