"""Pair the components of two fits, and measure how well they recur. Each component is a row."""

import numpy as np


def best_pairs(likeness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns, each at most once, whose likeness adds up to the most."""
    # Importing this takes a tenth of a second, which most runs can do without.
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(likeness, maximize=True)


def unit_rows(values: np.ndarray) -> np.ndarray:
    """Each row over its length. A row of zeros stays so."""
    lengths = np.linalg.norm(values, axis=1, keepdims=True)
    return values / np.where(lengths > 0, lengths, 1)


def cosines(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The cosine between each row and the same row of the other."""
    return np.sum(unit_rows(first) * unit_rows(second), axis=1)


def matched(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The `others` at unit length, paired one to one with their nearest among `rows`, and turned to the same sign."""
    likeness = unit_rows(rows) @ (others := unit_rows(others)).T
    own, theirs = best_pairs(np.abs(likeness))
    return others[theirs] * np.where(likeness[own, theirs] < 0, -1, 1)[:, None]


def recurrence(own: np.ndarray, first: np.ndarray, second: np.ndarray, *, mix_freely: bool = False) -> np.ndarray:
    """For each of the `own` components, the correlation between its matches in two other fits.

    Principal components of like size `mix_freely`, so no single one need match. Each fit then offers the nearest
    direction in its span, and the cosine between those counts.
    """
    if mix_freely:
        found = [np.linalg.lstsq(each.T, own.T, rcond=None)[0].T @ each for each in (first, second)]
    else:
        own, first, second = (each - each.mean(axis=1, keepdims=True) for each in (own, first, second))
        found = [matched(own, first), matched(own, second)]
    return np.clip(cosines(*found), 0.0, 1.0)


def sparse_mixture(profile: np.ndarray, entries: np.ndarray, least_gain: float) -> tuple[np.ndarray, float]:
    """The weights of the few `entries` that add up to `profile`, and the cosine of their sum with it.

    Entries join one at a time, and may leave again. Each must raise the cosine by `least_gain`. A mixture is compared
    on the variables for which all of its entries have a value.
    """
    from scipy.optimize import nnls

    def fitted(chosen: set[int]) -> tuple[np.ndarray, float]:
        weights, used = np.zeros(len(entries)), entries[at := sorted(chosen)]
        seen = np.isfinite(used).all(axis=0)
        if not at or not (length := np.linalg.norm(profile[seen])):
            return weights, 0.0
        weights[at], left = nnls(used[:, seen].T, profile[seen])
        return weights, float(np.sqrt(max(1 - (left / length) ** 2, 0)))

    chosen: set[int] = set()
    while True:
        trials = [chosen, *(chosen ^ {at} for at in range(len(entries)))]
        best = max(trials, key=lambda each: fitted(each)[1] - least_gain * len(each))
        if best == chosen:
            return fitted(chosen)
        chosen = best
