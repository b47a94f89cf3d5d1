"""k-means clustering of the rows (section 5.2), with four ways to predict a held-out block.

- "conforming", the paper's: cluster D, give each row of B its nearest centre, and predict that cluster's mean in C.
- "response", Fu and Perry's: the same, but the clusters are found in C.
- "decorrelated", their correction: "response" again, after whitening the noise about its answer and rotating.
- "mixture": cluster whole retained rows, and predict by the conditional mean under correlated noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from ...jobs.holdouts import Split
from ...jobs.job import Factors, Job, Scorer, Scores, Settings, Stream
from ...linalg.effects import Design
from ...linalg.operators import Centred
from ...matrix import blocks
from ...matrix.blocks import Block
from ...matrix.source import Source
from ...notices import alert, warn
from ...runtime.workers import Workers, checkpoint
from .. import two_step
from ..base import Model
from ..fit import Fit, membership
from ..two_step_costs import vet
from . import hartigan
from .hartigan import Partition
from .mixture import Axes, Conditional, noise_covariance, orthonormalised

RESOLUTION = 1e-11
# One rotation of few columns can hide a cluster behind another, so "mixture" averages over several.
ROTATIONS = 4
# More rows than this barely move a few dozen centres. Every held-out row is scored all the same.
MOST_FITTED_ROWS = 50_000


@dataclass(frozen=True)
class NearestCentre:
    """Predicts the held-out columns by the cluster that is nearest in the retained ones."""

    columns: Split
    centres: list[np.ndarray]

    @classmethod
    def of(cls, rows: Block, columns: Split, fits: list[Partition]) -> "NearestCentre":
        """Extend each partition's centres to all columns."""
        return cls(columns, [hartigan.means(rows, fit.labels) for fit in fits])

    def losses(self, rows: Block) -> np.ndarray:
        """The summed loss at each rank."""
        held, kept = self.columns.held, self.columns.kept
        a, b, losses = blocks.columns(rows, held), blocks.columns(rows, kept), []
        for centres in self.centres:
            checkpoint()
            losses.append(hartigan.loss(a, hartigan.nearest(b, centres[:, kept]), centres[:, held]))
        return np.array(losses)


@dataclass(frozen=True)
class Decorrelated:
    """`NearestCentre` on whitened and rotated coordinates. Errors are in units of the noise variance."""

    axes: Axes
    predictor: NearestCentre
    n_held: int

    def losses(self, rows: Block) -> np.ndarray:
        """The summed loss at each rank, as if `n_held` coordinates were held out."""
        return self.predictor.losses(self.axes.coordinates(rows)) * self.n_held / self.predictor.columns.n_held


@dataclass(frozen=True)
class Mixture:
    """For each rotation of the axes, a `Conditional` at each rank."""

    axes: Axes
    rotations: list[tuple[np.ndarray, list[Conditional]]]
    columns: Split

    def losses(self, rows: Block) -> np.ndarray:
        """The loss of whole rows at each rank, times the share of columns held out. Off the axes it is the mean's."""
        points, (n, n_axes) = self.axes.coordinates(rows), self.axes.basis.shape
        total = np.zeros(len(self.rotations[0][1]))
        for rotation, predictors in self.rotations:
            for slab in blocks.slabs(points.shape):
                checkpoint()
                turned = points[slab] @ rotation
                total += [predictor.loss(turned) for predictor in predictors]
        total *= n_axes / _coordinate_split(self.columns, n_axes).n_held / len(self.rotations)
        if n_axes < n:
            squares = Centred(rows, np.ones(len(points)), self.axes.mean).squares()
            total += max(squares - blocks.sum_of_squares(points), 0.0)
        return total * self.columns.n_held / n


Predictor = NearestCentre | Decorrelated | Mixture


