"""How many scales a questionnaire has."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from ...design import most_folds
from ...holdouts import random_parts
from ...job import Stream
from ...linalg.eigen import top_eigenpairs
from ...matrix.source import Source
from ...models.base import membership, strongest
from ...notices import Notice, alert, count, remark
from ...options import Options
from ...prepare.survey import Surveyed
from ...resampling import stays
from ...result import Result
from ...runtime.limits import require_memory
from ...runtime.workers import checkpoint
from ..base import Run
from ..grouping import PATH_BYTES, Criterion, Gain, Halves, Splitting, Step, checked, count_groups, separation
from .correlations import WORKING_MATRICES, Answers, Correlations, Moments
from .factors import Clusters, groupings, promax, subscales, varimax

WHY_NOT_THE_PEAK = "the scree plot drops more steeply after it"
_CORPUS_TERMS, _CORPUS_DENSITY = 300, 0.1
# Twice as many scales must separate the items 3% better. Two long scales that correlate 0.85 reach the least score.
_CRITERION = Criterion(parsimony=1 / 24, least_evidence=2.5, least_score=0.05, first_max_rank=12)
_N_PARTS, _N_REPEATS, _N_REPEATS_IN_A_RESAMPLE = 12, 8, 2
_BATCH = 60
_TINY, _LEAST_VARIANCE = 1e-18, 1e-3
# Splits are judged on sixths of the people, since half of a small sample finds too few.
_N_FOLDS = 6
# A further split must add a quarter of what the others did on average. That must be 0.03 in log likelihood for each
# person, as between two sets of four items that load 0.7 and correlate 0.9.
_SPLIT_PARSIMONY, _LEAST_GAIN = 1 / 4, 0.03


def count_scales(source: Source, run: Run) -> Result:
    """Count the scales and the subscales."""
    data = checked(source, run)
    for square in (notice for notice in run.notices if notice.kind == "correlation_matrix"):
        raise ValueError(square.text)
    answers = Answers.of(data, run.options.workers, scored=True)
    halves, moments, correlations = _halves(answers, run.options)
    run.methods.insert(
        0,
        f"To count the scales in the {run.matrix(data.source.shape, 'items')}, we made "
        f"{count(len(halves.paths) // 2, 'random split')} of the sample into halves. In each half the items were "
        f"grouped by the rotated principal components of their {answers.measure}, and the other half showed how well "
        "the correlations stayed within those groups.",
    )
    if data.has_missing:
        run.methods.append("Each correlation used the people who answered both items.")
    run.notices.extend(_about_answers(data, correlations, run))
    result = count_groups(halves, data, run, WHY_NOT_THE_PEAK)
    if not run.options.n_resamples or len(result.levels) == 1:
        return result
    least = _least_recurrence(moments, correlations, result.levels, run.options)
    return replace(result, params=result.params | {"finer_recurrence": least})


def _least_recurrence(moments: Moments, among_all: Correlations, levels: list[int], options: Options) -> float:
    """How often the items of the loosest subscale stay in it, when random halves of the people are divided anew."""
    own, rng = subscales(among_all.latent, *levels), options.settings.rng(Stream.RESAMPLES)
    halves = [half for _ in range(0, options.n_resamples, 2) for half in random_parts(len(moments.products), 2, rng)]

    def stayed(parts: np.ndarray) -> np.ndarray:
        latent = moments.correlations(parts).latent
        can_divide = np.count_nonzero(latent.diagonal()) >= levels[0]
        return stays(own, subscales(latent, *levels)) if can_divide else np.zeros(len(own))

    by_item = np.mean(list(options.workers.map(stayed, halves[: options.n_resamples], "Resampling subscales")), axis=0)
    return float(min(by_item[own == subscale].mean() for subscale in np.unique(own[own >= 0])))


def _about_answers(data: Surveyed, correlations: Correlations, run: Run) -> Iterator[Notice]:
    """Whether these are answers at all, and how gaps were handled."""
    found, (m, n) = data.found, data.source.shape
    is_sparse_counts = found.are_counts and found.nonzero.sum() < _CORPUS_DENSITY * m * n
    if is_sparse_counts and n >= _CORPUS_TERMS and not data.has_missing:
        yield alert(
            "other_aim",
            f"These are sparse counts of {n:,} variables, more like a corpus than a questionnaire, but they were "
            'grouped into scales. For topics, pass model="nmf".',
        )
    if data.has_missing:
        text = "Each correlation uses the rows that have both values."
        yield remark("missing_values", data.about_gaps(run.labels) + text)
    if correlations.n_unseen_pairs:
        yield alert(
            "missing_values",
            f"Too few rows have both values for {count(correlations.n_unseen_pairs, 'pair')} of variables. Each is "
            "given the correlation that a single factor predicts, so scales that only they would tell apart may merge.",
        )


def _halves(answers: Answers, options: Options) -> tuple[Halves, Moments, Correlations]:
    """Random halves of the people, each fitted in turn and scored on the other; their sums; and all correlations."""
    n_repeats = _N_REPEATS_IN_A_RESAMPLE if options.is_resample else options.n_repeats or _N_REPEATS
    rng = options.settings.rng(Stream.HOLDOUTS)
    part_of = _parts(answers.source, rng)
    n_parts = _N_PARTS if answers.source.groups is None else int(part_of.max()) + 1
    moments, inflation = Moments.of(answers, part_of, n_parts, options.workers), answers.inflation(options.workers)
    parts, limit = np.arange(n_parts), max(1, int(answers.varies.sum()) // 2)
    n_items = len(answers.varies)
    link_bytes = 2 * np.dtype(np.float32).itemsize * n_items**2
    spare = require_memory(
        2 * n_repeats * (link_bytes + PATH_BYTES),
        f"Scoring {2 * n_repeats:,} hold-outs of {n_items:,} variables",
        "Choose fewer with mask_var, or lower n_repeats.",
    )
    variances = np.zeros((2 * n_repeats, limit + 1))
    halves = [held for _ in range(n_repeats) for held in random_parts(n_parts, 2, rng)]
    paths = [
        _path(moments, np.setdiff1d(parts, held), held, row, inflation)
        for held, row in zip(halves, variances, strict=True)
    ]
    workers, among_all = options.workers.within(spare, WORKING_MATRICES * link_bytes), moments.correlations(parts)

    def drops() -> np.ndarray:
        held = np.maximum(variances.mean(axis=0), _LEAST_VARIANCE)
        return np.append(0, held[:-1] / held[1:])

    splitting = partial(_splitting, moments, random_parts(n_parts, min(_N_FOLDS, n_parts), rng), among_all.latent)
    return Halves(paths, limit, _CRITERION, answers.measure, workers, splitting, drops), moments, among_all


def _parts(source: Source, rng: np.random.Generator) -> np.ndarray:
    """Each row's twelfth, from which the halves are put together."""
    m = source.shape[0]
    if source.groups is None:
        return rng.permutation(m) % _N_PARTS
    part_of = np.empty(m, np.intp)
    for part, rows in enumerate(random_parts(m, min(_N_PARTS, most_folds(m, source.groups)), rng, source.groups)):
        part_of[rows] = part
    return part_of


