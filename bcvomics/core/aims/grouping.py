"""What scales and topics share: variables are grouped in half of the rows, and the other half judges the grouping.

A hold-out is a path that gives its score at ranks 1, 2, ... on demand, and then the gain of each further split.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, repeat
from typing import Any, NamedTuple

import numpy as np
from scipy.special import rel_entr

from .. import curves
from ..checks.profile import check
from ..design import most_folds, require_countable
from ..matrix.source import Source
from ..notices import Notice, alert, count, named, remark, use
from ..prepare import dependent
from ..prepare.survey import Surveyed
from ..result import FIRM, Description, Result
from ..runtime.workers import Workers
from .base import Curves, Run

REFUSED = {
    **dict.fromkeys(("folds", "holdouts"), "it holds out random halves of the rows"),
    "whiten": "it weights counts by tf-idf, and standardises answers, itself",
    "rotate": "a random rotation mixes the variables that it is to group",
    **dict.fromkeys(("loss", "residual"), "it scores a grouping, and predicts no values"),
    "rule": "its curve has a peak, and no knee",
}
# What a hold-out takes between two ranks, however small the data.
PATH_BYTES = 20_000
_RANKS_AT_A_TIME, _SPLITS_AT_A_TIME = 4, 8
# With fewer rows, half of them show little more than chance.
_FEW_ROWS = 50
_TINY = 1e-300


class Step(NamedTuple):
    """One hold-out at one rank. `evidence` is a z score for there being any theme."""

    held: float
    train: float
    evidence: float
    converged: bool = True


class Gain(NamedTuple):
    """What one split adds on held-out data, and the variance of that by chance, where it is known."""

    held: float
    variance: float = 0.0


class Splitting(NamedTuple):
    """For each hold-out, the gain of the themes themselves and then that of each split.

    `score` takes the sums of the gains, hold-outs x number of splits, and the numbers. `is_earned` takes the mean
    gain of some splits and their number. There is room for `limit` splits.
    """

    paths: list[Iterator[Gain]]
    score: Callable[[np.ndarray, np.ndarray], np.ndarray]
    is_earned: Callable[[Gain, int], bool]
    limit: Callable[[int], int]


class Criterion(NamedTuple):
    """What one kind of data must show.

    The score at rank k is the separation over k ** `parsimony`. Below `least_evidence` there is no theme, and with a
    peak below `least_score` there is one. The default range reaches `first_max_rank` at least.
    """

    parsimony: float
    least_evidence: float
    least_score: float
    first_max_rank: int


@dataclass(frozen=True)
class Halves:
    """The hold-outs of a run, two for each split of the rows. No rank above `limit` can be fitted.

    `splitting` goes on from a rank to the finer level. `drops` gives, from rank 0, how far the held-out variance falls
    after each rank, if the model has a spectrum. `measure` is what was fitted.
    """

    paths: list[Iterator[Step]]
    limit: int
    criterion: Criterion
    measure: str
    workers: Workers
    splitting: Callable[[int], Splitting]
    drops: Callable[[], np.ndarray] | None = None


def inside_and_chance(links: np.ndarray) -> tuple[float, float]:
    """The share of a themes x themes table that lies on its diagonal, and the share that its margins would give.

    Their difference is the modularity of the grouping. Noise can leave a cell below zero, which counts as empty.
    """
    links = np.maximum(links, 0)
    if not (total := links.sum()) > 0:
        return 1.0, 1.0
    return min(np.trace(links) / total, 1.0), min(links.sum(axis=0) @ links.sum(axis=1) / total**2, 1.0)


def separation(links: np.ndarray) -> float:
    """Modularity on the arcsine scale (Cohen's h over pi): 0 at chance, and near 1 for many groups with no leak.

    The plain difference can gain only about 1 / k^2 from a k-th group, so it merges groups once there are many.
    """
    inside, chance = np.arcsin(np.sqrt(inside_and_chance(links)))
    return float((inside - chance) / (np.pi / 2))


def expected(links: np.ndarray) -> np.ndarray:
    """The diagonal that chance would give a stack of themes x themes tables, each by its own margins.

    The margins of their sum would show links where no table has any (Simpson's paradox).
    """
    totals = np.maximum(links.sum(axis=(1, 2)), _TINY)
    return np.sum(links.sum(axis=1) * links.sum(axis=2) / totals[:, None], axis=0)


def information(links: np.ndarray) -> float:
    """How much better the links are predicted by giving each theme its own excess over chance, on `separation`'s scale.

    `links` is one themes x themes table, or a stack of them. The gain in log likelihood for a unit of weight is the
    divergence of the diagonal's cells, with all others as one more cell, from what the margins give. A small, tight
    theme counts for more here than in the sum of the diagonal.
    """
    links = links.reshape(-1, *links.shape[-2:])
    if not (total := links.sum()) > 0:
        return 0.0
    chance = expected(links) / total
    inside = np.maximum(links.sum(axis=0).diagonal() / total, chance)
    divergence = rel_entr(inside, chance).sum() + rel_entr(max(1 - inside.sum(), 0), max(1 - chance.sum(), _TINY))
    return float(np.sqrt(2 * max(divergence, 0)) / np.pi)


def checked(source: Source, run: Run) -> Surveyed:
    """The data with each repeated row counted once, since a held-out copy of a retained row tests nothing."""
    options = run.options
    require_countable(2 * (options.n_repeats or 0), use(n_repeats=options.n_repeats), "A few dozen are plenty.")
    data = options.surveyed(source, run.labels)
    run.notices.extend(check(data, options, run.labels))
    if (repeats := dependent.repeated(data, options.workers)) is None:
        return data
    run.note_copies(repeats, mended=(can_drop := source.transform.covariates is None))
    return options.surveyed(source.rows(np.flatnonzero(~repeats)), run.labels) if can_drop else data


def count_groups(halves: Halves, data: Surveyed, run: Run, why_not_the_peak: str) -> Result:
    """Score the ranks, choose one, and split its groups further."""
    options, limit, noun = run.options, halves.limit, run.options.aim.noun
    ranks, (held, train, evidence, converged) = _scored(halves, run)
    by_rule = _choose(ranks, held, evidence, halves)
    rank, peak = by_rule[options.rule], by_rule["min"]
    room = (limit if options.highest_rank is None else min(options.highest_rank, limit)) - rank
    can_split = rank and room > 0 and not options.is_resample
    finer = rank + _n_splits(halves.splitting(rank), room, halves.workers) if can_split else rank

    why = f", preferring that number to the best-scoring {peak} because {why_not_the_peak}" * (1 < rank != peak)
    run.methods.append(f"We tried {ranks[0]} to {ranks[-1]}, and kept {count(rank, noun)}{why}.")
    if finer > rank:
        run.methods.append(f"For browsing, we split them further into {finer} sub{noun}s.")
    run.notices.extend(_about_the_count(peak, ranks, limit, data, run))
    losses = 1 - held[:, ranks]
    se = (losses - losses[:, ranks == peak]).std(axis=0, ddof=1) / np.sqrt(len(losses))
    choices = curves.Choices(losses.mean(axis=0), se, by_rule | {"knee": by_rule["1se"]})
    fitted, stopped = 1 - train[:, ranks].mean(axis=0), converged[:, ranks].astype(bool)
    found = Curves(ranks, choices, losses, fitted, stopped, "halves", len(losses) // 2)
    return run.result(rank, found, finer, measure=halves.measure, least_score=halves.criterion.least_score)


def _advanced(
    paths: list[Iterator[Any]], first: int, step: int, most: int, best_of: Callable[[np.ndarray], int], workers: Workers
) -> np.ndarray:
    """The paths' entries 0 to `first`, and more until they reach half as far again as the best, or `most`.

    The array is fields x paths x entries.
    """
    taken, top = [list[Any]() for _ in paths], min(first, most)
    while True:
        more = top + 1 - len(taken[0])
        new = workers.map(lambda path, more=more: list(islice(path, more)), paths, "Scoring themes", steps=more)  # type: ignore[misc]
        taken = [so_far + each for so_far, each in zip(taken, new, strict=True)]
        best = best_of(table := np.array(taken).transpose(2, 0, 1))
        if top >= min(best + max(best // 2, step), most):
            return table
        top = min(top + step, most)


def _scored(halves: Halves, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """The ranks to report, and the fields of `Step` from rank 0 on, with the scores divided for parsimony."""
    asked, limit, criterion = run.options.ranks, halves.limit, halves.criterion
    first, most = criterion.first_max_rank, limit
    if (of_all_rows := run.options.settings.resample_of) is not None:
        first = min(first, of_all_rows + _RANKS_AT_A_TIME)
    if asked is not None and asked[-1] > limit:
        raise ValueError(f"This matrix has room for at most {limit} themes, not {asked[-1]}. Lower `ranks`.")
    if run.options.max_rank is not None:
        asked = np.arange(min(run.options.max_rank, limit) + 1)
    if asked is not None:
        # Whether there is any theme shows only once there are groups to tell apart.
        first = most = min(max(int(asked[-1]), 2), limit)
    price = np.maximum(np.arange(most + 1), 1) ** criterion.parsimony

    def peak(table: np.ndarray) -> int:
        held, _, evidence, _ = table.mean(axis=1)
        return int(np.argmax(held / price[: len(held)])) if evidence.max() >= criterion.least_evidence else 0

    paths: list[Iterator[Step]] = [chain([Step(0.0, 0.0, 0.0)], path) for path in halves.paths]
    table = _advanced(paths, first, _RANKS_AT_A_TIME, most, peak, halves.workers)
    table[:2] /= price[: table.shape[2]]
    return np.arange(table.shape[2]) if asked is None else asked, table


def _choose(ranks: np.ndarray, held: np.ndarray, evidence: np.ndarray, halves: Halves) -> dict[str, int]:
    """Each rule's choice: no theme, one, or the top of the curve; of these, the first that is among `ranks`.

    Of the ranks that do about as well, the middle one is taken. If there is a spectrum, it decides between the peak
    and the next of those ranks, since the score is apt to merge two small scales that correlate.
    """
    score, has_themes = held.mean(axis=0)[ranks], evidence.mean(axis=0).max() >= halves.criterion.least_evidence
    if not has_themes and 0 in ranks:
        return {"min": 0, "1se": 0}
    if (not has_themes or score.max() < halves.criterion.least_score) and 1 in ranks:
        return {"min": 1, "1se": 1}
    best, near = int(ranks[score.argmax()]), ranks[curves.headroom(score) > 0]
    if halves.drops is None:
        return {"min": best, "1se": curves.middle(ranks, held[:, ranks])}
    near = near[np.isin(near, (best, best + 1))]
    return {"min": best, "1se": int(near[halves.drops()[near].argmax()]) if len(near) else best}


def _n_splits(splitting: Splitting, most: int, workers: Workers) -> int:
    """The middle of the top of the score; 0 if that is not earned."""

    def best_of(gains: np.ndarray) -> int:
        counts = np.arange(gains.shape[2])
        best = curves.middle(counts, splitting.score(gains[0].cumsum(axis=1), counts))
        return (
            best if best and splitting.is_earned(Gain(*gains[:, :, 1 : best + 1].sum(axis=2).mean(axis=1)), best) else 0
        )

    paths: list[Iterator[Gain]] = [chain(path, repeat(Gain(0.0))) for path in splitting.paths]
    best = best_of(_advanced(paths, _SPLITS_AT_A_TIME, _SPLITS_AT_A_TIME, most, best_of, workers))
    return splitting.limit(best) if best else 0


def _about_the_count(peak: int, ranks: np.ndarray, limit: int, data: Surveyed, run: Run) -> Iterator[Notice]:
    """No theme, or a peak at the end of a range that could be longer."""
    options, groups = run.options, data.source.groups
    if peak == 0 and len(ranks) > 1:
        n_units, unit = most_folds(data.source.shape[0], groups), "row" if groups is None else "group"
        yield alert(
            "rank_zero",
            f"There are no themes: what goes together in one half of the {unit}s does not in the other. "
            + (
                f"{count(n_units, unit)} may be too few to tell." if n_units < _FEW_ROWS else "Check the preprocessing."
            ),
        )
    elif len(ranks) > 1 and peak == ranks[-1] < limit:
        yield alert(
            "end_of_range",
            f"The score is highest at {peak}, the largest rank tried, so there may be more themes. Raise "
            f"{named('max_rank' if options.ranks is None else 'ranks')} (the limit is {limit}).",
        )
    if options.max_rank is not None and options.max_rank > limit:
        yield remark("end_of_range", f"The range ends at {limit}: this matrix has no room for more themes.")


def about_as_good(result: Result) -> np.ndarray:
    """The ranks near the peak. There are none when no grouping is worth having."""
    return result.ranks[curves.headroom(1 - result.error) > 0] if result.rank > 1 else result.ranks[:0]


def in_runs(ranks: np.ndarray) -> str:
    """Such as '3, 5 to 8'."""
    runs = np.split(ranks, np.flatnonzero(np.diff(ranks) > 1) + 1)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs)


def describe(result: Result, noun: str, why_not_the_peak: str) -> Description:
    """The number, and how distinct the groups are."""
    params, ranks, rank, score = result.params, result.ranks, result.rank, 1 - result.error
    splits = count(len(result.holdout_error) // 2, "random split")
    facts = {
        "hold-outs": f"{splits} of the rows into halves, using {params['measure']}",
        "ranks": f"{len(ranks)} tried, from {ranks[0]} to {ranks[-1]}",
    }
    if rank > 1:
        facts["separation"] = f"{score[ranks == rank][0]:.3f}, where random groups would get 0"
        if rank != result.rank_min:
            facts["chosen"] = f"the count is {rank}, not the best-scoring {result.rank_min}, because {why_not_the_peak}"
    elif rank == 1:
        facts["separation"] = f"{score.max():.3f} at best; separate {noun}s need {params['least_score']:g}"
    found, named_too = count(rank, noun) if rank else f"no {noun}s", []
    if len(result.levels) > 1:
        least = params.get("finer_recurrence")
        named_too = [f"{result.levels[1]} sub{noun}s"] * (least is not None and least >= FIRM)
        facts["finer"] = f"there are sub{noun}s" + " to browse, but their number is no finding" * (not named_too)
        if least is not None:
            facts["finer"] += f"; the loosest keeps {least:.0%} of its items in random halves"
    return Description(
        title=f"{params['model']}, by themes",
        found=", with ".join([f"one {noun}" if rank == 1 else found, *named_too]),
        question=f"{noun.title()}s",
        noun=noun,
        answer=f"have {found}",
        caption="Groups are found in half of the data, and tested in the other half. Higher is better.",
        facts=facts,
    )
