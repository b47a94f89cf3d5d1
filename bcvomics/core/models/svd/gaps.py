"""Block hold-outs of a matrix with some missing cells.

The retained rows are filled from a fit to themselves. The gaps of B are filled from that fit and the rest of B, and
those of A are not scored. So no value of A reaches its own prediction.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...holdouts import Holdout, Split
from ...job import Curve, Job, Scorer, Scores, Stream
from ...linalg import effects
from ...linalg.effects import Centred, Design
from ...linalg.eigen import GRAM_RESOLUTION
from ...matrix import blocks
from ...matrix.blocks import Block
from ...matrix.source import Transform
from ...prepare.gaps import Filler, at_the_mean
from ...runtime.workers import Workers
from .sides import GramSide, Moments, RowSide, errors_by_rank, on_all_columns

# The fill is fitted on at most this many retained rows, or three for each column if that is more.
_FITTED_ROWS, _FITTED_ROWS_PER_COLUMN = 5000, 3
_GAPS_AT_ONCE = 2000


@dataclass(frozen=True)
class _Retained:
    """A split's retained rows once filled, and the mean at which the model centres them."""

    filler: Filler
    side: RowSide | GramSide
    mean: np.ndarray


@dataclass(frozen=True)
class _Predictor:
    """At rank k, A is predicted as B @ right[:, :k] @ left[:, :k].T. Both have a row for every column."""

    filler: Filler
    mean: np.ndarray
    is_kept: np.ndarray
    right: np.ndarray
    left: np.ndarray
    train: np.ndarray

    @classmethod
    def of(cls, retained: _Retained, columns: Split, top: int, *, rough: bool) -> "_Predictor":
        values, vectors = retained.side.spectrum(columns.kept, top, rough=rough)
        right, is_kept = on_all_columns(vectors, columns), columns.is_kept()
        left = np.where(is_kept[:, None], 0.0, retained.side.times(right) / values)
        train = retained.side.squares(columns.kept) - np.concatenate(([0.0], np.cumsum(values)))
        return cls(retained.filler, retained.mean, is_kept, right, left, train)

    def losses(self, block: Block, design: Design) -> np.ndarray:
        """For some held-out rows: the number of observed cells of A, then their summed loss at ranks 0, 1, ..."""
        about_the_fill, gaps = at_the_mean(block, design, self.filler.mean)
        rows = Centred(about_the_fill.block, design, self.mean)
        in_b, in_a = gaps.where(self.is_kept[gaps.columns]), gaps.where(~self.is_kept[gaps.columns])
        scores = rows.dot(self.right) + in_b.dot(self.filler.deviations(about_the_fill, in_b, self.is_kept), self.right)
        a = rows.columns(held := np.flatnonzero(~self.is_kept))
        cross = np.einsum("ij,ij->j", a.tdot(scores), self.left[held])
        losses = errors_by_rank(a.squares(), cross, (scores.T @ scores) * (self.left.T @ self.left))

        # Those sums ran over the stand-ins in the gaps of A too, whose part is taken out again.
        stand_ins = in_a.means(design, self.filler.mean - self.mean)
        for start in range(0, len(stand_ins), _GAPS_AT_ONCE):
            part = slice(start, start + _GAPS_AT_ONCE)
            terms = np.column_stack((-stand_ins[part], scores[in_a.rows[part]] * self.left[in_a.columns[part]]))
            losses -= blocks.column_squares(np.cumsum(terms, axis=1))
        return np.concatenate(([block.shape[0] * len(held) - len(stand_ins)], losses))


def _rows_to_fit(job: Job, split: Split, position: int) -> np.ndarray:
    kept, covariates = split.kept, job.source.transform.covariates
    size = max(_FITTED_ROWS, _FITTED_ROWS_PER_COLUMN * job.source.shape[1])
    design = None if covariates is None else covariates[kept]
    return kept[effects.sample_rows(len(kept), size, design, job.settings.rng(Stream.SAMPLE, position))]


def _as_retained(filler: Filler, rows: Moments | tuple[Block, Design], *, centred: bool) -> _Retained:
    if isinstance(rows, Moments):
        side = rows.side(centred=centred)
        return _Retained(filler, side, side.mean.reshape(filler.mean.shape))
    matrix = Centred.of(rows[0], rows[1] if centred else None)
    return _Retained(filler, RowSide(matrix), matrix.mean)