def _splitting(moments: Moments, folds: list[np.ndarray], among_all: np.ndarray, rank: int) -> Splitting:
    return Splitting(
        [_gains(moments, np.setdiff1d(np.concatenate(folds), held), held, rank) for held in folds],
        score=lambda gain, n: gain / np.maximum(n, 1) ** _SPLIT_PARSIMONY,
        is_earned=lambda gain, n: gain.held >= _LEAST_GAIN * n,
        limit=lambda n: max(int(subscales(among_all, rank, rank + n).max()) + 1 - rank, 0),
    )


def _gains(moments: Moments, kept: np.ndarray, held: np.ndarray, rank: int) -> Iterator[Gain]:
    """How much likelier each split makes the held-out people's answers."""
    yield Gain(0.0)
    fitted, unseen = (moments.correlations(parts).latent for parts in (kept, held))
    if np.sum(varies := (fitted.diagonal() > 0) & (unseen.diagonal() > 0)) < rank:
        return
    fitted, unseen = (each[np.ix_(varies, varies)] for each in (fitted, unseen))
    for before, after in pairwise(Clusters.of(fitted, groups).likelihood(unseen) for groups in groupings(fitted, rank)):
        yield Gain(after - before)


def _path(
    moments: Moments, kept: np.ndarray, held: np.ndarray, variances: np.ndarray, inflation: np.ndarray | float
) -> Iterator[Step]:
    """Each item goes to the rotated component on which it loads most, and the held-out links judge the grouping.

    `variances` gets the held-out variance along each principal component.
    """
    rotated = components = np.zeros((len(moments.answers.varies), 0))
    for rank in range(1, len(variances)):
        if rank >= components.shape[1]:
            # Most ranges end early, so the components are found in batches.
            components, evidence, graphs = _prepared(
                _among(moments, kept, inflation), _among(moments, held, inflation), variances[: rank + _BATCH]
            )
        rotated = varimax(np.column_stack((rotated, components[:, rank - 1])))
        members = membership(strongest(np.abs(promax(rotated))), rank).astype(np.float32)
        held_out, retained = (separation(members.T.astype(np.float64) @ (graph @ members)) for graph in graphs)
        checkpoint(1)
        yield Step(held_out, retained, evidence)


def _among(moments: Moments, parts: np.ndarray, inflation: np.ndarray | float) -> Correlations:
    found = moments.correlations(parts)
    return found._replace(degrees=found.degrees / inflation)


def _prepared(
    kept: Correlations, held: Correlations, variances: np.ndarray
) -> tuple[np.ndarray, float, list[np.ndarray]]:
    values, vectors = top_eigenpairs(kept.latent, min(len(variances), len(kept.latent)))
    variances[: len(values)] = np.sum(vectors * (held.latent @ vectors), axis=0)
    components = vectors * np.sqrt(np.maximum(values, 0))
    return components, _z(vectors[:, 0], held), [_graph(held), _graph(kept)]


def _graph(found: Correlations) -> np.ndarray:
    """Squared correlations, which ignore reversed keys, evened out so that a weak scale counts beside a strong one.

    What sampling alone adds to each square is taken off, or items that go with nothing would make a scale of their own.
    """
    links, squares = found.latent**2, found.pearson**2
    np.fill_diagonal(links, 0)
    totals = links.sum(axis=1)
    scale = 1 / np.sqrt(np.where(totals > 0, totals + totals.mean(), np.inf))
    measured = squares * found.degrees
    links -= np.divide(links * (1 - squares) ** 2, measured, out=np.zeros_like(links), where=measured > _TINY)
    return (links * scale * scale[:, None]).astype(np.float32)


def _z(direction: np.ndarray, held: Correlations) -> float:
    """The held-out correlations along the first component. Between independent items each has variance 1 / degrees."""
    weights = np.triu(np.outer(direction, direction), 1)
    variance = np.sum(weights**2 * held.degrees)
    return float(np.sum(weights * held.pearson * held.degrees) / np.sqrt(variance)) if variance > 0 else 0.0
