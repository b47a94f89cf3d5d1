"""A count of themes, from start to end."""

import numpy as np

from ...advice.dependence import repeats_alert
from ...advice.values import value_notices
from ...matrix.source import Source
from ...models.scales.answers import Answers
from ...notices import Notice, use
from ...plan.design import require_countable
from ...plan.options import Options
from ...plan.refusals import require_suitable
from ...prepare import dependent
from ...prepare.survey import Labels, Surveyed
from ...result import Result, with_notices
from ..record import resolved_params
from . import advice, curve, finer, scales, topics


def run(source: Source, options: Options, labels: Labels) -> Result:
    """Count the themes."""
    require_countable(2 * (options.n_repeats or 0), use(n_repeats=options.n_repeats), "A few dozen are plenty.")
    require_suitable(source, options)
    data = options.surveyed(source, labels)
    notices = list(value_notices(data, options, labels))
    data, about_copies = _without_copies(data, options, labels)
    notices += about_copies
    if options.model_name == "nmf":
        trial, measure = topics.trial(data, options), "tf-idf weights"
        notices += advice.about_counts(data, labels)
    else:
        answers = Answers.of(data, options.workers)
        trial, correlations = scales.trial(answers, options)
        measure = answers.measure
        notices += advice.about_answers(data, correlations, labels)

    ranks, curves = curve.trace(trial, options)
    by_rule = curve.choose(ranks, curves, trial)
    rank = by_rule[options.rule]
    notices += advice.about_the_count(by_rule["min"], ranks, trial, data, options)
    asked = options.highest_rank
    room = (trial.limit if asked is None else min(asked, trial.limit)) - rank
    more = finer.n_splits(trial.splitting(rank), room, trial.workers) if rank and room > 0 else 0
    losses = 1 - curves.held[:, ranks]
    paired = losses - losses[:, ranks == by_rule["min"]]
    facts = {"measure": measure, "least_score": trial.standard.least_score}
    result = Result(
        rank=rank,
        rank_min=by_rule["min"],
        rank_1se=by_rule["1se"],
        rank_knee=by_rule["1se"],
        ranks=ranks,
        error=losses.mean(axis=0),
        se=paired.std(axis=0, ddof=1) / np.sqrt(len(losses)),
        holdout_error=losses,
        train_error=1 - curves.train[:, ranks].mean(axis=0),
        params=resolved_params(source.shape, options, ranks, trial.folds, trial.n_repeats) | facts,
        converged=curves.converged[:, ranks],
        notes=[],
        levels=[rank, rank + more] if more else [rank],
    )
    return with_notices(result, sorted(notices, key=lambda notice: not notice.urgent))


def _without_copies(data: Surveyed, options: Options, labels: Labels) -> tuple[Surveyed, list[Notice]]:
    """The data with each repeated row counted once, since a held-out copy of a retained row tests nothing."""
    if (repeats := dependent.repeated(data, options.workers)) is None:
        return data, []
    if can_change := data.source.transform.covariates is None:
        data = options.surveyed(data.source.rows(np.flatnonzero(~repeats)), labels)
    return data, [repeats_alert(repeats, labels, mended=can_change)]
