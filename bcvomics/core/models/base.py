"""What every model supplies: a `Model`, which scores and fits it, and a `Fit`, which turns rows into scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np

from ..covariates import Terms
from ..job import SQUARED_ERROR, Factors, Job, Loss, Scorer, Settings
from ..linalg.effects import Centred, Design
from ..matrix import blocks
from ..matrix.blocks import Block
from ..matrix.source import Source
from ..prepare.gaps import Gaps, at_the_mean, fit_at, separated
from ..prepare.survey import Sample
from ..runtime.workers import Workers
from .masked import SpeckledLosses

UNASSIGNED = -1
_WHOLE = 1e-7
# The fields of any kind of fit that have an entry, or a row, for each variable.
BY_VARIABLE = (
    *("loadings", "mean", "effects", "noise_scale", "axes", "stability", "typical"),
    *("theme", "subtheme", "reversed", "std", "communality", "idf", "other_loadings"),
)


class Factorization(NamedTuple):
    """An iterative fit: a block is about w.T @ h, so both factors have one component a row."""

    w: np.ndarray
    h: np.ndarray
    loss: float
    converged: bool


class Magnitudes(NamedTuple):
    """Some observed values' root mean square; and the shares of the nonzero ones that are negative, or not whole.

    Ratings also have the `low` and the `high` end of their scale.
    """

    size: float
    negative: float
    fractional: float
    low: float = -np.inf
    high: float = np.inf

    @classmethod
    def of(cls, block: Block) -> "Magnitudes":
        """Those of a few rows."""
        values = blocks.stored(block)
        n_observed = block.shape[0] * block.shape[1] - np.isnan(values).sum()
        if not len(values := values[(values != 0) & ~np.isnan(values)]):
            return cls(0.0, 0.0, 0.0)
        shares = np.mean(values < 0), np.mean(np.abs(values - np.rint(values)) > _WHOLE * np.abs(values))
        return cls(float(np.sqrt(values @ values / n_observed)), *map(float, shares))


class Baseline(NamedTuple):
    """The `misfit` and the `depths` of fitted rows, shallowest first; and the `totals` of the fit's `typical`."""

    misfit: np.ndarray
    depths: np.ndarray
    totals: np.ndarray


class RowScores(NamedTuple):
    """Some rows' scores, and what else the fit says of each row, by name.

    Integers are the numbers of groups. A slot may have a column for each component.
    """

    scores: np.ndarray
    slots: dict[str, np.ndarray]

    @classmethod
    def stacked(cls, parts: Sequence["RowScores"]) -> "RowScores":
        """Those of successive blocks as one."""
        slots = {name: np.concatenate([part.slots[name] for part in parts]) for name in parts[0].slots}
        return cls(np.vstack([part.scores for part in parts]), slots)


@dataclass(frozen=True, kw_only=True)
class Fit:
    """A row is about scores @ loadings.T, plus any `mean`, plus the `effects` of the covariates' `terms`.

    All are on the data's own scale. A whitened fit also has each variable's `noise_scale`. New values are set
    beside the fitted ones' `magnitudes`. `stability` is how often each variable stayed in its group in any resamples.
    What is `typical` of each variable and the `baseline` of the rows tell how well a row fits; see `misfit`.
    Each model's subclass adds what it needs to score a row.
    """

    loadings: np.ndarray
    mean: np.ndarray | None = None
    effects: np.ndarray | None = None
    terms: Terms | None = None
    noise_scale: np.ndarray | None = None
    magnitudes: Magnitudes | None = None
    stability: np.ndarray | None = None
    typical: np.ndarray | None = None
    baseline: Baseline | None = None

    non_negative: ClassVar[bool] = False

    @classmethod
    def of(cls, factors: Factors, source: Source, sample: Sample, settings: Settings, workers: Workers) -> Self:
        """The fit that gave these factors of `source`, on that source's scale."""
        return cls(loadings=factors.loadings, mean=factors.mean)

    @property
    def rank(self) -> int:
        """The number of components."""
        return self.loadings.shape[1]

    def on(self, variables: np.ndarray) -> Self:
        """The fit for rows that have only these variables, in this order."""
        held = {name: getattr(self, name, None) for name in BY_VARIABLE}
        return replace(self, **{name: values[variables] for name, values in held.items() if values is not None})

    def standardised(self) -> Self:
        """The same fit in the form that users get, for a model that leaves the components' scale open."""
        return self

    def scores(self, block: Block, design: Design) -> np.ndarray:
        """The scores of rows with this design. Each row's depend on its own observed cells alone."""
        raise NotImplementedError

    def score_rows(self, design: Design | None, start: int, block: Block) -> RowScores:
        """Score the block that begins at row `start` of a matrix with this design from `terms`, or none."""
        own = np.ones(block.shape[0]) if design is None else design[start : start + block.shape[0]]
        scores = np.ascontiguousarray(self.scores(block, own))
        return RowScores(scores, self.row_slots(block, scores))

    def coefficients(self) -> np.ndarray:
        """The means, and below them any effects: a row for each column of the design."""
        mean = np.zeros(len(self.loadings)) if self.mean is None else self.mean
        return mean[None] if self.effects is None else np.vstack((mean, self.effects.T))

    def deviations(self, block: Block, design: Design) -> tuple[Centred, Gaps]:
        """The rows less their means and effects, with zeros in the gaps; and the gaps."""
        return at_the_mean(block, design, self.coefficients())

    def basis(self) -> tuple[np.ndarray, np.ndarray]:
        """The loadings on the scale of `compared`, and the units in which the model measures each variable's error."""
        return self.loadings, np.ones(len(self.loadings)) if self.noise_scale is None else self.noise_scale

    def compared(self, block: Block, scores: np.ndarray) -> tuple[Block, np.ndarray]:
        """The rows as the model sees them, and the multiples of the `basis` that make up their fit."""
        return block, scores

    def best_multiples(self, block: Block, shares: np.ndarray) -> np.ndarray:
        """What each row's shares must be multiplied by to come nearest to the row."""
        (loadings, units), (values, gaps) = self.basis(), separated(block)
        weighted = loadings / units[:, None] ** 2
        lengths = np.sum(shares @ (loadings.T @ weighted) * shares, axis=1)
        if gaps is not None:
            lengths -= blocks.with_values(gaps, fit_at(gaps, shares.T, loadings.T) ** 2) @ units**-2.0
        return np.sum(blocks.dot(values, weighted) * shares, axis=1) / np.where(lengths > 0, lengths, np.inf)

    def variance_shares(self, scores: np.ndarray) -> np.ndarray | None:
        """Each component's share of the whole, if the fit has its own measure. Otherwise sums of squares serve."""
        return None

    def importance(self) -> np.ndarray:
        """How well each variable characterises each component."""
        return np.abs(self.loadings)

    def row_slots(self, block: Block, scores: np.ndarray) -> dict[str, np.ndarray]:
        """Each row's cluster or topic, if the model has such."""
        return {}

    def n_groups(self, slot: str) -> int:
        """How many groups there are of this kind."""
        return self.rank

    def variable_groups(self) -> np.ndarray:
        """Each variable's component."""
        return strongest(np.abs(self.loadings))

    def sorted_variables(self) -> tuple[np.ndarray, np.ndarray]:
        """The variables by component, strongest first and those of none last; and their components."""
        groups = self.variable_groups()
        order = np.lexsort((-np.abs(self.loadings[np.arange(len(groups)), groups]), groups, groups == UNASSIGNED))
        return order, groups[order]


