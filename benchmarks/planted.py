"""Matrices with a known rank after centring, under nine kinds of noise.

`strength` is the weakest component's singular value over the noise edge sqrt(m) + sqrt(n), both taken after dividing
by the true noise scales. Below about 0.5 a component cannot be seen at all in a square matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit

SIGNED = ("white", "by column", "both ways", "heavy tails", "correlated")
COUNTS = ("Poisson", "overdispersed", "Bernoulli", "log-normalised")
NOISES = SIGNED + COUNTS
SHAPES = {"square": (300, 300), "tall": (2000, 150), "wide": (100, 1500)}
_DISPERSION, _AUTOCORRELATION, _DEGREES_OF_FREEDOM = 0.3, 0.2, 4


class Planted(NamedTuple):
    """The data, and its expectation where that is known."""

    data: np.ndarray
    mean: np.ndarray | None


def plant(noise: str, shape: tuple[int, int], rank: int, strength: float, rng: np.random.Generator) -> Planted:
    """Draw one matrix. Its columns have nonzero means, so its uncentred rank is `rank` + 1."""
    return (_signed if noise in SIGNED else _counts)(noise, shape, rank, strength, rng)


def _weakest(left: np.ndarray, right: np.ndarray, rank: int) -> float:
    """The `rank`-th singular value of left @ right, over the noise edge."""
    values = np.linalg.svd(np.linalg.qr(left, mode="r") @ right, compute_uv=False)
    return values[rank - 1] / (np.sqrt(len(left)) + np.sqrt(right.shape[1]))


def _signed(noise: str, shape: tuple[int, int], rank: int, strength: float, rng: np.random.Generator) -> Planted:
    m, n = shape
    rows = np.exp(rng.normal(0, 0.5 * (noise == "both ways"), (m, 1)))
    columns = np.exp(rng.normal(0, 0.7 * (noise in ("by column", "both ways")), n))
    errors = rng.standard_normal(shape)
    if noise == "heavy tails":
        errors = rng.standard_t(_DEGREES_OF_FREEDOM, shape) * np.sqrt(1 - 2 / _DEGREES_OF_FREEDOM)
    if noise == "correlated":
        errors = lfilter([np.sqrt(1 - _AUTOCORRELATION**2)], [1, -_AUTOCORRELATION], errors, axis=1)
    left, right = rng.standard_normal((m, rank)) * np.linspace(2, 1, rank), rng.standard_normal((rank, n))
    if rank:
        left *= strength / _weakest(left / rows, right / columns, rank)
    mean = left @ right + rng.normal(3, 1, n)
    return Planted(mean + rows * errors * columns, mean)


def _counts(noise: str, shape: tuple[int, int], rank: int, strength: float, rng: np.random.Generator) -> Planted:
    """Each row mixes `rank` + 1 programmes, or for single-cell data is one of as many cell types."""
    m, n = shape
    if noise == "log-normalised":
        shares = np.eye(rank + 1)[rng.permutation(m) % (rank + 1)]
    else:
        shares = rng.dirichlet(np.full(rank + 1, 0.1), m)
    level, contrast = rng.normal(0, 1.0, n), rng.standard_normal((rank + 1, n))
    link = expit if noise == "Bernoulli" else np.exp
    variance: Callable[[np.ndarray], np.ndarray] = {
        "Bernoulli": lambda mean: mean * (1 - mean),
        "overdispersed": lambda mean: mean + _DISPERSION * mean**2,
    }.get(noise, lambda mean: mean)

    programmes = link(level + 0 * contrast)
    for spread in np.geomspace(0.02, 8, 80) if rank else ():
        programmes = link(level + spread * contrast)
        scales = np.sqrt(variance(shares[:300] @ programmes).mean(axis=0))
        if _weakest(shares - shares.mean(axis=0), programmes / scales, rank) >= strength:
            break
    mean = shares @ programmes

    if noise == "Bernoulli":
        return Planted((rng.random(shape) < mean).astype(float), mean)
    if noise == "log-normalised":
        counts = rng.poisson(mean * np.exp(rng.normal(0, 0.2, (m, 1))))
        totals = counts.sum(axis=1, keepdims=True)
        return Planted(np.log1p(counts * np.median(totals) / totals), None)
    rates = mean * rng.gamma(1 / _DISPERSION, _DISPERSION, shape) if noise == "overdispersed" else mean
    return Planted(rng.poisson(rates).astype(float), mean)
