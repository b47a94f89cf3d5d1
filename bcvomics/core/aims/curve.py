"""The held-out error curve that prediction and detection both rest on: survey, hold-outs, model, rule."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..advice import dependent_columns, dependent_rows
from ..advice.values import value_notices
from ..answer import rules
from ..answer.bulk import Bulk
from ..jobs.job import Job, Scorer, Scores
from ..matrix.source import Source
from ..models.masked import speckled
from ..models.svd import whole
from ..models.svd.model import BlockScorer
from ..notices import Notice, without_repeats
from ..plan.design import Design, block_design, require_able_to_skip_cells, speckled_design
from ..plan.options import Options
from ..prepare.gaps import Gaps
from ..prepare.survey import Labels
from ..prepare.surveyed import Surveyed
from ..result import Result, with_notices
from ..runtime.workers import Workers
from ..wording import say, use
from .record import resolved_params


@dataclass(frozen=True)
class Plan:
    """Surveyed data, and a design that is known to fit the machine. `shape` is that of the user's matrix.

    `shared_level` is as in `Relations`. With `has_strangers`, some values were found not to belong.
    """

    data: Surveyed
    options: Options
    design: Design
    workers: Workers
    shape: tuple[int, int]
    notices: list[Notice]
    shared_level: np.ndarray | None = None
    has_strangers: bool = False

    @property
    def masked(self) -> bool:
        """Whether the hold-outs are scattered cells."""
        return self.design.folds == "speckled"

    @property
    def can_free_levels(self) -> bool:
        """Whether the scorer acts on `Job.row_level`."""
        settings = self.options.settings
        plain = settings.residual == "I" and not (settings.rotate or self.masked or self.data.has_missing)
        return plain and self.options.holdouts is None

    def job(self) -> Job:
        """The matrix as the model sees it, whitened if asked, with the hold-outs."""
        options, data = self.options, self.data
        source = data.for_fitting(options.settings, self.workers, whiten=options.whiten)
        default_range = options.max_rank is None and options.ranks is None
        return Job(source, self.design.holdouts, options.settings, self.workers, data.has_missing, default_range)

    def scorer(self, job: Job) -> Scorer:
        """The function from ranks to errors."""
        model, settings = self.options.model, self.options.settings
        if self.masked and model.masked is not None:
            return speckled.scorer(job.source, model.masked(settings), self.design.n_repeats, settings, self.workers)
        return model.scorer(job)


@dataclass(frozen=True)
class Scored:
    """The ranks that were tried, their errors, and each rule's choice."""

    ranks: np.ndarray
    scores: Scores
    choices: rules.Choices

    def at_most(self, rank: int) -> int:
        """The highest rank tried that is no more than this."""
        return int(self.ranks[self.ranks <= rank].max(initial=self.ranks[0]))


def plan(source: Source, options: Options, labels: Labels) -> Plan:
    """Look at the values and fix the design. Rows that share their noise are made independent if they can be."""
    first = _plan(source, options, labels)
    relations = dependent_columns.examine(first.data, labels)
    notices = without_repeats([*relations.notices, *value_notices(first.data, options, labels)])
    chosen, has_strangers = first, any(notice.urgent for notice in notices)
    if (found := dependent_rows.examine(first.data, options, labels)) is not None:
        # The user's folds or ranks may not fit in what is left. The notice then gives the remedy.
        with suppress(ValueError):
            if found.source is not None:
                chosen = _plan(found.source, found.options, replace(labels, row_names=None))
        notices.append(found.notice(mended=chosen is not first))
    notices += chosen.notices
    return replace(
        chosen, shape=source.shape, notices=notices, shared_level=relations.shared_level, has_strangers=has_strangers
    )


def _plan(source: Source, options: Options, labels: Labels) -> Plan:
    """What is too large is refused before any of it is read."""
    model = options.model

    def vetted(*, scattered: bool) -> tuple[Design, Workers]:
        if scattered:
            design = speckled_design(source.shape, options)
            return design, speckled.vet(source, int(design.ranks[-1]), design.n_repeats, options.workers)
        design = block_design(source.shape, options, source.transform.covariates)
        return design, model.vet(Job(source, design.holdouts, options.settings, options.workers), int(design.ranks[-1]))

    def surveyed() -> Surveyed:
        return Surveyed.of(
            source, labels, options.settings, options.workers, whiten=options.whiten, non_negative=model.non_negative
        )

    # With folds="auto" the values decide the design, and data in memory is quick to look at first.
    scattered = options.folds == "speckled"
    data = surveyed() if options.folds == "auto" and options.holdouts is None and source.in_memory else None
    if data is not None and data.has_missing:
        scattered = data.suits_masked_fit or not model.takes_gaps
    design, workers = vetted(scattered=scattered)
    data = data or surveyed()
    notices = [_gaps_notice(data, options, labels, scattered=scattered)] if data.has_missing else []
    return Plan(data, options, design, workers, source.shape, notices)


