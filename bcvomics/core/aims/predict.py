"""At which rank does the factorization predict best? Matrix, hold-outs, model, curve, rule."""

import numpy as np

from ..advice import answer, noise
from ..advice.values import value_notices
from ..answer import rules
from ..jobs.job import Job, Scorer
from ..matrix.source import Source
from ..models.masked import speckled
from ..notices import Notice
from ..plan.design import Design, block_design, speckled_design
from ..plan.options import Options
from ..prepare.survey import Labels
from ..prepare.surveyed import Surveyed
from ..result import Result, with_notices
from ..runtime.workers import Workers
from ..wording import say, use
from .record import resolved_params


def run(source: Source, options: Options, labels: Labels) -> Result:
    """Bi-cross-validate `source`."""
    data, design, workers, about_gaps = _plan(source, options, labels)
    about_values = list(value_notices(data, options, labels))
    score = _scorer(data, design, options, workers)
    ranks: np.ndarray | None = design.ranks
    while ranks is not None:
        scores = score(ranks)
        tried = ranks[: scores.held.shape[1]]
        rounding = max(scores.rounding, _storage_rounding(data, options))
        choices = rules.choose(tried, scores.held, scores.n_held, rounding, centred=options.settings.centred)
        ranks = design.more_ranks(tried, choices.by_rule["min"]) if len(tried) == len(ranks) else None

    notices = [
        *about_values,
        *noise.total_alerts(data, labels),
        *answer.answer_alerts(data, design, tried, choices, options),
        *answer.convergence_alerts(tried, scores.converged),
        *about_gaps,
        *answer.knee_notes(tried, choices, options),
    ]
    if "raw_counts" not in {notice.kind for notice in about_values}:
        notices += noise.unevenness_notes(data, options)
    result = Result(
        rank=choices.by_rule[options.rule],
        rank_min=choices.by_rule["min"],
        rank_1se=choices.by_rule["1se"],
        rank_knee=choices.by_rule["knee"],
        ranks=tried,
        error=choices.error,
        se=choices.se,
        holdout_error=scores.held,
        train_error=scores.n_train @ scores.train / scores.n_train.sum(),
        params=resolved_params(source, options, tried, design.folds, design.n_repeats),
        converged=scores.converged,
        notes=[],
    )
    return with_notices(result, sorted(notices, key=lambda notice: not notice.urgent))


def _plan(source: Source, options: Options, labels: Labels) -> tuple[Surveyed, Design, Workers, list[Notice]]:
    """Survey the data and fix the design. What is too large is refused before any of it is read."""

    def vetted(design: Design) -> tuple[Design, Workers]:
        top = int(design.ranks[-1])
        if design.folds == "speckled":
            return design, speckled.vet(source, top, design.n_repeats, options.workers)
        return design, options.model.vet(Job(source, design.holdouts, options.settings, options.workers), top)

    def surveyed() -> Surveyed:
        flags = {"whiten": options.whiten, "non_negative": options.model.non_negative}
        return Surveyed.of(source, labels, options.settings, options.workers, **flags)

    # With folds="auto" the values decide the design, and data in memory is quick to look at first.
    undecided = options.folds == "auto" and options.holdouts is None
    data = surveyed() if undecided and source.in_memory else None
    scattered = options.folds == "speckled" or (data is not None and data.has_missing)
    design, workers = vetted((speckled_design if scattered else block_design)(source.shape, options))
    data = data or surveyed()
    if not data.has_missing:
        return data, design, workers, []

    gaps = answer.describe_gaps(data, labels)
    if not scattered:
        raise ValueError(f"{gaps} Held-out blocks need every cell. Use " + use(folds="speckled") + ".")
    text = say(
        gaps, " Only observed cells are fitted and scored, with scattered hold-outs (", use(folds="speckled"), ")."
    )
    return data, design, workers, [Notice("missing_values", text, urgent=undecided)]


def _scorer(data: Surveyed, design: Design, options: Options, workers: Workers) -> Scorer:
    model, settings = options.model, options.settings
    source = data.for_fitting(settings, workers, whiten=options.whiten)
    if design.folds == "speckled" and model.masked is not None:
        return speckled.scorer(source, model.masked(settings), design.n_repeats, settings, workers)
    default_range = options.max_rank is None and options.ranks is None
    return model.scorer(Job(source, design.holdouts, settings, workers, data.has_missing, default_range))


def _storage_rounding(data: Surveyed, options: Options) -> float:
    """The squared error of merely storing the values: an exactly low-rank float32 matrix has this much noise."""
    dtype = data.source.reader.dtype
    if dtype.kind != "f" or options.whiten or options.settings.loss != "frobenius":
        return 0.0
    return float(np.finfo(dtype).eps) ** 2 * data.found.squares / np.prod(data.source.shape)
