"""How well a grouping keeps the links of held-out data inside its groups."""

from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

_TINY = 1e-300


class Step(NamedTuple):
    """One hold-out at one rank. `evidence` is a z score for there being any theme."""

    held: float
    train: float
    evidence: float
    converged: bool = True


def inside_and_chance(links: np.ndarray) -> tuple[float, float]:
    """The share of a themes x themes table that lies on its diagonal, and the share that its margins would give.

    Their difference is the modularity of the grouping. Noise can leave a cell below zero, which counts as empty.
    """
    links = np.maximum(links, 0)
    if not (total := links.sum()) > 0:
        return 1.0, 1.0
    return min(np.trace(links) / total, 1.0), min(links.sum(axis=0) @ links.sum(axis=1) / total**2, 1.0)


def separation(links: np.ndarray) -> float:
    """Modularity on the arcsine scale (Cohen's h over pi): 0 at chance, and near 1 for many groups with no leak.

    The plain difference can gain only about 1 / k^2 from a k-th group, so it merges groups once there are many.
    """
    inside, chance = np.arcsin(np.sqrt(inside_and_chance(links)))
    return float((inside - chance) / (np.pi / 2))


def expected(links: np.ndarray) -> np.ndarray:
    """The diagonal that chance would give a stack of themes x themes tables, each by its own margins.

    The margins of their sum would show links where no table has any (Simpson's paradox).
    """
    totals = np.maximum(links.sum(axis=(1, 2)), _TINY)
    return np.sum(links.sum(axis=1) * links.sum(axis=2) / totals[:, None], axis=0)


def information(links: np.ndarray) -> float:
    """How much better the links are predicted by giving each theme its own excess over chance, on `separation`'s scale.

    `links` is one themes x themes table, or a stack of them. The gain in log likelihood for a unit of weight is the
    divergence of the diagonal's cells, with all others as one more cell, from what the margins give. A small, tight
    theme counts for more here than in the sum of the diagonal.
    """
    links = links.reshape(-1, *links.shape[-2:])
    if not (total := links.sum()) > 0:
        return 0.0
    chance = expected(links) / total
    inside = np.maximum(links.sum(axis=0).diagonal() / total, chance)
    divergence = rel_entr(inside, chance).sum() + rel_entr(max(1 - inside.sum(), 0), max(1 - chance.sum(), _TINY))
    return float(np.sqrt(2 * max(divergence, 0)) / np.pi)
