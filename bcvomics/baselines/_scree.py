"""The one spectrum that the methods share, and the form of their answers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.matrix.source import Source
from ..core.models.svd.whole import is_small, singular_values, whole_operator
from ..core.plan.options import Options
from ..core.prepare.surveyed import Surveyed

# A rival is not worth more than about a quarter of an hour on one core.
MOST_OPERATIONS = 1e13
_OPERATIONS_PER_MINUTE = 1e10 * 60
# With at most half of the spectrum, this gives the paper's ranges: 20 at 50 x 40, and 100 at 1000 x 1000.
_DEFAULT_TOP = 100
_MOST_CELLS_DIRECT = 2e7


class Choice(NamedTuple):
    """One row of the table. A method that does not apply has no rank, and gives the reason as its note."""

    rank: int | None
    note: str = ""


@dataclass(frozen=True)
class Scree:
    """Singular values, descending, without those that centring and columns with no variation force to zero.

    `shape` counts only the columns that vary.
    """

    values: np.ndarray
    shape: tuple[int, int]
    centred: bool
    max_rank: int | None = None

    @property
    def n_nonzero(self) -> int:
        """The rank of the matrix itself."""
        return int(np.count_nonzero(self.values))

    @property
    def noiseless(self) -> bool:
        """Whether the median value is zero, so that there is no noise to measure."""
        return 2 * self.n_nonzero < len(self.values)

    @property
    def top(self) -> int:
        """The highest rank tried by the methods that need a range: at full rank every residual vanishes."""
        size = len(self.values)
        return min(_DEFAULT_TOP, size // 2) if self.max_rank is None else min(self.max_rank, size - 1)

    def exact(self) -> Choice:
        """The answer where a method's noise level is zero."""
        return self.capped(self.n_nonzero, f"The matrix has rank {self.n_nonzero} exactly, with no noise.")

    def capped(self, rank: int, note: str = "") -> Choice:
        """The answer of a method that looked at the whole spectrum."""
        if self.max_rank is not None and rank > self.max_rank:
            return Choice(self.max_rank, f"Cut to max_rank; the method alone gives {rank}. {note}".strip())
        return Choice(rank, note)


def within_range(rank: int, top: int) -> Choice:
    """The answer of a method that tried the ranks up to `top`."""
    return Choice(rank, "This is the highest rank tried." if rank == top else "")


def leading(passes: np.ndarray) -> int:
    """How many components pass before the first that fails."""
    return int(np.logical_and.accumulate(passes).sum())


def require_affordable(operations: float, what: str, remedy: str) -> None:
    """Refuse a method that would keep the whole table waiting."""
    if operations > MOST_OPERATIONS:
        raise ValueError(
            f"{what} would take about {operations / _OPERATIONS_PER_MINUTE:,.0f} core-minutes, and the limit is "
            f"{MOST_OPERATIONS / _OPERATIONS_PER_MINUTE:,.0f}. {remedy}"
        )


def measure(data: Surveyed, options: Options) -> tuple[Source, Scree]:
    """The matrix as the model sees it, and its spectrum."""
    if data.has_missing:
        raise ValueError(
            f"The matrix has {data.found.missing.sum():,} missing values, so it has no spectrum. Impute or drop them."
        )
    (m, n), centred, workers = data.source.shape, options.settings.centred, options.workers
    require_affordable(
        4.0 * min(m, n) ** 3, f"The spectrum of a {m:,} x {n:,} matrix", "Choose fewer variables with mask_var."
    )
    varying = int(np.sum(~data.found.constant if centred else data.found.nonzero > 0))
    size = min(m - centred, varying)
    source = data.for_fitting(options.settings, workers, whiten=options.whiten)
    values = singular_values(source, workers, centred=centred)[:size]
    dense = source.in_memory and not source.reader.is_sparse
    if not values.all() and dense and not is_small(source) and m * n <= _MOST_CELLS_DIRECT:
        # A Gram matrix cannot tell zero from a value that the first one dwarfs.
        values = np.linalg.svd(whole_operator(source, workers, centred=centred).toarray(), compute_uv=False)[:size]
    values = np.where(values > _rounding(data, values, whitened=options.whiten), values, 0.0)
    return source, Scree(values, (m, varying), centred, options.max_rank)


def _rounding(data: Surveyed, values: np.ndarray, *, whitened: bool) -> float:
    """The largest singular value that the arithmetic, or the rounding of the stored values, could make alone."""
    shape, dtype, norm = data.source.shape, data.source.reader.dtype, float(np.linalg.norm(values))
    stored_norm = norm if whitened else np.sqrt(data.found.squares)
    storage = 2 * float(np.finfo(dtype).eps) * stored_norm / np.sqrt(min(shape)) if dtype.kind == "f" else 0.0
    return max(storage, float(np.finfo(np.float64).eps) * max(shape) * norm)
