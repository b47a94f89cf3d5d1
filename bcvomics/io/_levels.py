"""Answers that are written as words: notice them, propose their order, and turn them into numbers."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..core.notices import some, use
from ._spelling import is_number_like, is_text

Levels = Sequence[str] | Mapping[str, float]

_MOST_LEVELS = 12
_FEWEST_ITEMS = 3
_NO_ANSWER = re.compile(
    r"(i )?(don.?t|do not) know|not applicable|does not apply|(i )?prefer not to.*|refused?"
    r"|no (answer|opinion|response)|declined?.*|skipped|missing|dk|\W+"
)
_NUMBERED = re.compile(r"\(?(-?\d+)\b.*|.*\((-?\d+)\)")
_USUAL_ORDERS = (
    "strongly disagree|disagree|somewhat disagree|slightly disagree|neutral|undecided|neither agree nor disagree"
    "|slightly agree|somewhat agree|agree|strongly agree",
    "never|almost never|rarely|seldom|occasionally|sometimes|often|very often|almost always|always",
    "very dissatisfied|dissatisfied|neutral|satisfied|very satisfied",
    "not at all|slightly|a little|moderately|quite a bit|very|extremely",
    "very poor|poor|fair|good|very good|excellent",
    "no|maybe|yes",
    "false|true",
)


def plain(word: str) -> str:
    """One spelling for an answer. Commas go, because the shell's lists are split at them."""
    return " ".join(word.replace(",", " ").casefold().split())


def replacements(levels: Levels | None, missing: Sequence[str]) -> dict[str, float]:
    """The number for each word: its place in `levels` from 1, or what follows its "=". A missing word has NaN."""
    numbers: dict[str, float] = {}
    if isinstance(levels, Mapping):
        numbers = {plain(str(word)): float(number) for word, number in levels.items()}
    else:
        for place, level in enumerate(() if levels is None else levels, start=1):
            given = re.fullmatch(r"(.+)=\s*(-?\d+(?:\.\d+)?)", str(level))
            numbers[plain(given[1] if given else str(level))] = float(given[2]) if given else place
    return numbers | dict.fromkeys(map(plain, missing), np.nan)


def replaced(cells: np.ndarray, numbers: dict[str, float], decimal: str) -> np.ndarray:
    """A column with its known words spelled as numbers. Free text that happens to hold one is left alone."""
    codes, distinct = pd.factorize(cells)
    known = [numbers.get(plain(cell)) for cell in distinct]
    unknown = [cell for cell, number in zip(distinct, known, strict=True) if number is None and is_text(cell)]
    if len(unknown) > _MOST_LEVELS:
        return cells
    spelled = [
        cell if number is None else "NA" if np.isnan(number) else f"{number:.15g}".replace(".", decimal)
        for cell, number in zip(distinct, known, strict=True)
    ]
    return np.array(spelled, dtype=object)[codes]


def could_be_an_answer(cell: str) -> bool:
    """Whether this is a word, and none of those that decline to answer."""
    return is_text(cell) and not _NO_ANSWER.fullmatch(plain(cell))


def advice_on_unlisted(unlisted: list[str], listed: dict[str, float]) -> str:
    """How to complete the `listed` levels."""
    usual = _in_usual_order({*listed, *map(plain, unlisted)})
    if [word for word in usual if word in listed] == list(listed):
        numbers = {word: min(listed.values()) + place for place, word in enumerate(usual)}
        return f"list every answer, with {use(levels=_with_numbers(numbers))}"
    ways = "`levels` in its place, or to `missing` if it is no answer"
    return f"add {'each of ' * (len(unlisted) > 1)}{some(unlisted, _MOST_LEVELS)} to {ways}"


