"""Parts of a table that are of another kind than the rest: families of columns, and numbers that are labels."""

import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..notices import Notice, alert, count, some, use
from .unlike import ABOUT_THE_ROW, FEWEST_COLUMNS, OTHER_UNITS, Columns

# Groups of samples differ severalfold in depth, and ratings in their number of points.
_OTHER_QUANTITY, _LONGEST_RATING = 10, 10
_MOST_LABELS, _FEWEST_BESIDE_LABELS = 10, 20
_FEWEST_ROWS, _ROWS_READ, _COLUMNS_READ = 12, 1000, 200


def other_kinds(
    values: np.ndarray, rows: Sequence[str], columns: Sequence[str], is_settled: Callable[[str], bool]
) -> list[Notice]:
    """The alerts for a table as its file has it. `is_settled` says which names the user has dealt with."""
    with np.errstate(invalid="ignore", over="ignore"):
        found = list(_families(values, columns))
        for noun, table, names in (("row", values.T, rows), ("column", values, columns)):
            # Among numbered columns, a name such as "age" has a check of its own.
            leading = names[: _n_labels(table, names, by_name=noun == "row")]
            if odd := [name for name in leading if not is_settled(name)]:
                fault = f"The values begin with {count(len(odd), noun)} unlike the rest, as labels would be"
                remedy = use(annotations=[name.replace(",", "?") for name in odd])
                found.append(
                    alert("possibly_not_data", f"{fault}: {some(odd, 10)}. If so, pass {remedy}.", concerns=odd)
                )
    return found


def _n_labels(table: np.ndarray, names: Sequence[str], *, by_name: bool) -> int:
    """How many of the first columns could be labels: whole numbers before fractions, or named as "age" is."""
    if table.shape[1] < _MOST_LABELS + _FEWEST_BESIDE_LABELS or len(table) < FEWEST_COLUMNS:
        return 0
    columns = Columns(table[:_ROWS_READ, :_COLUMNS_READ], names[:_COLUMNS_READ])
    whole = columns.whole & columns.varies
    # Estimated counts are whole now and then, and among words "age" is a word.
    odd = whole & ~whole[_MOST_LABELS:].any()
    if by_name and not any(name.isalpha() and name.islower() for name in columns.names[_MOST_LABELS:]):
        odd |= [name.lower() in ABOUT_THE_ROW for name in columns.names]
    return int((odd & ~columns.in_series)[: _MOST_LABELS + 1].argmin())


def _numbered_alike(names: Sequence[str]) -> dict[tuple[str, str], list[int]]:
    """The most columns whose names have the same numbers, by what stands before and after the number."""
    stems: dict[tuple[str, str], dict[str, int]] = {}
    for j, name in enumerate(names):
        if match := re.fullmatch(r"(\D*)(\d+)(\D*)", name):
            stems.setdefault((match[1], match[3]), {})[match[2]] = j
    alike: dict[frozenset[str], dict[tuple[str, str], list[int]]] = {}
    for stem, members in stems.items():
        if len(members) >= FEWEST_COLUMNS:
            alike.setdefault(frozenset(members), {})[stem] = list(members.values())
    return max(
        (each for each in alike.values() if len(each) > 1), key=lambda each: sum(map(len, each.values())), default={}
    )


def _families(table: np.ndarray, names: Sequence[str]) -> Iterator[Notice]:
    """That each number has columns of different kinds, such as an answer Q1A and its time Q1E."""
    members = _numbered_alike(names) if len(table) >= _FEWEST_ROWS else {}
    parts = {stem: Columns(table[:_ROWS_READ, at], None) for stem, at in members.items()}
    spread = {stem: sd for stem, each in parts.items() if (sd := np.median(each.sd)) > 0}
    ratings = [stem for stem in spread if _are_ratings(parts[stem])]
    factor = OTHER_UNITS if ratings else _OTHER_QUANTITY
    if len(ratings) == len(spread) or max(spread.values()) <= factor * min(spread.values()):
        return
    # Answers are the likeliest to be wanted, and p-values the least.
    stems = sorted(spread, key=lambda stem: (stem not in ratings, np.nanmax(parts[stem].high) <= 1))
    described, options = [], []
    for stem in stems[:FEWEST_COLUMNS]:
        own, low, high = [names[j] for j in members[stem]], np.nanmin(parts[stem].low), np.nanmax(parts[stem].high)
        is_exact = sum(name.startswith(stem[0]) and name.endswith(stem[1]) for name in names) == len(own)
        described.append(f"{own[0]!r} to {own[-1]!r} (from {low:.6g} to {high:.6g})")
        options.append(use(columns=[each.replace(",", "?") for each in (["*".join(stem)] if is_exact else own)]))
    yield alert(
        "unlike_columns",
        f"The columns fall into {len(stems)} families of {len(own):,}, not all of one kind: {'; '.join(described)}. "
        f"Keep one, with {' or '.join(options)}.",
        concerns=[names[j] for stem in stems[1:] for j in members[stem]],
    )


def _are_ratings(columns: Columns) -> bool:
    return bool(columns.whole.all() and np.nanmedian(columns.high - columns.low) <= _LONGEST_RATING)
