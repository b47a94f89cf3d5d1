"""Footers, licences and other passages that many documents repeat. Each passes for a topic."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ..core.notices import Notice, count, remark
from ._copies import hashed, runs_of

# A passage is made of runs of so many words, each found in this share of the documents, and in at least so many.
_RUN, _SHARE, _FEWEST_DOCUMENTS = 5, 0.02, 4
# It has so many different words besides stop words, which sets it apart from a turn of phrase. One that ends a
# document needs fewer.
_FEWEST_WORDS, _FEWEST_AT_THE_END = 7, 3
# It can make a topic once it is in this share of the documents, and missing from as many.
_HARMFUL = 0.05
_MOST_DOCUMENTS, _MOST_WORDS, _MOST_QUOTED, _WORDS_QUOTED = 3000, 2_000_000, 3, 10


class Passages(NamedTuple):
    """Their hashed `runs`; and the opening words of each, with the share of the documents that have it."""

    runs: np.ndarray
    shares: dict[str, float]


def find(tokens: np.ndarray, starts: np.ndarray, words: list[str], stop: frozenset[str], among: np.ndarray) -> Passages:
    """Look in the documents `among`, or in an even sample of them."""
    among = among[:: max(-(-len(among) // _MOST_DOCUMENTS), -(-len(tokens) // _MOST_WORDS), 1)]
    hashes, texts = hashed(words), [tokens[starts[at] : starts[at + 1]] for at in among]
    runs = [runs_of(hashes[text], _RUN) for text in texts]
    distinct, times = np.unique(np.concatenate([np.unique(each) for each in runs]), return_counts=True)
    is_common = times >= max(_SHARE * len(among), _FEWEST_DOCUMENTS)
    common, times = distinct[is_common], times[is_common]
    found: set[int] = set()
    openings: dict[int, Counter[str]] = {}
    for text, own in zip(texts, runs, strict=True) if len(common) else ():
        places = np.minimum(np.searchsorted(common, own), len(common) - 1)
        edges = np.flatnonzero(np.diff(common[places] == own, prepend=False, append=False))
        for first, end in edges.reshape(-1, 2):
            passage = [words[token] for token in text[first : end + _RUN - 1]]
            if len(set(passage) - stop) >= (_FEWEST_AT_THE_END if end == len(own) else _FEWEST_WORDS):
                found.update(own[first:end].tolist())
                # A passage is known by its commonest run, since chance may add a word at either end.
                core = min(places[first:end], key=lambda place: (-times[place], place))
                openings.setdefault(core, Counter())[" ".join(passage[:_WORDS_QUOTED])] += 1
    shares = {each.most_common(1)[0][0]: min(each.total(), times[core]) / len(among) for core, each in openings.items()}
    return Passages(np.array(sorted(found), np.uint64), dict(sorted(shares.items(), key=lambda item: -item[1])))


def without(
    runs: np.ndarray, tokens: np.ndarray, starts: np.ndarray, words: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The tokens and the starts, less every word that lies in one of these runs."""
    begins = np.flatnonzero(np.isin(runs_of(hashed(words)[tokens], _RUN), runs))
    begins = begins[begins + _RUN <= starts[np.searchsorted(starts, begins, side="right")]]
    kept = np.ones(len(tokens), bool)
    kept[begins[:, None] + np.arange(_RUN)] = False
    return tokens[kept], np.append(0, np.cumsum(kept))[starts]


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "under 1%"


def notices(passages: Passages, *, dropped: bool) -> list[Notice]:
    """What was found, or removed."""
    if not passages.shares:
        return []
    openings = list(passages.shares)[:_MOST_QUOTED]
    quoted = "; ".join(f'"{each} ..." in {_percent(passages.shares[each])} of the documents' for each in openings)
    quoted += f"; and {more} more" if (more := len(passages.shares) - len(openings)) else ""
    if dropped:
        text = f"Removed {count(len(passages.shares), 'repeated passage')}: {quoted}."
        return [remark("passages_removed", text, concerns=openings)]
    text = (
        f"Some passages are repeated, as footers and licences are: {quoted}. Each can pass for a topic. To remove "
        "them, pass drop_passages=True to bcv.text.vectorize."
    )
    is_harmful = any(_HARMFUL <= share <= 1 - _HARMFUL for share in passages.shares.values())
    return [Notice("repeated_passages", text, tuple(openings), urgent=is_harmful)]
