"""Labels that repeat while their pairs do not, as in a long table."""

import math
from collections.abc import Mapping
from itertools import combinations, islice

import numpy as np
import pandas as pd

from .unlike import FEWEST_COLUMNS

_MOST_TRIED, _FIRST_ROWS = 16, 2000
_MOST_DISTINCT, _NEARLY_ALL, _BY_CHANCE, _SLIPS = 0.75, 0.9, 0.01, 0.01


def are_crossed(codes: list[np.ndarray], slips: float = 0.0) -> bool:
    """Whether these labels do not recur together, where chance would have them do so. A share of `slips` may."""
    n, pairs = len(codes[0]), math.prod(int(each.max()) + 1 for each in codes)
    # The birthday problem: among n random draws, the repeats are about Poisson, with a mean of n (n - 1) / 2 pairs.
    expected = n * (n - 1) / (2 * pairs)
    if pairs != n and math.exp(-expected) > _BY_CHANCE:
        return False
    repeats = (pd.MultiIndex.from_arrays([each[:k] for each in codes]).duplicated().sum() for k in (_FIRST_ROWS, n))
    return all(each <= slips * min(n, expected) for each in repeats)


def constant_within(codes: np.ndarray, column: np.ndarray) -> np.ndarray | None:
    """The column's one value for each label, if it has only one."""
    own, firsts = pd.factorize(column)[0], np.unique(codes, return_index=True)[1]
    return column[firsts] if np.array_equal(own[firsts][codes], own) else None


def pivots(labels: Mapping[int, np.ndarray], numbers: Mapping[int, np.ndarray]) -> list[tuple[int, int, int]]:
    """Two crossed columns, with each column of values for their pairs, if those are too few for a matrix."""
    tops = {j: column[:_FIRST_ROWS] for j, column in islice(numbers.items(), _MOST_TRIED)}
    tried = {**labels, **{j: numbers[j] for j, top in tops.items() if np.array_equal(top, top.round(), equal_nan=True)}}
    codes = {j: pd.factorize(column, use_na_sentinel=False)[0] for j, column in islice(tried.items(), _MOST_TRIED)}
    repeating = [j for j, each in codes.items() if 0 < each.max() < _MOST_DISTINCT * len(each)]
    for pair in combinations(repeating, 2):
        one, other = (codes[j] for j in pair)
        # One column of numbers is no matrix in any case, so there it takes less.
        is_lone = len(numbers) == 1 and pair[1] in labels
        if (is_lone and len(pd.unique(one * len(one) + other)) >= _NEARLY_ALL * len(one)) or are_crossed(
            [one, other], _SLIPS
        ):
            own = (
                j for j in numbers if j not in pair and all(constant_within(codes[k], numbers[j]) is None for k in pair)
            )
            if 0 < len(values := list(islice(own, FEWEST_COLUMNS))) < FEWEST_COLUMNS:
                return [(*pair, j) for j in values]
    return []
