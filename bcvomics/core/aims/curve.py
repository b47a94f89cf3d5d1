"""The held-out error curve that prediction and detection both rest on."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..advice import answer, dependence
from ..answer import rules
from ..answer.bulk import Bulk
from ..job import Scorer, Scores
from ..models import masked
from ..models.svd import whole
from ..models.svd.model import BlockScorer
from ..notices import Notice
from ..prepare.gaps import Gaps
from ..result import Result, with_notices
from .plan import Plan
from .record import resolved_params


def scorer_of(plan: Plan) -> Scorer:
    """The function from ranks to errors."""
    model, job = plan.options.model, plan.job
    if plan.masked and model.masked is not None:
        return masked.scorer(job.source, model.masked(job.settings), plan.design.n_repeats, job.settings, job.workers)
    return model.scorer(job)


@dataclass(frozen=True)
class Scored:
    """The ranks that were tried, their errors, and each rule's choice."""

    plan: Plan
    scorer: Scorer
    ranks: np.ndarray
    scores: Scores
    choices: rules.Choices

    @classmethod
    def of(cls, plan: Plan, scorer: Scorer | None = None) -> "Scored":
        """Score the design's ranks, and more of them while the minimum lies near the end."""
        ranks: np.ndarray | None = plan.design.ranks
        scorer = scorer or scorer_of(plan)
        while ranks is not None:
            scores = scorer(ranks)
            tried, rounding = ranks[: scores.held.shape[1]], max(scores.rounding, _storage_rounding(plan))
            choices = rules.choose(tried, scores.held, scores.n_held, rounding, centred=plan.options.settings.centred)
            ranks = plan.design.more_ranks(tried, choices.by_rule["min"]) if len(tried) == len(ranks) else None
        return cls(plan, scorer, tried, scores, choices)

    @property
    def rank(self) -> int:
        """The choice of the run's rule."""
        return self.choices.by_rule[self.plan.options.rule]

    @property
    def is_still_falling(self) -> bool:
        """Whether the minimum lies near the end of the range."""
        return rules.near_the_edge(self.ranks, self.choices.by_rule["min"])

    def at_most(self, rank: int) -> int:
        """The highest rank tried that is no more than this."""
        return int(self.ranks[self.ranks <= rank].max(initial=self.ranks[0]))

    def alerts_on(self, rank: int) -> list[Notice]:
        """A choice of 0, or a minimum at the largest rank, needs action."""
        plan, are_suspect = self.plan, self.plan.has_suspect_values
        if rank == 0 and len(self.ranks) > 1:
            return [answer.zero_alert(plan.data, plan.design, plan.options, are_suspect=are_suspect)]
        return list(answer.range_alerts(plan.design, self.ranks, self.choices, plan.options, are_suspect=are_suspect))

    def result(self, rank: int, notices: Iterable[Notice]) -> Result:
        """The result at `rank`. The urgent notices come first."""
        plan, scores, choices, design = self.plan, self.scores, self.choices, self.plan.design
        params = resolved_params(plan.shape, plan.options, self.ranks, design.folds, design.n_repeats)
        bare = Result(
            rank=rank,
            rank_min=choices.by_rule["min"],
            rank_1se=choices.by_rule["1se"],
            rank_knee=choices.by_rule["knee"],
            ranks=self.ranks,
            error=choices.error,
            se=choices.se,
            holdout_error=scores.held,
            train_error=scores.n_train @ scores.train / scores.n_train.sum(),
            params=params,
            converged=scores.converged,
            notes=[],
        )
        said = list(plan.notices)
        if plan.shared_level is not None:
            said += dependence.constant_sum_notices(plan.data, mended=plan.removes_row_levels)
        said += [*notices, *answer.convergence_alerts(self.ranks, scores.converged)]
        return with_notices(bare, sorted(said, key=lambda notice: not notice.urgent))


def _storage_rounding(plan: Plan) -> float:
    """The squared error of merely storing the values: an exactly low-rank float32 matrix has this much noise."""
    data, options = plan.data, plan.options
    dtype = data.source.reader.dtype
    if dtype.kind != "f" or options.whiten or options.settings.loss != "frobenius":
        return 0.0
    return float(np.finfo(dtype).eps) ** 2 * data.found.squares / np.prod(data.source.shape, dtype=float)


def spectrum_of(plan: Plan, scorer: Scorer) -> Bulk:
    """The spectrum of the whole matrix as the model sees it."""
    source, centred, found = plan.data.without_gaps(plan.job.source), plan.job.settings.centred, plan.data.found
    total = scorer.total if isinstance(scorer, BlockScorer) else None
    values, unlisted = whole.eigenvalues(source, plan.job.workers, total, centred=centred)
    # Centring, columns that do not vary and rows that sum to a constant force some values to zero.
    n_rows = source.shape[0] - (source.transform.n_effects if centred else 0)
    varying = ~found.constant if centred else found.nonzero > 0
    shape, observed = (max(n_rows, 1), max(int(varying.sum()) - plan.removes_row_levels, 1)), None
    if plan.data.has_missing:
        by_row = Gaps.of(plan.data.sample.block).n_observed()[0] / source.shape[1]
        observed = (by_row, 1 - found.missing[varying] / source.shape[0])
    return Bulk(values[: min(shape)], shape, unlisted, observed)