def advice_on_words(text: dict[int, np.ndarray], n_columns: int, listed: dict[str, float]) -> tuple[list[int], str]:
    """The columns that share a few answers in words, and the options that would make numbers of them.

    The `listed` levels have been replaced by their numbers already.
    """
    groups = [group for group in sharing_words(text) if len(group) >= _FEWEST_ITEMS]
    columns = sorted(j for group in groups for j in group)
    if len(columns) < max(_FEWEST_ITEMS, n_columns / 10):
        return [], ""
    orders: list[Mapping[str, float]] = [listed] if listed else []
    blanks: dict[str, str] = {}
    for group in groups:
        answers = np.column_stack([text[j][:2000] for j in group])
        words = {plain(cell): cell.replace(",", "") for j in group for cell in pd.unique(text[j]) if is_text(cell)}
        blanks |= {word: words.pop(word) for word in list(words) if _NO_ANSWER.fullmatch(word)}
        if listed and any(map(is_number_like, pd.unique(answers.ravel()))):
            return columns, f"To read them, {advice_on_unlisted(list(words.values()), listed)}."
        orders.append({words[word]: number for word, number in _numbered(list(words), answers).items()})
    if len(orders) == 1 and list(orders[0].values()) == list(range(1, len(orders[0]) + 1)):
        levels = list(orders[0])
    else:
        levels = _with_numbers(*orders)
    if len(levels) < 2:
        return [], ""
    options = use(levels=levels, missing=list(blanks.values())) if blanks else use(levels=levels)
    return columns, f"Give their order, which seems to be {options}."


def _with_numbers(*orders: Mapping[str, float]) -> list[str]:
    """Levels in this form mean the same after an earlier list, to which the shell adds them, as in its place."""
    return [f"{word}={number:g}" for order in orders for word, number in order.items()]


def sharing_words(text: dict[int, np.ndarray]) -> list[list[int]]:
    """Groups of columns that draw on one short list of words. Single letters are calls or options, with no order."""
    used = {}
    for j, cells in text.items():
        if len(distinct := pd.unique(cells)) <= _MOST_LEVELS and len(distinct) < len(cells):
            words = {plain(cell) for cell in distinct if is_text(cell)}
            if any((len(word) > 1 or not word.isascii()) and not _NO_ANSWER.fullmatch(word) for word in words):
                used[j] = words
    groups: list[tuple[set[str], list[int]]] = []
    for j in sorted(used, key=lambda j: -len(used[j])):
        home = max(groups, key=lambda group: len(group[0] & used[j]), default=None)
        if home is not None and 2 * len(home[0] & used[j]) > len(used[j]):
            home[0].update(used[j])
            home[1].append(j)
        else:
            groups.append((set(used[j]), [j]))
    return [columns for words, columns in groups if len(words) > 1]


def _numbered(words: list[str], answers: np.ndarray) -> dict[str, int]:
    """Each word's number: the one it carries, else its place in a usual scale, else what the answers suggest."""
    carried = {word: int(match[1] or match[2]) for word in words if (match := _NUMBERED.fullmatch(word))}
    if len(set(carried.values())) == len(words):
        return dict(sorted(carried.items(), key=lambda pair: pair[1]))
    ordered = _in_usual_order(set(words)) or _by_association(words, answers)
    return {word: place for place, word in enumerate(ordered, start=1)}


def _in_usual_order(words: set[str]) -> list[str]:
    """Nothing, unless a usual scale has them all."""
    usual = (order for scale in _USUAL_ORDERS if words <= set(order := scale.split("|")))
    return [word for word in next(usual, []) if word in words]


def _by_association(words: list[str], answers: np.ndarray) -> list[str]:
    """Order the words by the scores that make the items correlate most, as correspondence analysis does."""
    answers = answers[:, :60]
    codes, distinct = pd.factorize(answers.ravel())
    chosen = np.array([[plain(cell) == word for word in words] for cell in distinct], dtype=float)
    chosen = chosen[codes].reshape(*answers.shape, len(words))
    weight = np.sqrt(np.maximum(chosen.sum(axis=(0, 1)), 1))
    centred = ((chosen - chosen.mean(axis=0)) / weight).reshape(len(answers), -1)
    tables = (centred.T @ centred).reshape(answers.shape[1], len(words), answers.shape[1], len(words))
    items = np.arange(answers.shape[1])
    tables[items, :, items, :] = 0
    scores = np.linalg.eigh(np.einsum("avbw,aubw->vu", tables, tables))[1][:, -1] / weight
    return [words[i] for i in np.argsort(scores)]