@dataclass(frozen=True)
class Fitted:
    """One hold-out's fits, as `two_step` wants them."""

    predictor: Predictor
    train: np.ndarray
    converged: np.ndarray

    def held_loss(self, rows: Block) -> np.ndarray:
        """The summed loss on some held-out rows, at each rank."""
        return self.predictor.losses(rows)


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
) -> tuple[Predictor, list[Partition]]:
    points, n_axes = axes.coordinates(rows), axes.basis.shape[1]
    turns = [orthonormalised(each) for each in rng.standard_normal((ROTATIONS, n_axes, n_axes))]
    fits, n_kept = _partitions_at(points, ranks, rng), _coordinate_split(columns, n_axes).n_kept
    moments = [(fit.centres, np.bincount(fit.labels), noise_covariance(points, fit)) for fit in fits]
    rotations = [
        (q, [Conditional.of(centres @ q, sizes, q.T @ noise @ q, n_kept) for centres, sizes, noise in moments])
        for q in turns
    ]
    return Mixture(axes, rotations, columns), fits


def _decorrelated(
    rows: Block, axes: Axes, columns: Split, ranks: np.ndarray, rng: np.random.Generator, pilot: int
) -> tuple[Predictor, list[Partition]]:
    points = axes.coordinates(rows)
    noise = noise_covariance(points, next(islice(hartigan.partitions(points, rng), pilot - 1, None)))
    change = np.linalg.solve(np.linalg.cholesky(noise).T, orthonormalised(rng.standard_normal(noise.shape)))
    points, split = points @ change, _coordinate_split(columns, len(noise))
    fits = _partitions_at(points[:, split.held], ranks, rng)
    predictor = NearestCentre.of(points, split, fits)
    return Decorrelated(axes._replace(basis=axes.basis @ change), predictor, columns.n_held), fits


def fit_retained(
    rows: Block,
    columns: Split,
    ranks: np.ndarray,
    settings: Settings,
    position: int,
    *,
    subspaces: dict[int, Axes],
    pilot: int | None = None,
) -> Fitted:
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
        predictor, fits = _mixture(rows, subspaces[position].turned(rng), columns, ranks, rng)
    elif pilot is not None:
        predictor, fits = _decorrelated(rows, subspaces[position].turned(rng), columns, ranks, rng, pilot)
    else:
        clustered = d if settings.residual == "conforming" else blocks.columns(rows, columns.held)
        fits = _partitions_at(clustered, ranks, rng)
        predictor = NearestCentre.of(rows, columns, fits)
    between = np.array([np.bincount(f.labels) @ np.sum(hartigan.means(d, f.labels) ** 2, axis=1) for f in fits])
    train = (blocks.sum_of_squares(d) - between) * m / rows.shape[0]
    return Fitted(predictor, train, np.array([fit.converged for fit in fits]))


def _scorer(job: Job) -> Scorer:
    fit = partial(fit_retained, subspaces={})
    first_pass = two_step.scorer(fit, RESOLUTION, job)
    if job.settings.residual != "decorrelated":
        return first_pass

    def both_passes(ranks: np.ndarray) -> Scores:
        scores = first_pass(np.arange(1, ranks[-1] + 1))
        error = np.average(scores.held, axis=0, weights=scores.n_held)
        pilot = 1 + int(np.argmax(error <= error.min() + scores.rounding))
        return two_step.scorer(partial(fit, pilot=pilot), RESOLUTION, job)(ranks)

    return both_passes


def _factorize(source: Source, rank: int, settings: Settings, workers: Workers) -> Factors:
    block = source.loaded(workers, "k-means visits every row at each iteration").whole(workers)
    path = islice(_counted(block, settings.rng(Stream.FIT)), rank - 1, None)
    (fit,) = workers.map(next, [path], "Fitting", steps=rank)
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
    vet=vet,
    scorer=_scorer,
    factorize=_factorize,
    fit=Centres,
    residuals=("mixture", "conforming", "response", "decorrelated"),
    first_max_rank=10,
    ceiling=40,
    lowest_rank=1,
    rank_limit=lambda n_rows, n_columns: n_rows,
    # Balanced hold-outs retain about 2.5 rows for each column of a tall matrix, too few to hold the clusters.
    auto_folds=(5, 2),
    centred=True,
)
