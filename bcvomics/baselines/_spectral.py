"""Rules that read the rank from the singular values alone."""

import numpy as np

from ..core.answer.rules import knee
from ._scree import Choice, Scree, leading, within_range

# Equal singular values differ by rounding, which must not lift half of them above their own mean.
_TIE = 1 + 1e-10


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
    return scree.capped(leading(scree.values > threshold_over_median(short / long) * np.median(scree.values)))


def kaiser(scree: Scree) -> Choice:
    """The Kaiser-Guttman rule: the eigenvalues above their average."""
    squares = scree.values**2
    return scree.capped(leading(squares > _TIE * squares.mean()))


def broken_stick(scree: Scree) -> Choice:
    """The leading components whose share of the variance exceeds that of a piece of a stick broken at random."""
    squares = scree.values**2
    pieces = np.cumsum(1 / np.arange(len(squares), 0, -1))[::-1] / len(squares)
    return scree.capped(leading(squares > pieces * squares.sum()))


def elbow(scree: Scree) -> Choice:
    """The components before the point of the scree that lies farthest below the line between its ends."""
    if scree.top < 2:
        return Choice(None, "An elbow needs a range of at least three singular values, and max_rank of at least 2.")
    values = scree.values[: scree.top + 1]
    if values[0] <= _TIE * values[-1]:
        return Choice(None, "The singular values are all equal, so there is no elbow.")
    return within_range(knee(np.arange(len(values)), values, centred=scree.centred), scree.top)