def _sum_retained(transform: Transform, fillers: dict[Split, Filler], start: int, block: Block) -> tuple[Moments, ...]:
    span, moments = slice(start, start + block.shape[0]), []
    for split, filler in fillers.items():
        kept = np.flatnonzero(split.is_kept(span))
        design = transform.design(kept + start)
        moments.append(Moments.of(filler.filled(block[kept], design), design))
    return tuple(moments)


def _retain(job: Job, first: int = 0) -> dict[Split, _Retained]:
    """Fill each split's retained rows. The splits' random streams are numbered from `first`."""
    source, splits = job.source, job.row_splits()
    row_sets = [_rows_to_fit(job, split, position) for position, split in enumerate(splits, first)]
    fillers: dict[Split, Filler] = {}
    rows: dict[Split, Moments | tuple[Block, Design]] = {}
    for split, fitted, block in zip(splits, row_sets, source.gather(row_sets, job.workers), strict=True):
        design = source.transform.design(fitted)
        fillers[split], block = Filler.fitted(block, design)
        if len(fitted) == split.n_kept:
            rows[split] = (block, design)
    if long := {split: filler for split, filler in fillers.items() if split not in rows}:
        sums = source.reduce(partial(_sum_retained, source.transform, long), job.workers, "Summing the Gram matrix")
        rows.update(zip(long, sums, strict=True))
    return {split: _as_retained(fillers[split], rows[split], centred=job.settings.centred) for split in splits}


def _score_block(
    transform: Transform, pairs: list[tuple[Split, _Predictor]], start: int, block: Block
) -> tuple[np.ndarray, ...]:
    held = (np.flatnonzero(~split.is_kept(slice(start, start + block.shape[0]))) for split, _ in pairs)
    return tuple(
        predictor.losses(block[at], transform.design(at + start))
        for at, (_, predictor) in zip(held, pairs, strict=True)
    )


def _losses(job: Job, retained: dict[Split, _Retained], top: int) -> dict[Holdout, tuple[np.ndarray, np.ndarray]]:
    """Each hold-out's losses and training losses."""
    fitted = partial(_Predictor.of, top=top, rough=job.is_rough)
    fits = job.workers.map(lambda each: fitted(retained[each.rows], each.columns), job.holdouts, "Fitting")
    pairs = [(each.rows, predictor) for predictor, each in zip(fits, job.holdouts, strict=True)]
    totals = job.source.reduce(partial(_score_block, job.source.transform, pairs), job.workers, "Scoring held-out rows")
    return {each: (total, fit.train) for each, total, (_, fit) in zip(job.holdouts, totals, pairs, strict=True)}


def scorer(job: Job) -> Scorer:
    """The scorer of residual I. A hold-out whose A has no observed cell is left out."""
    retained = None if job.source.in_memory else _retain(job)

    def of_a_split(top: int, position: int, split: Split) -> dict[Holdout, tuple[np.ndarray, np.ndarray]]:
        part = replace(job, holdouts=[each for each in job.holdouts if each.rows is split], workers=Workers())
        return _losses(part, _retain(part, position), top)

    def score(ranks: np.ndarray) -> Scores:
        top, curves, sizes, level = int(ranks[-1]), [], [], 0.0
        if retained is None:
            # A pass is cheap in memory, so each thread holds the retained rows of only one split.
            parts = job.workers.map(lambda at: of_a_split(top, *at), enumerate(job.row_splits()), "Scoring hold-outs")
            found = {holdout: losses for part in parts for holdout, losses in part.items()}
        else:
            found = _losses(job, retained, top)
        for holdout in job.holdouts:
            held, train = found[holdout]
            if n_observed := round(held[0]):
                reached = np.minimum(ranks, len(train) - 1)
                curves.append(Curve(held[1:][reached], train[reached]))
                sizes.append((n_observed, holdout.n_kept))
                level = max(level, held[1] / n_observed)
        if not curves:
            raise ValueError("Every held-out cell is missing, so nothing can be scored. Hold out other cells.")
        return Scores.of(curves, sizes, 10 * GRAM_RESOLUTION * level)

    return score
