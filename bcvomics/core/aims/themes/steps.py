"""A count of themes, and their fit, from start to end."""

import numpy as np

from ...advice.values import value_notices
from ...jobs.job import Factors
from ...matrix.source import Source
from ...plan.design import require_countable
from ...plan.options import Options
from ...prepare.survey import Labels
from ...prepare.surveyed import Surveyed
from ...result import Result, with_notices
from ...wording import use
from ..record import resolved_params
from . import advice, curve, scales, topics
from .answers import Answers


def _surveyed(source: Source, options: Options, labels: Labels) -> Surveyed:
    advice.require_suitable(source, options)
    non_negative = options.model.non_negative
    return Surveyed.of(source, labels, options.settings, options.workers, whiten=False, non_negative=non_negative)


def run(source: Source, options: Options, labels: Labels) -> Result:
    """Count the themes."""
    require_countable(2 * (options.n_repeats or 0), use(n_repeats=options.n_repeats), "A few dozen are plenty.")
    data = _surveyed(source, options, labels)
    notices = list(value_notices(data, options, labels))
    if options.model_name == "nmf":
        trial, measure = topics.trial(data, options), "tf-idf weights"
        notices += advice.about_counts(data, labels)
    else:
        answers = Answers.of(data, options.workers)
        trial, correlations = scales.trial(answers, options)
        measure = "correlations" if answers.upper_shares is None else "tetrachoric correlations"
        notices += advice.about_answers(data, correlations, labels)

    ranks, curves = curve.trace(trial, options)
    by_rule = curve.choose(ranks, curves, trial.standard)
    rank = by_rule[options.rule]
    notices += advice.about_the_count(by_rule["min"], ranks, trial, source.shape[0], options)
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
        params=resolved_params(source, options, ranks, trial.folds, trial.n_repeats) | facts,
        converged=curves.converged[:, ranks],
        notes=[],
    )
    return with_notices(result, sorted(notices, key=lambda notice: not notice.urgent))


def factorize(source: Source, rank: int, options: Options, labels: Labels) -> Factors:
    """Fit that many themes to all of the data."""
    data = _surveyed(source, options, labels)
    if options.model_name == "nmf":
        return topics.factorize(data, rank, options)
    return scales.factorize(Answers.of(data, options.workers), rank, options, labels)
