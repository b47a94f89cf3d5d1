"""One run, from start to end: matrix, hold-outs, model, curve, rule."""

from contextlib import closing
from typing import Any

import numpy as np

from .advice import answer as advice
from .answer import rules
from .jobs.job import Job, Scorer
from .matrix.source import Source
from .models.masked import speckled
from .notices import logger, warn
from .plan.design import Design, block_design, require_splittable, speckled_design
from .plan.options import Options
from .prepare.survey import Labels
from .prepare.surveyed import Surveyed
from .result import Result
from .runtime.workers import Workers, one_blas_thread


def run(source: Source, options: Options, labels: Labels) -> Result:
    """Bi-cross-validate `source`."""
    require_splittable(source.shape)
    logger.info("Scoring %s on %d observations (rows) x %d variables (columns)", options.model_name, *source.shape)
    with one_blas_thread(), closing(source.reader):
        data, design, workers, alerts = _plan(source, options, labels)
        score = _scorer(data, design, options, workers)
        ranks: np.ndarray | None = design.ranks
        while ranks is not None:
            tried, scores = ranks, score(ranks)
            rounding = max(scores.rounding, _storage_rounding(data, options))
            choices = rules.choose(tried, scores.held, scores.n_held, rounding, centred=options.settings.centred)
            ranks = design.more_ranks(tried, choices.by_rule["min"])
        notes = [*advice.knee_notes(tried, choices, options), *advice.data_notes(data, options, labels)]

    late = [
        *advice.total_alerts(data, labels),
        *advice.answer_alerts(data, design, tried, choices, options),
        *advice.convergence_alerts(tried, scores.converged),
    ]
    for alert in late:
        warn(alert)
    return Result(
        rank=choices.by_rule[options.rule],
        rank_min=choices.by_rule["min"],
        rank_1se=choices.by_rule["1se"],
        rank_knee=choices.by_rule["knee"],
        ranks=tried,
        error=choices.error,
        se=choices.se,
        holdout_error=scores.held,
        train_error=scores.n_train @ scores.train / scores.n_train.sum(),
        params=_params(source, design, tried, options),
        converged=scores.converged,
        notes=[*late, *alerts, *notes],
    )


def _plan(source: Source, options: Options, labels: Labels) -> tuple[Surveyed, Design, Workers, list[str]]:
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

    alert = advice.missing_alert(data, labels)
    if not scattered:
        load = "" if source.in_memory else "Load the matrix (adata.to_memory()). "
        raise ValueError(
            f'{alert} Held-out blocks need every cell. {load}Use folds="speckled", which fits and scores the observed '
            "cells only, or drop or impute the missing ones."
        )
    alert += ' Only observed cells are fitted and scored, with scattered hold-outs (folds="speckled").'
    if undecided:
        warn(alert)
    return data, design, workers, [alert]


def _scorer(data: Surveyed, design: Design, options: Options, workers: Workers) -> Scorer:
    model, settings = options.model, options.settings
    source = data.for_fitting(settings, workers, whiten=options.whiten)
    if design.folds == "speckled" and model.masked is not None:
        return speckled.scorer(source, model.masked(settings), design.n_repeats, settings, workers)
    return model.scorer(Job(source, design.holdouts, settings, workers))


def _storage_rounding(data: Surveyed, options: Options) -> float:
    """The squared error of merely storing the values: an exactly low-rank float32 matrix has this much noise."""
    dtype = data.source.reader.dtype
    if dtype.kind != "f" or options.whiten or options.settings.loss != "frobenius":
        return 0.0
    return float(np.finfo(dtype).eps) ** 2 * data.found.squares / np.prod(data.source.shape)


def _params(source: Source, design: Design, ranks: np.ndarray, options: Options) -> dict[str, Any]:
    settings = options.settings
    return {
        "model": options.model_name,
        "max_rank": int(ranks[-1]),
        "folds": design.folds if isinstance(design.folds, str) else list(design.folds),
        "n_repeats": design.n_repeats,
        "rule": options.rule,
        "residual": settings.residual,
        "loss": settings.loss,
        "whiten": options.whiten,
        "rotate": settings.rotate,
        "random_state": settings.seed,
        "shape": [int(length) for length in source.shape],
    }