@dataclass(frozen=True, kw_only=True)
class Themes(Fit):
    """Each variable has a `theme`, and within that a `subtheme`. `parents` has each subtheme's theme.

    The loadings are those of one of the two levels. Releases up to 0.2.0 knew only the first.
    """

    theme: np.ndarray
    subtheme: np.ndarray | None = None
    parents: np.ndarray | None = None

    @property
    def levels(self) -> tuple[int, int]:
        """The numbers of themes and of subthemes."""
        return (self.rank, self.rank) if self.parents is None else (int(self.parents.max()) + 1, len(self.parents))

    @property
    def is_fine(self) -> bool:
        """Whether the components are subthemes, of which there are more than themes."""
        return self.rank > self.levels[0]

    def n_groups(self, slot: str) -> int:  # noqa: D102
        return self.levels[slot == "subtheme"]

    def variable_groups(self) -> np.ndarray:  # noqa: D102
        return self.subtheme if self.is_fine and self.subtheme is not None else self.theme


def strongest(weights: np.ndarray) -> np.ndarray:
    """The column in which each row is largest, or `UNASSIGNED` for a row of zeros."""
    return np.where(weights.max(axis=1) > 0, weights.argmax(axis=1), UNASSIGNED)


def membership(groups: np.ndarray, rank: int) -> np.ndarray:
    """Members x groups, with a one where a member belongs."""
    return (groups[:, None] == np.arange(rank)).astype(np.float64)


def by_parent_then_size(parents: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The order in which subthemes are numbered."""
    return np.lexsort((-sizes, parents))


def unit_sums(amounts: np.ndarray) -> np.ndarray:
    """Each row as shares that add up to 1. A row of zeros stays so."""
    totals = amounts.sum(axis=1, keepdims=True)
    return amounts / np.where(totals > 0, totals, 1)


@dataclass(frozen=True, kw_only=True)
class Model:
    """One outer-product model: what it accepts, and how it is scored and fitted.

    Attributes
    ----------
    check_resources
        Given a job and its top rank, refuses what cannot be done, before any data is read. Returns the threads that
        fit in memory.
    scorer
        Given a job, returns the function from ranks to errors.
    factorize
        Fits all of the data at one rank.
    fit
        The class that keeps such a fit, and scores rows by it.
    is_linear
        Whether scores are a projection, so that the fit has a spectrum.
    speckled
        Scores scattered hold-outs, if the model can skip cells. It then takes missing values in block hold-outs too.
    residuals, losses
        The choices, default first.
    first_max_rank, ceiling
        Where the default range of ranks ends at first, and how far it may double.
    rank_limit
        The highest rank that a retained block of so many rows and columns can fit.
    auto_folds
        What `folds="auto"` means for complete data.
    repeats
        Given the matrix's shape, how often those hold-outs are repeated, if the model has a number of its own.
    stops_early
        Whether the default range ends as soon as the curve has turned, since the scorer goes on from its last fit.
    """

    check_resources: Callable[[Job, int], Workers]
    scorer: Callable[[Job], Scorer]
    factorize: Callable[[Source, int, Settings, Workers], Factors]
    fit: type[Fit]
    is_linear: bool = False
    speckled: SpeckledLosses | None = None
    residuals: tuple[str, ...]
    losses: tuple[Loss, ...] = (SQUARED_ERROR,)
    first_max_rank: int = 10
    ceiling: int = 40
    lowest_rank: int = 0
    rank_limit: Callable[[int, int], int] = min
    auto_folds: Literal["balanced"] | tuple[int, int] = "balanced"
    repeats: Callable[[tuple[int, int]], int] | None = None
    stops_early: bool = False
    centred: bool = False
    non_negative: bool = False
    can_whiten: bool = False
    can_rotate: bool = False