def _gaps_notice(data: Surveyed, options: Options, labels: Labels, *, scattered: bool) -> Notice:
    missing = data.found.missing
    share = missing.sum() / np.prod(data.source.shape, dtype=float)
    facts = f"The matrix has {missing.sum():,} missing values (NaN, {share:.1%}), in {labels.columns(missing)}. "
    require_able_to_skip_cells(options, facts)
    if not scattered and not options.model.takes_gaps:
        raise ValueError(say(facts, "This model's held-out blocks need every cell. Use ", use(folds="speckled"), "."))
    if scattered:
        handling = say(
            "Only observed cells are fitted and scored, with scattered hold-outs (", use(folds="speckled"), ")."
        )
    else:
        handling = say("Only observed cells are scored. For each fit the gaps are filled from cells that it may see.")
    if Gaps.of(data.sample.block).are_in_blocks():
        handling += (
            " The gaps come in blocks: many rows lack the same columns, as after a skipped page or a panel that was "
            "not run. That can hide a faint component, or add one where few rows link the blocks."
        )
    concerns = tuple(map(str, labels.names(missing)))
    return Notice("missing_values", facts + handling, concerns, urgent=options.folds != "speckled")


def score(plan: Plan, scorer: Scorer) -> Scored:
    """Score the design's ranks, and more of them while the minimum lies near the end."""
    ranks: np.ndarray | None = plan.design.ranks
    while ranks is not None:
        scores = scorer(ranks)
        tried, rounding = ranks[: scores.held.shape[1]], max(scores.rounding, _storage_rounding(plan))
        choices = rules.choose(tried, scores.held, scores.n_held, rounding, centred=plan.options.settings.centred)
        ranks = plan.design.more_ranks(tried, choices.by_rule["min"]) if len(tried) == len(ranks) else None
    return Scored(tried, scores, choices)


def _storage_rounding(plan: Plan) -> float:
    """The squared error of merely storing the values: an exactly low-rank float32 matrix has this much noise."""
    data, options = plan.data, plan.options
    dtype = data.source.reader.dtype
    if dtype.kind != "f" or options.whiten or options.settings.loss != "frobenius":
        return 0.0
    return float(np.finfo(dtype).eps) ** 2 * data.found.squares / np.prod(data.source.shape, dtype=float)


def result(plan: Plan, scored: Scored, notices: Iterable[Notice], rank: int) -> Result:
    """The result at `rank`. The urgent notices come first."""
    scores, choices, design = scored.scores, scored.choices, plan.design
    params = resolved_params(plan.data.source, plan.options, scored.ranks, design.folds, design.n_repeats)
    bare = Result(
        rank=rank,
        rank_min=choices.by_rule["min"],
        rank_1se=choices.by_rule["1se"],
        rank_knee=choices.by_rule["knee"],
        ranks=scored.ranks,
        error=choices.error,
        se=choices.se,
        holdout_error=scores.held,
        train_error=scores.n_train @ scores.train / scores.n_train.sum(),
        params=params | {"shape": [int(length) for length in plan.shape]},
        converged=scores.converged,
        notes=[],
    )
    return with_notices(bare, sorted([*plan.notices, *notices], key=lambda notice: not notice.urgent))


def bulk(plan: Plan, job: Job, scorer: Scorer) -> Bulk:
    """The spectrum of the whole matrix as the model sees it."""
    source, centred, found = plan.data.without_gaps(job.source), job.settings.centred, plan.data.found
    total = scorer.total if isinstance(scorer, BlockScorer) else None
    values, unlisted = whole.eigenvalues(source, plan.workers, total, centred=centred)
    # Centring, columns that do not vary and rows that sum to a constant force some values to zero.
    n_rows = source.shape[0] - (source.transform.n_effects if centred else 0)
    varying = ~found.constant if centred else found.nonzero > 0
    n_columns = int(varying.sum()) - (0 if job.row_level is None else 1)
    shape = (max(n_rows, 1), max(n_columns, 1))
    observed = None
    if plan.data.has_missing:
        by_row = Gaps.of(plan.data.sample.block).n_observed()[0] / source.shape[1]
        observed = (by_row, 1 - found.missing[varying] / source.shape[0])
    return Bulk(values[: min(shape)], shape, unlisted, observed)
