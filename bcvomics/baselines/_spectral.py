"""The spectrum that the methods share, and the rules that read the rank from it alone."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..core.curves import knee
from ..core.matrix.source import Source
from ..core.models.svd.whole import is_small, singular_values, whole_operator
from ..core.options import Options
from ..core.prepare.survey import Surveyed

# A method is not worth more than about a quarter of an hour on one core.
MOST_OPERATIONS = 1e13
_OPERATIONS_PER_MINUTE = 1e10 * 60
# With at most half of the spectrum, this gives the paper's ranges: 20 at 50 x 40, and 100 at 1000 x 1000.
_DEFAULT_TOP = 100
_MOST_CELLS_DIRECT = 2e7

# Equal singular values differ by rounding, which must not lift half of them above their own mean.
_TIE = 1 + 1e-10

_SMALLEST_GAP = 1e-12


class Choice(NamedTuple):
    """One row of the table. A method that does not apply has no rank, and gives the reason as its note."""

    rank: int | None
    note: str = ""


@dataclass(frozen=True)
class Scree:
    """Singular values, descending, without those that centring and columns with no variation force to zero.

    `source` is the matrix as the model sees it, and `shape` counts only the columns that vary.
    """

    values: np.ndarray
    source: Source
    shape: tuple[int, int]
    centred: bool
    options: Options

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
        size, max_rank = len(self.values), self.options.max_rank
        return min(_DEFAULT_TOP, size // 2) if max_rank is None else min(max_rank, size - 1)

    def exact(self) -> Choice:
        """The answer where a method's noise level is zero."""
        return Choice(self.n_nonzero, f"The matrix has rank {self.n_nonzero} exactly, with no noise.")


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


def spectrum_of(data: Surveyed, options: Options) -> Scree:
    """The spectrum, or the reason why there is none."""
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
    return Scree(values, source, (m, varying), centred, options)


def _rounding(data: Surveyed, values: np.ndarray, *, whitened: bool) -> float:
    """The largest singular value that the arithmetic, or the rounding of the stored values, could make alone."""
    shape, dtype, norm = data.source.shape, data.source.reader.dtype, float(np.linalg.norm(values))
    stored_norm = norm if whitened else np.sqrt(data.found.squares)
    storage = 2 * float(np.finfo(dtype).eps) * stored_norm / np.sqrt(min(shape)) if dtype.kind == "f" else 0.0
    return max(storage, float(np.finfo(np.float64).eps) * max(shape) * norm)


def bic_rank(residuals: np.ndarray, shape: tuple[int, int], variant: int) -> int:
    """The minimiser of (7.1), (7.2) or (7.3), given the residual sums of squares at ranks 0, 1, ..."""
    (m, n), c_squared = shape, min(shape)
    penalty = {
        1: (m + n) / (m * n) * np.log(m * n / (m + n)),
        2: (m + n) / (m * n) * np.log(c_squared),
        3: np.log(c_squared) / c_squared,
    }[variant]
    with np.errstate(divide="ignore"):
        return int(np.argmin(np.log(residuals) + penalty * np.arange(len(residuals))))


def bic(scree: Scree, variant: int) -> Choice:
    """Bai and Ng's (2002) information criteria."""
    residuals = np.cumsum(scree.values[::-1] ** 2)[::-1][: scree.top + 1]
    rank = bic_rank(residuals, scree.shape, variant)
    return scree.exact() if residuals[rank] == 0 else within_range(rank, scree.top)


def marchenko_pastur_median(ratio: float) -> float:
    """The median eigenvalue of the covariance of unit noise whose short side is `ratio` times its long one."""
    root = np.sqrt(ratio)

    # These are slow to import, and every command loads this module.
    from scipy.integrate import quad
    from scipy.optimize import brentq

    def eigenvalue(angle: float) -> float:
        return float((1 - root) ** 2 + 4 * root * np.sin(angle / 2) ** 2)

    # In terms of this angle the density is bounded, also for a square matrix.
    def share_below(angle: float) -> float:
        return float(quad(lambda t: 2 / np.pi * np.sin(t) ** 2 / eigenvalue(t), 0, angle)[0])

    return eigenvalue(brentq(lambda angle: share_below(angle) - 0.5, np.pi / 4, 3 * np.pi / 4))


