"""k-means clustering of the rows (section 5.2), with four ways to predict a held-out block.

- "conforming", the paper's: cluster D, give each row of B its nearest centre, and predict that cluster's mean in C.
- "response", Fu and Perry's: the same, but the clusters are found in C.
- "decorrelated", their correction: "response" again, after whitening the noise about its answer and rotating.
- "mixture": cluster whole retained rows, and predict by the conditional mean under correlated noise.

The last two work on a few leading principal axes of the retained rows, turned at random. That keeps covariances small
and sparse data sparse, and spreads cluster differences over both sides when a few columns carry them, as in PCA scores.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..holdouts import Split
from ..job import Factors, Job, Scorer, Scores, Settings, Stream
from ..linalg.effects import Centred, Design
from ..linalg.eigen import leading_spectrum
from ..matrix import blocks
from ..matrix.blocks import Block
from ..matrix.source import Source
from ..notices import alert, warn
from ..runtime.workers import Workers, checkpoint
from . import hartigan
from .base import Fit, Model, membership
from .hartigan import Partition
from .two_step import HeldLoss, RetainedFit, TwoStepScorer, check_resources

MOST_AXES = 50
ROWS_PER_AXIS = 4
# Shares of the mean variance, within clusters and in all, that keep the covariance of noise-free data invertible.
_RIDGE, _FLOOR = 1e-5, 1e-14
_TINY = 1e-300

RESOLUTION = 1e-11
# One rotation of few columns can hide a cluster behind another, so "mixture" averages over several.
ROTATIONS = 4
# Among few rows, it matters which are held out together, so the folds are drawn again until so many rows are scored.
_ROWS_HELD, _MOST_REPEATS = 300, 4
# More rows than this barely move a few dozen centres. Every held-out row is scored all the same.
MOST_FITTED_ROWS = 50_000


def orthonormalised(square: np.ndarray) -> np.ndarray:
    """The Gram-Schmidt basis of the columns, which is a uniformly random rotation if they are Gaussian."""
    q, r = np.linalg.qr(square)
    return q * np.where(r.diagonal() < 0, -1.0, 1.0)


class Axes(NamedTuple):
    """A linear map from rows to coordinates about `mean`.

    The rows that gave the `basis` lie further out along it than new rows do, since it follows their own noise too.
    `shrunk` puts them where new rows would be.
    """

    mean: np.ndarray
    basis: np.ndarray
    shrunk: np.ndarray

    @classmethod
    def leading(cls, rows: Block) -> "Axes":
        """The leading principal axes."""
        m = rows.shape[0]
        centred, count = Centred.of(rows, np.ones(m)), max(2, min(MOST_AXES, m // ROWS_PER_AXIS))
        values, vectors = leading_spectrum(centred, count)
        # A row's own noise adds its squared length to every eigenvalue of X X'. Those that are left out measure that,
        # and taking it off is James and Stein's shrinkage. It matters only where the rows are few beside the columns.
        own = max(centred.squares() - values.sum(), 0) / max(m - 1 - len(values), 1)
        return cls(centred.mean, vectors, vectors * (1 - own / np.maximum(values, own + _TINY)))

    def turned(self, rng: np.random.Generator) -> "Axes":
        """A random basis of the same subspace, padded with zeros to the two axes that a hold-out needs."""
        # The result depends on the subspace alone, not on the signs that the eigensolver happened to give.
        turn = orthonormalised(self.basis.T @ rng.standard_normal(self.basis.shape))
        turn = np.pad(turn, ((0, 0), (0, max(0, 2 - len(turn)))))
        return Axes(self.mean, self.basis @ turn, self.shrunk @ turn)

    def coordinates(self, rows: Block, *, are_fitted: bool = False) -> np.ndarray:
        """One row of coordinates for each of `rows`."""
        basis = self.shrunk if are_fitted else self.basis
        return blocks.dot(rows, basis) - self.mean @ basis


def noise_covariance(points: np.ndarray, fit: Partition) -> np.ndarray:
    """The covariance of centred `points` within their clusters, pooled, and positive definite."""
    residuals = points - fit.centres[fit.labels]
    pooled = residuals.T @ residuals / max(len(points) - len(fit.centres), 1)
    ridge = _RIDGE * pooled.diagonal().mean() + _FLOOR * np.mean(points**2)
    return pooled + (ridge or 1.0) * np.eye(len(pooled))


class Conditional(NamedTuple):
    """E[a | b] for rows (b, a) from Gaussian clusters with centres (c_g, m_g) and one covariance S.

    It is b slope + sum_g P(g | b) (m_g - c_g slope), with slope = S_bb^-1 S_ba, and P from linear discriminants.
    """

    slope: np.ndarray
    intercepts: np.ndarray
    discriminants: np.ndarray
    thresholds: np.ndarray

    @classmethod
    def of(cls, centres: np.ndarray, sizes: np.ndarray, covariance: np.ndarray, n_kept: int) -> "Conditional":
        """The predictor whose b is the first `n_kept` coordinates."""
        c, m = centres[:, :n_kept], centres[:, n_kept:]
        solved = np.linalg.solve(covariance[:n_kept, :n_kept], np.hstack((covariance[:n_kept, n_kept:], c.T)))
        slope, discriminants = solved[:, : m.shape[1]], solved[:, m.shape[1] :]
        return cls(slope, m - c @ slope, discriminants, np.einsum("ij,ji->i", c, discriminants) / 2 - np.log(sizes))

    def loss(self, points: np.ndarray) -> float:
        """The summed squared error in a."""
        b, a = points[:, : len(self.slope)], points[:, len(self.slope) :]
        odds = b @ self.discriminants - self.thresholds
        odds = np.exp(odds - odds.max(axis=1, keepdims=True))
        return blocks.sum_of_squares(a - b @ self.slope - odds @ self.intercepts / odds.sum(axis=1, keepdims=True))


def _nearest_centre_loss(columns: Split, centres_by_rank: list[np.ndarray], rows: Block) -> np.ndarray:
    """The loss at each rank of predicting the held-out columns by the cluster that is nearest in the retained ones."""
    held, kept = columns.held, columns.kept
    a, b, losses = blocks.columns(rows, held), blocks.columns(rows, kept), []
    for centres in centres_by_rank:
        checkpoint()
        losses.append(hartigan.loss(a, hartigan.nearest(b, centres[:, kept]), centres[:, held]))
    return np.array(losses)


def _mixture_loss(
    axes: Axes, rotations: list[tuple[np.ndarray, list[Conditional]]], columns: Split, rows: Block
) -> np.ndarray:
    """The loss of whole rows at each rank, times the share of columns held out. Off the axes it is the mean's."""
    points, (n, n_axes) = axes.coordinates(rows), axes.basis.shape
    total = np.zeros(len(rotations[0][1]))
    for rotation, predictors in rotations:
        for slab in blocks.slabs(points.shape):
            checkpoint()
            turned = points[slab] @ rotation
            total += [predictor.loss(turned) for predictor in predictors]
    total *= n_axes / _coordinate_split(columns, n_axes).n_held / len(rotations)
    if n_axes < n:
        squares = Centred(rows, np.ones(len(points)), axes.mean).squares()
        total += max(squares - blocks.sum_of_squares(points), 0.0)
    return total * columns.n_held / n


