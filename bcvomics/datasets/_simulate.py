"""The simulated signals of section 7 of Owen and Perry (2009)."""

from numbers import Integral
from typing import Literal

import numpy as np
from anndata import AnnData


def simulate(
    pattern: Literal["binary", "geometric"] = "binary",
    *,
    shape: tuple[int, int] = (50, 40),
    rank: int = 10,
    strength: float = 1.0,
    random_state: int | np.random.Generator | None = 0,
) -> AnnData:
    """A known signal plus standard normal noise, as in section 7 of Owen and Perry (2009).

    Parameters
    ----------
    pattern
        The signal's singular values. ``"binary"``: ``rank`` equal ones. ``"geometric"``: each is half the one before.
        Its singular vectors are uniformly random.
    shape
        Rows and columns.
    rank
        The rank of the binary signal; 0 gives pure noise. The geometric signal has full rank and ignores this.
    strength
        The signal's mean square; that of the noise is 1. The paper's high, medium and low are 1, 0.1 and 0.01.
    random_state
        Seed or generator.

    Returns
    -------
    AnnData
        Signal plus noise in ``.X``, and the signal in ``layers["signal"]``. In ``.uns``:

        ``"true_error"``
            Entry k, for k from 0 to ``min(shape)``, is the mean squared difference between the signal and the
            uncentred rank-k truncated SVD of ``.X``.
        ``"oracle_rank"``
            The rank with the least true error.
        ``"regret"``
            The true error of each rank divided by the oracle's. With no signal it is 1 at rank 0, then infinite.
        ``"singular_values"``
            Those of the signal.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(200, 100), rank=5)
    >>> adata.uns["oracle_rank"], float(adata.uns["regret"][5])
    (5, 1.0)
    """
    if np.shape(shape) != (2,) or not all(isinstance(side, Integral) and side > 0 for side in shape):
        raise ValueError(f"shape must be two positive integers, (rows, columns); got {shape!r}.")
    if not 0 <= strength < np.inf:
        raise ValueError(f"strength is the signal's mean square, so it must be finite and at least 0; got {strength}.")
    m, n = map(int, shape)
    values = _pattern(pattern, rank, min(m, n))
    if values.size:
        values *= np.sqrt(strength * m * n / (values @ values))

    rng = np.random.default_rng(random_state)
    signal = (_orthonormal(m, values.size, rng) * values) @ _orthonormal(n, values.size, rng).T
    X = signal + rng.standard_normal((m, n))

    error = _true_error(X, signal)
    best = int(error.argmin())
    regret = error / error[best] if error[best] > 0 else np.where(error > 0, np.inf, 1.0)
    uns = {
        "true_error": error,
        "oracle_rank": best,
        "regret": regret,
        "singular_values": np.pad(values, (0, min(m, n) - values.size)),
    }
    return AnnData(X, layers={"signal": signal}, uns=uns)


def _pattern(pattern: str, rank: int, most: int) -> np.ndarray:
    if pattern == "geometric":
        # Terms below 2^-64 of the first vanish in a float64 sum; leaving them out also avoids slow subnormal numbers.
        return 0.5 ** np.arange(min(most, 64))
    if pattern != "binary":
        raise ValueError(f"pattern must be 'binary' or 'geometric'; got {pattern!r}.")
    if not isinstance(rank, Integral) or not 0 <= rank <= most:
        raise ValueError(f"rank must be an integer from 0 to {most}, the shorter side of shape; got {rank!r}.")
    return np.ones(rank)


def _orthonormal(n: int, k: int, rng: np.random.Generator) -> np.ndarray:
    """Uniformly random orthonormal columns, which is how the singular vectors of Gaussian noise are distributed."""
    q, r = np.linalg.qr(rng.standard_normal((n, k)))
    return q * np.sign(np.diag(r))


def _true_error(X: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """The error of every truncation, as a sum of squares in the singular basis so that nothing cancels."""
    if X.shape[0] < X.shape[1]:
        X, signal = X.T, signal.T
    u, s, vt = np.linalg.svd(X, full_matrices=False)
    # The rows of vt are a complete basis. Along each, a truncation has either the whole of X or nothing.
    target = signal @ vt.T
    if_kept = ((u * s - target) ** 2).sum(axis=0)
    if_dropped = (target**2).sum(axis=0)
    return (np.append(0, if_kept.cumsum()) + np.append(if_dropped[::-1].cumsum()[::-1], 0)) / X.size
