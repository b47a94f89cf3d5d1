"""Where the strengths of the components fall from the sources to the rest."""

import numpy as np

# A strength is a variance, as a share of that of the level which all rows have in common. Technical effects, which
# move values by a few percent, are about this strong, so falls among such components count for little.
TECHNICAL = 0.002
# A main source must be this strong.
LEAST_STRENGTH = 2 * TECHNICAL
# By chance, successive strengths differ most among the first few.
_LATER_COUNTS_MORE = 0.75


def falls(strengths: np.ndarray) -> np.ndarray:
    """The size of the fall after 2, 3, ... sources, given the strengths of components 2, 3, ..."""
    return -np.diff(np.log(strengths + TECHNICAL)) * np.arange(1, len(strengths)) ** _LATER_COUNTS_MORE


def ranked_counts(strengths: np.ndarray, ranks: np.ndarray, n_real: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of `ranks` that could be the number of sources, by their falls, largest first; and the falls.

    Only the first `n_real` components predict held-out data.
    """
    counts = ranks[(ranks >= 2) & (ranks <= min(n_real, len(strengths), 1 + np.sum(strengths >= LEAST_STRENGTH)))]
    if not len(counts):
        return ranks[ranks >= 1][:1], np.ones(1)
    sizes = falls(strengths)[counts - 2]
    order = np.argsort(-sizes, kind="stable")
    return counts[order], sizes[order]