def _counted(block: Block, rng: np.random.Generator) -> Iterator[Partition]:
    for fit in hartigan.partitions(block, rng):
        checkpoint(1)
        yield fit


def _partitions_at(block: Block, ranks: np.ndarray, rng: np.random.Generator) -> list[Partition]:
    return [fit for rank, fit in enumerate(islice(_counted(block, rng), int(ranks[-1])), 1) if rank in ranks]


def _coordinate_split(columns: Split, n_axes: int) -> Split:
    """Hold out the last of the rotated coordinates, in the same share as the columns."""
    n_held = min(max(round(n_axes * columns.n_held / columns.length), 1), n_axes - 1)
    return Split.of(n_axes, np.arange(n_axes - n_held, n_axes), held=True)


def _mixture(
    rows: Block, axes: Axes, columns: Split, ranks: np.ndarray, rng: np.random.Generator
) -> tuple[HeldLoss, list[Partition]]:
    points, n_axes = axes.coordinates(rows, are_fitted=True), axes.basis.shape[1]
    turns = [orthonormalised(each) for each in rng.standard_normal((ROTATIONS, n_axes, n_axes))]
    fits, n_kept = _partitions_at(points, ranks, rng), _coordinate_split(columns, n_axes).n_kept
    moments = [(fit.centres, np.bincount(fit.labels), noise_covariance(points, fit)) for fit in fits]
    rotations = [
        (q, [Conditional.of(centres @ q, sizes, q.T @ noise @ q, n_kept) for centres, sizes, noise in moments])
        for q in turns
    ]
    return partial(_mixture_loss, axes, rotations, columns), fits


def _decorrelated(
    rows: Block, axes: Axes, columns: Split, ranks: np.ndarray, rng: np.random.Generator, pilot: int
) -> tuple[HeldLoss, list[Partition]]:
    points = axes.coordinates(rows)
    noise = noise_covariance(points, next(islice(hartigan.partitions(points, rng), pilot - 1, None)))
    change = np.linalg.solve(np.linalg.cholesky(noise).T, orthonormalised(rng.standard_normal(noise.shape)))
    points, split = points @ change, _coordinate_split(columns, len(noise))
    fits = _partitions_at(points[:, split.held], ranks, rng)
    white, centres = axes._replace(basis=axes.basis @ change), [hartigan.means(points, fit.labels) for fit in fits]
    # Errors are in units of the noise variance, and count as if as many coordinates as columns were held out.
    weight = columns.n_held / split.n_held
    return lambda held: weight * _nearest_centre_loss(split, centres, white.coordinates(held)), fits


