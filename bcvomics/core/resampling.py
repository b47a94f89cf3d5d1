"""How sure an answer is: count again, or fit again, in random halves of the rows.

A half differs from the whole about as much as the whole does from the population, as a bootstrap sample does. Unlike
that, it has no copies, whose shared noise could be predicted and would raise the noise's edge.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from . import fitting
from .aims.base import Run
from .covariates import as_frame, encode
from .design import RankTooHighError, most_folds, removed_from, require_separable, require_splittable
from .holdouts import random_parts
from .job import Stream
from .linalg import effects
from .linalg.matching import best_pairs
from .matrix.source import Source
from .models.base import UNASSIGNED, Fit, RowScores, Themes, membership, strongest
from .notices import Notice, alert, warn
from .options import Options
from .prepare.survey import Labels
from .result import FIRM, Result, Stability, with_notices
from .runtime.workers import Workers, one_blas_thread

Value = TypeVar("Value")

_FEWEST_ROWS_A_GROUP = 8


def halves(source: Source, covariates: Any, rng: np.random.Generator) -> list[np.ndarray]:
    """Two random halves of the rows. Small groups of a covariate stay whole, since a lone member tells nothing."""
    m, together = source.shape[0], source.groups
    if covariates is not None and together is None:
        groups = effects.groups(encode(covariates).design)
        together = groups if m < _FEWEST_ROWS_A_GROUP * groups.max() else None
    return [np.sort(half) for half in random_parts(m, 2, rng, together)]


def _in_halves(
    task: Callable[[Source, Options, Any], Value], rank: int, source: Source, options: Options, covariates: Any
) -> Iterator[Value]:
    """The task's outcome for each resample, given its rows, its options and its covariates."""
    frame = None if covariates is None else as_frame(covariates, source.shape[0])
    if options.whiten:
        # Estimating the noise scales again would take a third of each resample's time.
        adjusted, own, _ = removed_from(source, options, frame)
        weights = own.surveyed(adjusted, Labels()).noise_weights(own.settings, own.workers)
        source = replace(source, noise_weights=weights)
    # Data on disk is read by all threads for one resample at a time.
    outer, inner = options.workers, Workers()
    if not source.in_memory:
        outer, inner = replace(options.workers, n_jobs=1), replace(options.workers, progress=False)

    def one(at: int) -> Value:
        # Both halves of a split are used, so that each row is in as many resamples as any other.
        rng = options.settings.rng(Stream.RESAMPLES, at // 2)
        rows, seeds = halves(source, frame, rng)[at % 2], rng.integers(2**32, size=2)
        settings = replace(options.settings, seed=int(seeds[at % 2]), resample_of=rank)
        own = replace(options, settings=settings, workers=inner)
        return task(source.rows(rows), own, None if frame is None else frame.iloc[rows])

    return outer.map(one, range(options.n_resamples), "Resampling")


def with_stability(result: Result, source: Source, options: Options, labels: Labels, covariates: Any) -> Result:
    """The result with the count of each resample; or with a notice, if half of the rows cannot be counted."""
    of_a_half = Labels(labels.column_names, rows=labels.rows)

    def counted(half: Source, own: Options, theirs: Any) -> int:
        require_splittable(half.shape)
        require_separable(half, own)
        half, own, _ = removed_from(half, own, theirs)
        if not isinstance(own.folds, str):
            own = replace(own, folds=(min(own.folds[0], most_folds(half.shape[0], half.groups)), own.folds[1]))
        try:
            return own.aim.count(half, Run(own, of_a_half, half.shape)).rank
        except RankTooHighError as error:
            if own.ranks is not None and own.ranks[0] > error.limit:
                raise
            own = own.up_to(error.limit)
            return own.aim.count(half, Run(own, of_a_half, half.shape)).rank

    result = replace(result, params=result.params | {"n_resamples": options.n_resamples})
    try:
        counts = np.array(list(_in_halves(counted, result.rank, source, options, covariates)))
    except ValueError as error:
        return with_notices(result, [*result.notices, _not_measured(error, labels)])
    stability = Stability.of(result.rank, counts)
    methods = f"{result.params['methods']} {_method(stability, labels.rows if source.groups is None else 'groups')}"
    return replace(result, stability=stability, params=result.params | {"methods": methods})


def _not_measured(error: ValueError, labels: Labels) -> Notice:
    cause = str(error).partition(". ")[0].rstrip(".")
    text = f"Stability was not measured, since half of the {labels.rows} cannot be analysed alone. ({cause}.)"
    return alert("not_settled", text)


def _method(stability: Stability, units: str) -> str:
    counts, rank, lean = stability.counts, stability.rank, stability.lean
    raised = f", raised by {lean} because their median lay that far below the count of the whole" * bool(lean)
    low, high = stability.interval
    how_far = "at least one on either side" if np.median(counts) < rank else f"hold {rank}"
    widened = f", and widened to {how_far}" * bool(low < counts.min() + lean or high > counts.max() + lean)
    return (
        f"We counted again in {len(counts)} random halves of the {units}, of which {np.sum(counts == rank) or 'none'} "
        f"gave {rank}. The range for a new sample, meant to hold its count nine times in ten, is that of their "
        f"counts{raised}{widened}. We call a count firm if {FIRM:.0%} of the halves give it, and its range reaches no "
        "further than one on either side."
    )


def with_group_stability(
    fit: Fit, scored: RowScores, source: Source, options: Options, labels: Labels, covariates: Any
) -> tuple[Fit, RowScores]:
    """The fit and its scores, with how often each variable and each row stays in its group when a half is fitted.

    Every row is placed by each half's fit. Where the rows have groups, the variables have them only as themes.
    If a half cannot be fitted, both come back as they are, with a warning.
    """
    levels = fit.levels if isinstance(fit, Themes) else ()
    own = (_row_groups(fit, scored, options), fit.variable_groups())

    def stayed(half: Source, theirs: Options, their_covariates: Any) -> list[np.ndarray | None]:
        if half.shape[0] <= fit.rank:
            raise ValueError(f"They are too few for {fit.rank} components.")
        other = fitting.fit_and_score(half, fit.rank, theirs, labels, their_covariates, levels).fit
        rows = None if own[0] is None else _row_groups(other, fitting.row_scores(other, source, theirs), options)
        pairs = zip(own, (rows, other.variable_groups()), strict=True)
        return [None if before is None or after is None else stays(before, after) for before, after in pairs]

    try:
        with one_blas_thread(), closing(source.reader):
            by_row, by_variable = zip(*_in_halves(stayed, fit.rank, source, options, covariates), strict=True)
    except ValueError as error:
        warn(_not_measured(error, labels))
        return fit, scored
    if own[0] is not None:
        scored = scored._replace(slots=scored.slots | {"stability": np.mean(by_row, axis=0)})
    if own[0] is None or isinstance(fit, Themes):
        fit = replace(fit, stability=np.mean(by_variable, axis=0))
    return fit, scored


def _row_groups(fit: Fit, scored: RowScores, options: Options) -> np.ndarray | None:
    """Each row's cluster or topic, or else its largest part."""
    for slot in ("cluster", "subtheme" if isinstance(fit, Themes) and fit.is_fine else "theme"):
        if slot in scored.slots:
            return scored.slots[slot]
    return strongest(np.nan_to_num(scored.scores)) if options.model.non_negative else None


def stays(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Whether each member is in the match of its group, once groups are paired by their members; NaN if it has none."""
    n_groups = max(before.max(), after.max(), 0) + 1
    match = best_pairs(membership(before, n_groups).T @ membership(after, n_groups))[1]
    return np.where(before == UNASSIGNED, np.nan, match[before] == after)
