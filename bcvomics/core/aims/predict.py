"""The rank at which the factorization predicts best."""

from functools import partial

from ..advice import answer, noise, unsettled
from ..matrix.source import Source
from ..models.two_step import Curves
from ..notices import Notice
from ..plan.options import Options
from ..prepare.survey import Labels
from ..result import Result
from .curve import Scored, spectrum_of
from .plan import Plan, prepare


def run(source: Source, options: Options, labels: Labels) -> Result:
    """Bi-cross-validate `source`."""
    plan = prepare(source, options, labels)
    curve, whitening = plan.job.workers.together(partial(Scored.of, plan), partial(_whitening_notes, plan))
    # A level that the rows share shows only in the retained columns' last components, where it pulls the curve down.
    if curve.is_still_falling and (plan := plan.without_row_levels()).removes_row_levels:
        curve = Scored.of(plan)

    has_spectrum = options.model.is_linear and options.rule == "1se" and not plan.masked
    smoothed = list(noise.smoothing_alerts(plan.data, plan.options, curve.rank, by_the_spectrum=has_spectrum))
    if has_spectrum and (smoothed or (plan.removes_row_levels and curve.is_still_falling)):
        # Where shared noise can be predicted, the curve says nothing about where the signal ends.
        rank, notices = curve.at_most(spectrum_of(plan, curve.scorer).n_spikes(curve.rank)), []
    else:
        rank = curve.rank
        notices = [*curve.alerts_on(rank), *answer.knee_notes(curve.ranks, curve.choices, plan.options)]
    if options.model_name == "nmf" and options.rule != "knee" and not plan.has_suspect_values:
        causes = list(unsettled.causes_in_the_rows(plan.data.found.rows[0], options))
        if curve.scores.converged.all() and not any(notice.urgent for notice in notices):
            sketches = curve.scorer.sketches[rank] if isinstance(curve.scorer, Curves) else ()
            causes += unsettled.causes_in_the_fits(rank, curve.ranks, curve.choices, sketches, options)
        notices += unsettled.unsettled_alerts(rank, causes, options)
    return curve.result(rank, notices + (smoothed or _other_options(plan, rank, whitening)))


def _offers_options(plan: Plan) -> bool:
    """None are offered while something is wrong with the values, which they would only hide."""
    return not plan.has_suspect_values and "raw_counts" not in {notice.kind for notice in plan.notices}


def _whitening_notes(plan: Plan) -> list[Notice]:
    return list(noise.unevenness_notes(plan.data, plan.options)) if _offers_options(plan) else []


def _other_options(plan: Plan, rank: int, whitening: list[Notice]) -> list[Notice]:
    if not _offers_options(plan):
        return []
    linked = list(noise.linkage_alerts(plan.data, plan.options, rank))
    return linked or [*answer.panel_notes(plan.data, plan.options, rank), *whitening]