def fit_retained(
    rows: Block,
    columns: Split,
    ranks: np.ndarray,
    settings: Settings,
    position: int,
    *,
    subspaces: dict[int, Axes],
    pilot: int | None = None,
) -> RetainedFit:
    """Cluster the retained rows at each rank. Without a `pilot` number of clusters, "decorrelated" is "response".

    `subspaces` keeps each hold-out's principal axes for when the range grows.
    """
    rng, m = settings.rng(Stream.FIT, position), rows.shape[0]
    if m > MOST_FITTED_ROWS:
        rows = rows[np.sort(rng.choice(m, MOST_FITTED_ROWS, replace=False))]
    d = blocks.columns(rows, columns.kept)
    if position not in subspaces and (settings.residual == "mixture" or pilot is not None):
        subspaces[position] = Axes.leading(rows)
    if settings.residual == "mixture":
        held_loss, fits = _mixture(rows, subspaces[position].turned(rng), columns, ranks, rng)
    elif pilot is not None:
        held_loss, fits = _decorrelated(rows, subspaces[position].turned(rng), columns, ranks, rng, pilot)
    else:
        clustered = d if settings.residual == "conforming" else blocks.columns(rows, columns.held)
        fits = _partitions_at(clustered, ranks, rng)
        held_loss = partial(_nearest_centre_loss, columns, [hartigan.means(rows, fit.labels) for fit in fits])
    between = np.array([np.bincount(f.labels) @ np.sum(hartigan.means(d, f.labels) ** 2, axis=1) for f in fits])
    train = (blocks.sum_of_squares(d) - between) * m / rows.shape[0]
    return RetainedFit(held_loss, train, np.array([fit.converged for fit in fits]))


def _scorer(job: Job) -> Scorer:
    fit = partial(fit_retained, subspaces={})
    first_pass = TwoStepScorer(fit, RESOLUTION, job)
    if job.settings.residual != "decorrelated":
        return first_pass

    def both_passes(ranks: np.ndarray) -> Scores:
        scores = first_pass(np.arange(1, ranks[-1] + 1))
        error = np.average(scores.held, axis=0, weights=scores.n_held)
        pilot = 1 + int(np.argmax(error <= error.min() + scores.rounding))
        return TwoStepScorer(partial(fit, pilot=pilot), RESOLUTION, job)(ranks)

    return both_passes


def _factorize(source: Source, rank: int, settings: Settings, workers: Workers) -> Factors:
    block = source.loaded(workers, "k-means visits every row at each iteration").whole(workers)
    fit = workers.nth(_counted(block, settings.rng(Stream.FIT)), rank - 1, steps=rank)
    if (found := len(fit.centres)) < rank:
        text = (
            f"Only {found} of the {rank} clusters have members, because no more rows are distinct. The others repeat "
            "the first centre."
        )
        warn(alert("empty_clusters", f"{text} In Python, use rank={found}."))
    order = np.argsort(-np.bincount(fit.labels), kind="stable")
    labels, centres = np.argsort(order)[fit.labels], fit.centres[np.r_[order, np.repeat(order[0], rank - found)]]
    # A shift is restored only to a mean, and one-hot scores need none.
    if source.transform.shift is not None:
        centres = centres + source.transform.shift
    return Factors(membership(labels, rank), centres.T, converged=fit.converged)


@dataclass(frozen=True, kw_only=True)
class Centres(Fit):
    """The loadings are the clusters' centres, and a row's scores mark the nearest."""

    def scores(self, block: Block, design: Design) -> np.ndarray:  # noqa: D102
        # Distances are taken less that to the first centre, which keeps their precision far from zero.
        (rows, gaps), first = self.deviations(block, design), self.loadings[:, :1]
        steps, lengths = self.loadings - first, (self.loadings - first) * (self.loadings + first)
        distances = lengths.sum(axis=0) - gaps.dot(gaps.ones.data, lengths) - 2 * rows.dot(steps)
        return membership(distances.argmin(axis=1), self.rank)

    def row_slots(self, block: Block, scores: np.ndarray) -> dict[str, np.ndarray]:  # noqa: D102
        return {"cluster": scores.argmax(axis=1)}


KMEANS = Model(
    check_resources=check_resources,
    scorer=_scorer,
    factorize=_factorize,
    fit=Centres,
    residuals=("mixture", "conforming", "response", "decorrelated"),
    lowest_rank=1,
    rank_limit=lambda n_rows, n_columns: n_rows,
    # Balanced hold-outs retain about 2.5 rows for each column of a tall matrix, too few to hold the clusters.
    auto_folds=(5, 2),
    repeats=lambda shape: min(-(-_ROWS_HELD // shape[0]), _MOST_REPEATS),
    centred=True,
)
