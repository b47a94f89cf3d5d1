"""The bulk of a spectrum, where the noise lies: which components stand apart from it, and whether it is too wide."""

from dataclasses import dataclass

import numpy as np

from .prepare.gaps import FEW_GAPS, MOST_FAINT

# Near the edge of any bulk, the j-th eigenvalue lies below the edge by a constant times j^(2/3) (Onatski 2010).
_WINDOW, _SHORTEST_WINDOW = 20, 3
# A component is a spike, and stands apart from the bulk, if it passes the edge by this many of those constants.
_SPIKE_MARGIN = 1.5
# Where too few values follow to point to an edge, it must be this many times the next. Whitening can give shared noise
# over twice.
_DWARFS = 3.0
# With fewer degrees of freedom on one side, a faint component and noise that the columns share look alike.
_FEWEST_TO_JUDGE = 12
# The noise is dependent if the bulk's variance passes Marchenko and Pastur's by this many standard errors, and also
# by this much, or by this share of it.
_STANDARD_ERRORS, _EXCESS, _EXCESS_SHARE = 4.0, 0.05, 0.25
_TRACY_WIDOM_99 = 2.02
_NULL = 1e-12
# The share of the values that must be left to measure the noise by.
_LEAST_NOISE = 1 / 4


@dataclass(frozen=True)
class Bulk:
    """Squared singular values, descending, of a matrix with `shape` degrees of freedom.

    `unlisted` has the sum and the sum of squares of any that are too many to list. If gaps were filled, `observed`
    has the share of each row and of each column that holds noise.
    """

    values: np.ndarray
    shape: tuple[int, int]
    unlisted: tuple[float, float] = (0.0, 0.0)
    observed: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def is_short(self) -> bool:
        """Whether it has too few values to judge the noise by."""
        return min(self.shape) < _FEWEST_TO_JUDGE

    def _sums(self, rank: int) -> tuple[float, float]:
        rest = self.values[rank:]
        return float(rest.sum()) + self.unlisted[0], float(rest @ rest) + self.unlisted[1]

    def above_the_edge(self) -> int:
        """The last component that passes the edge of independent noise with the variance that the rest leave."""
        before, edge = np.arange(len(self.values) - 1), self._edges()
        # The last values are too few to show the noise, and one near zero, as from a total, makes those before it pass.
        has_noise_after = min(self.shape) - before > max(_SHORTEST_WINDOW, _LEAST_NOISE * min(self.shape))
        has_noise_after |= 2 * (before + 1) <= min(self.shape)
        passes = (self.values[:-1] > np.maximum(edge, _NULL * self.values[0])) & has_noise_after
        return int(np.flatnonzero(passes).max(initial=-1)) + 1

    def leading(self, rank: int) -> list[float]:
        """The values well past the first `rank`, in units of the edge that the noise after those has."""
        if rank >= len(edges := self._edges()) or not edges[rank] > 0:
            return []
        return (self.values[: 2 * rank + _WINDOW] / edges[rank]).tolist()

    def _edges(self) -> np.ndarray:
        before = np.arange(len(self.values) - 1)
        m, n = (length - before for length in self.shape)
        rest = np.cumsum(self.values[::-1])[::-1][1:] + self.unlisted[0]
        # The largest value of noise has Tracy and Widom's law, with this centre and this scale.
        centre, scale = (np.sqrt(m) + np.sqrt(n)) ** 2, (np.sqrt(m) + np.sqrt(n)) * (m**-0.5 + n**-0.5) ** (1 / 3)
        edge = rest / ((m - 1) * (n - 1)) * (centre + _TRACY_WIDOM_99 * scale)
        if self.observed is not None:
            # The fullest rows and columns set the edge.
            rows, columns = self.observed
            edge *= (np.sqrt(m * columns.max(initial=0)) + np.sqrt(n * rows.max())) ** 2 / (centre * rows.mean())
        return edge

    def n_spikes(self, most: int) -> int:
        """The last component, up to `most`, that stands clear of the edge that the values after it point to."""
        for rank in range(min(most, len(self.values)), 0, -1):
            below = self.values[rank : rank + min(_WINDOW, (min(self.shape) - rank) // 2)]
            if self.values[rank - 1] <= _NULL * self.values[0]:
                continue
            if len(below) < _SHORTEST_WINDOW:
                if 2 * rank <= min(self.shape) and self.values[rank - 1] > _DWARFS * self.values[rank]:
                    return rank
            else:
                slope, edge = np.polyfit((np.arange(len(below)) + 0.75) ** (2 / 3), below, 1)
                # The noise scales of a short side are uncertain, and that alone can lift a value this far.
                margin = max(-_SPIKE_MARGIN * slope, (2 * rank / min(self.shape)) ** 2 * below[0])
                if self.values[rank - 1] - max(edge, below[0]) > margin:
                    return rank
        return 0

    def is_too_wide(self, rank: int, allowance: float = 0.0) -> bool:
        """Whether the values after the first `rank` vary more than those of independent noise can."""
        if self.observed is not None and self.observed[0].mean() < 1 - FEW_GAPS:
            rank += MOST_FAINT
        short, long = sorted(length - rank for length in self.shape)
        total, squares = self._sums(rank)
        if short < 2 or total <= _NULL * self.values[0] * short:
            return False
        # For independent noise their relative variance is (short + 1) / long, with a standard error of 2 / long.
        expected = (short + 1) / long
        excess = short * squares / total**2 - 1 - expected
        # Gaps make the noise scales less exact too, which can add as much again.
        excess -= 2 * self._width_from_gaps(rank)
        return excess > _STANDARD_ERRORS * 2 / long and excess > allowance + min(_EXCESS, _EXCESS_SHARE * expected)

    def _width_from_gaps(self, rank: int) -> float:
        """The relative variance that filled cells add: they hold no noise, and take some from `rank` + 1 directions."""
        if self.observed is None:
            return 0.0
        uneven = sum(shares.var() / shares.mean() ** 2 / n for shares, n in zip(self.observed, self.shape, strict=True))
        return float(min(self.shape) * uneven + (rank + 1) * (1 - self.observed[0].mean()) ** 2 / min(self.shape))