def threshold_over_median(ratio: float) -> float:
    """Gavish and Donoho's omega: the optimal hard threshold in units of the median singular value."""
    squared = 2 * (ratio + 1) + 8 * ratio / (ratio + 1 + np.sqrt(ratio**2 + 14 * ratio + 1))
    return float(np.sqrt(squared / marchenko_pastur_median(ratio)))


def gavish_donoho(scree: Scree) -> Choice:
    """Gavish and Donoho's (2014) hard threshold for an unknown noise level."""
    if scree.noiseless:
        return scree.exact()
    short, long = sorted((scree.shape[0] - scree.centred, scree.shape[1]))
    return Choice(leading(scree.values > threshold_over_median(short / long) * np.median(scree.values)))


def kaiser(scree: Scree) -> Choice:
    """The Kaiser-Guttman rule: the eigenvalues above their average."""
    squares = scree.values**2
    return Choice(leading(squares > _TIE * squares.mean()))


def broken_stick(scree: Scree) -> Choice:
    """The leading components whose share of the variance exceeds that of a piece of a stick broken at random."""
    squares = scree.values**2
    pieces = np.cumsum(1 / np.arange(len(squares), 0, -1))[::-1] / len(squares)
    return Choice(leading(squares > pieces * squares.sum()))


def elbow(scree: Scree) -> Choice:
    """The components before the point of the scree that lies farthest below the line between its ends."""
    if scree.top < 2:
        return Choice(None, "An elbow needs a range of at least three singular values, and max_rank of at least 2.")
    values = scree.values[: scree.top + 1]
    if values[0] <= _TIE * values[-1]:
        return Choice(None, "The singular values are all equal, so there is no elbow.")
    return within_range(knee(np.arange(len(values)), values, centred=scree.centred), scree.top)


def log_evidence(variances: np.ndarray, n_obs: int, top: int) -> np.ndarray:
    """The log evidence at ranks 0 to `top`, for positive variances of which the first `top + 1` are distinct.

    The Hessian's determinant has a factor for each pair of components. Rank k reuses the pairs of rank k - 1, so
    all ranks take O(d^2) operations where the formula as written takes O(d^3).
    """
    d, ranks = len(variances), np.arange(top + 1)
    noise = np.cumsum(variances[::-1])[::-1][ranks] / (d - ranks)
    log_hessian, settled = np.zeros(top + 1), 0.0
    for k in ranks[1:]:
        kept, newest = variances[:k], variances[k - 1]
        settled += np.log(newest - variances[k:]).sum() + np.log(1 / newest - 1 / kept[:-1]).sum()
        log_hessian[k] = settled + (d - k) * np.log(1 / noise[k] - 1 / kept).sum()

    halves = (d - ranks[:-1]) / 2
    log_prior = np.append(0, np.cumsum(gammaln(halves) - halves * np.log(np.pi) - np.log(2)))
    log_determinant = np.append(0, np.cumsum(np.log(variances[:top]))) + (d - ranks) * np.log(noise)
    n_parameters = d * ranks - ranks * (ranks - 1) / 2
    return log_prior - (n_obs * log_determinant + log_hessian + n_parameters * np.log(n_obs / (2 * np.pi))) / 2


def minka(scree: Scree) -> Choice:
    """The choice of scikit-learn's `PCA(n_components="mle")`, which starts at rank 1."""
    m, n = scree.shape
    if m - scree.centred < n:
        return Choice(None, f"Needs more observations than variables, and the matrix is {m:,} x {n:,}.")
    if scree.noiseless:
        return scree.exact()
    if scree.n_nonzero < n:
        return Choice(
            None,
            f"The {n:,} variables span only {scree.n_nonzero:,} dimensions, where the evidence is infinite. Drop the "
            "variables that are copies or combinations of others.",
        )
    variances = (scree.values / scree.values[0]) ** 2
    top = leading(-np.diff(variances) > _SMALLEST_GAP * variances[:-1])
    evidence = log_evidence(variances, m, top)
    if top == 0 or (np.argmax(evidence) == top and top < n - 1):
        return Choice(None, f"Singular values {top + 1} and {top + 2} are equal, where the approximation is undefined.")
    rank = 1 + int(np.argmax(evidence[1:]))
    if evidence[0] > evidence[rank]:
        return Choice(rank, "Rank 0 has more evidence, but scikit-learn's rule starts at 1.")
    return Choice(rank, "" if scree.centred else "From the uncentred spectrum; scikit-learn always centres.")
