"""Pair the components of two fits one to one."""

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


def matched(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The `others` in the order of their nearest among `rows`. All have unit length."""
    return others[best_pairs(rows @ others.T)[1]]
