"""Section 6 of Owen and Perry (2009), by simulation: E BCV(k) - mn for true and fitted ranks 0 and 1."""

from functools import cache

import numpy as np
import pytest

import bcvomics as bcv

pytestmark = pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")

N_DRAWS = 60
SQUARE, TALL = (96, 96), (192, 48)
DESIGNS = [(SQUARE, 2), (SQUARE, 3), (TALL, 2)]


@cache
def simulated(shape, n_folds, delta):
    """BCV(0), BCV(1) and the noise's sum of squares in each draw of (6.2), with kappa^2 = delta sqrt(mn).

    The noise's sum has mean mn exactly, and taking it off in place of mn removes most of the sampling error.
    The entries of u and v are equal in size, so the retained share eta is exactly 1 - 1 / n_folds.
    """
    rng, cells, draws = np.random.default_rng(0), np.prod(shape), []
    for seed in range(N_DRAWS):
        u, v = (rng.choice([-1, 1], length) / np.sqrt(length) for length in shape)
        noise = rng.normal(size=shape)
        X = np.sqrt(delta * np.sqrt(cells)) * np.outer(u, v) + noise
        result = bcv.cross_validate(X, "svd", max_rank=1, folds=(n_folds, n_folds), random_state=seed, n_jobs=1)
        draws.append([*(cells * result.error), np.sum(noise**2)])
    return np.transpose(draws)


def close_to(draws, expected, bias=0.0):
    """Within four standard errors, and the share `bias` where the formula is asymptotic."""
    return abs(draws.mean() - expected) <= 4 * draws.std(ddof=1) / np.sqrt(len(draws)) + bias * expected


@pytest.mark.parametrize(("shape", "n_folds"), DESIGNS)
def test_equation_6_1_and_the_first_column_of_table_1(shape, n_folds):
    (m, n), theta = shape, 1 / n_folds
    rank_0, rank_1, _ = simulated(shape, n_folds, 0)
    excess = (np.sqrt(m - theta * m) + np.sqrt(n - theta * n)) ** -2
    assert m * n * excess == pytest.approx(np.sqrt(m * n) / (1 - theta) / (np.sqrt(m / n) + np.sqrt(n / m) + 2))
    assert close_to(rank_0 / (m * n), 1)
    # The Tracy-Widom mean puts the largest eigenvalue some 6% below its limit at these sizes.
    assert close_to((rank_1 - rank_0) / (m * n), excess, bias=0.08)
    assert (rank_1 - rank_0).mean() > m * n * excess / 2


def test_larger_holdouts_guard_better_against_overfitting():
    halves, thirds = (np.mean(draws[1] - draws[0]) for draws in (simulated(SQUARE, count, 0) for count in (2, 3)))
    assert halves > thirds > 0


@pytest.mark.parametrize(("shape", "n_folds", "delta"), [(SQUARE, 3, 5), (SQUARE, 3, 20), (TALL, 3, 20)])
def test_the_second_column_of_table_1(shape, n_folds, delta):
    rank_0, rank_1, noise = simulated(shape, n_folds, delta)
    root, c, eta = np.sqrt(shape[0] * shape[1]), shape[0] / shape[1], 1 - 1 / n_folds
    assert close_to(rank_0 - noise, delta * root)
    bound = root * (delta * (1 - 1 / eta) ** 2 + c**1.5 + c**-1.5 + 1 / delta)
    assert 0 < np.mean(rank_1 - noise) <= bound
    assert rank_1.mean() < rank_0.mean()
