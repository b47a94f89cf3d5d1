"""From a curve to a rank: the rules for an error with a minimum, a score with a peak, and a spectrum with a bulk."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .prepare.gaps import FEW_GAPS, MOST_FAINT

_RELATIVE_ROUNDING = 1e-11
# A rank whose score is within this share of the highest does about as well.
MARGIN = 0.05
_SPREADS, _ROUNDING = 2, 1e-12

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


class Choices(NamedTuple):
    """The pooled curve, its standard errors, and each rule's rank."""

    error: np.ndarray
    se: np.ndarray
    by_rule: dict[str, int]


def choose(
    ranks: np.ndarray, errors: np.ndarray, sizes: np.ndarray, rounding: float, *, centred: bool, n_repeats: int = 1
) -> Choices:
    """Apply every rule to `errors`, which is hold-outs x ranks and per entry.

    Differences up to `rounding` are ties, and go to the smaller rank. With `n_repeats`, the standard errors are those
    of one grouping, since repeating it adds no data.
    """
    error = sizes @ errors / sizes.sum()
    excess = error - error.min()
    tie = rounding + _RELATIVE_ROUNDING * error.min()
    least = int(np.argmax(excess <= tie))
    paired = errors - errors[:, [least]]
    se = paired.std(axis=0, ddof=1) / np.sqrt(len(errors) / n_repeats) if len(errors) > 1 else np.zeros(len(ranks))
    within = int(np.argmax(excess <= se + tie))
    bend = min(knee(ranks, error, centred=centred), int(ranks[within]))
    return Choices(error, se, {"min": int(ranks[least]), "1se": int(ranks[within]), "knee": bend})


def near_the_edge(ranks: np.ndarray, rank_min: int) -> bool:
    """Whether the minimum lies in the top fifth of the range, so that the curve may well go on falling."""
    return bool(rank_min > 0.8 * ranks[-1])


def knee(ranks: np.ndarray, error: np.ndarray, *, centred: bool) -> int:
    """The rank at which the curve, kept from rising, lies farthest below the line between its ends.

    Each later component gains less than the average over the range, so the knee can move with the range.
    """
    falling = np.minimum.accumulate(error)
    # Without centring the first component is the overall level. Where it dwarfs the rest it would always be the knee.
    if not centred and len(ranks) > 2 and ranks[0] == 0 and falling[0] - falling[1] > falling[1] - falling[-1]:
        ranks, falling = ranks[1:], falling[1:]
    below = np.interp(ranks, ranks[[0, -1]], falling[[0, -1]]) - falling
    return int(ranks[np.argmax(below)] if below.max() > 0 or falling[-1] == falling[0] else ranks[-1])


def headroom(score: np.ndarray) -> np.ndarray:
    """By how much each rank does better than the worst that is about as good as the peak; zero for the others."""
    return np.maximum(score - (1 - MARGIN) * score.max(), 0)


def middle(ranks: np.ndarray, scores: np.ndarray) -> int:
    """The weighted median of the ranks near the top, since on a flat top the very highest is a matter of chance.

    `scores` is hold-outs x ranks. A rank counts for less as its shortfall outgrows the spread of that over the
    hold-outs, so a sharp peak stands alone.
    """
    score = scores.mean(axis=0)
    if score.max() <= 0:
        return int(ranks[score.argmax()])
    shortfall = scores[:, [score.argmax()]] - scores
    in_spreads = shortfall.mean(axis=0) / (_SPREADS * shortfall.std(axis=0, ddof=1) + _ROUNDING * score.max())
    running = np.cumsum(headroom(score) * np.exp(-(in_spreads**2) / 2))
    return int(ranks[np.searchsorted(running, running[-1] / 2)])


@dataclass(frozen=True)
class Bulk:
    """Squared singular values, descending, of a matrix with `shape` degrees of freedom.

    Their bulk is where the noise lies. The methods tell which components stand apart from it, and whether it is too
    wide for independent noise.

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
        for rank in range(min(most, len(self.values) - 1), 0, -1):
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
