"""People who give one answer throughout, and people who have many rows."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...matrix import blocks
from ...matrix.source import Source
from ...notices import Notice, alert, some, use
from ...prepare.survey import Labels, Surveyed, names_at
from ...runtime.workers import Workers

_FEWEST_ITEMS, _MOST_ITEMS, _WIDEST_SCALE = 6, 1000, 100
# Straight-liners matter from this share of the rows on. Where honest answers pile up at one end of the scale, about
# as many people stray by one answer, or by two.
_MANY, _FEWEST, _BEYOND_NEAR_MISSES = 0.02, 5, 2
# Beyond this share, it is a matrix without noise.
_NEARLY_ALL = 0.9
# Repeated names are people if there are so many, and so many rows share theirs.
_FEWEST_PEOPLE, _SHARE_REPEATED = 5, 0.5
_OF_A_PERSON = re.compile(
    r"(.*[ _.])?(participant|subject|subj|person|patient|respondent|p?id)([ _.]?(id|no|nr))?", re.I
)


def straightliners(source: Source) -> np.ndarray:
    """Whether each row has one answer throughout, as it stands or before its reversed items were recoded."""
    if source.shape[1] > _MOST_ITEMS:
        raise ValueError(f"drop_straightliners=True is for answers to up to {_MOST_ITEMS} items. Leave it out.")
    table = blocks.dense(source.whole(Workers()))
    ways = _n_straying(table)
    chosen = [straying for straying in ways if _are_too_many(straying)] or ways[:1]
    return np.any([straying == 0 for straying in chosen], axis=0)


def _n_straying(table: np.ndarray) -> list[np.ndarray]:
    """How many of each row's answers differ from its usual one; and the same with the likeliest key undone.

    A row with too few answers to tell gets -1.
    """
    enough = np.sum(~np.isnan(table), axis=1) >= min(_FEWEST_ITEMS, table.shape[1])
    answers = table[enough][:, ~np.isnan(table[enough]).all(axis=0)]
    if not answers.size:
        return [np.full(len(table), -1)]
    low, high = np.median(np.nanmin(answers, axis=0)), np.median(np.nanmax(answers, axis=0))
    offsets, keys = answers - (low + high) / 2, [np.ones(answers.shape[1])]
    # Recoding leaves a straight-liner equally far from the middle throughout, on the side that the key says.
    even = offsets[(np.ptp(np.abs(offsets), axis=1) == 0) & (np.ptp(offsets, axis=1) > 0)]
    if high - low > 1 and len(even):
        patterns, times = np.unique(even / even[:, :1], axis=0, return_counts=True)
        keys += [patterns[times.argmax()]] * bool(times.max() >= _FEWEST)
    ways = [np.full(len(table), -1) for _ in keys]
    for straying, key in zip(ways, keys, strict=True):
        straying[enough] = np.sum(np.abs(offsets * key - np.nanmedian(offsets * key, axis=1)[:, None]) > 0, axis=1)
    return ways


def _are_too_many(straying: np.ndarray) -> bool:
    flat, *near_misses = np.bincount(straying[straying >= 0], minlength=3)[:3]
    return bool(
        _NEARLY_ALL * len(straying)
        >= flat
        >= max(_MANY * len(straying), _FEWEST, _BEYOND_NEAR_MISSES * max(near_misses))
    )


def are_answers(data: Surveyed) -> bool:
    """Whether the values could be ratings or test scores."""
    found, (m, n) = data.found, data.source.shape
    is_narrow = found.high.max() - found.low.min() <= _WIDEST_SCALE
    return bool(found.whole_numbers and is_narrow and _FEWEST_ITEMS <= n <= min(_MOST_ITEMS, m))


def straightliner_alert(data: Surveyed, labels: Labels) -> Notice | None:
    """That more people give one answer throughout than the others' answers make likely."""
    if not are_answers(data) or not any(map(_are_too_many, _n_straying(blocks.dense(data.sample.block)))):
        return None
    rows = np.flatnonzero(straightliners(data.source))
    names = rows.tolist() if labels.row_names is None else names_at(labels.row_names, rows)
    return alert(
        "straightliners",
        f"{len(rows):,} of the {data.source.shape[0]:,} people ({len(rows) / data.source.shape[0]:.0%}) give one "
        f"answer throughout, counting any reversed items as they were asked: {some(names)}. That can merge scales, or "
        "part the reversed items from the rest. To leave them out, pass drop_straightliners=True to bcv.tl.rank.",
        concerns=names,
    )


def repeated_people_alert(data: Surveyed, labels: Labels) -> Notice | None:
    """That names repeat, and nothing keeps their rows together."""
    source = data.source
    if source.groups is not None:
        return None
    for name, codes in _identifiers(data, labels):
        sizes = np.bincount(codes[codes >= 0])
        is_covariate = source.transform.n_effects >= len(sizes)
        if len(sizes) >= _FEWEST_PEOPLE and sizes[sizes > 1].sum() >= _SHARE_REPEATED * len(codes) and not is_covariate:
            each = f"{sizes.min()}" if sizes.min() == sizes.max() else f"{sizes.min()} to {sizes.max()}"
            return alert(
                "repeated_people",
                f"The rows have only {len(sizes):,} different "
                + ("names" if name in (None, "obs_names") else f"values of {name!r}")
                + f", with {each} rows each. A person or sample that is on both sides of a hold-out predicts itself, "
                "which raises the rank. To hold out each one's rows together, pass "
                + ("groups=X.index" if name is None else use(groups=name))
                + ".",
            )
    return None


def _identifiers(data: Surveyed, labels: Labels) -> Iterator[tuple[str | None, np.ndarray]]:
    """The row names if any repeat, and beside answers any annotation that is called after a person."""
    names = labels.row_names
    if isinstance(names, pd.Index) and not names.is_unique:
        yield (names.name or "obs_names") if labels.groupings else None, pd.factorize(names)[0]
    if are_answers(data):
        yield from ((name, codes) for name, codes in labels.groupings if _OF_A_PERSON.fullmatch(name))
