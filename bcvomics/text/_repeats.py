"""Documents that repeat an earlier one, and passages that many documents repeat. Each passes for a topic.

A held-out copy is predicted by its twin. To find copies, each document is taken as a set of hashed pieces. MinHash
(Broder 1997) proposes pairs, and the share of pieces that they have in common decides.
"""

import zlib
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..core.notices import Notice, count, remark, some

# Changing one word in ten leaves a copy with 0.57 of the runs of three words in common, and two such copies with 0.36.
_ALIKE_IN_WORDING = 0.4
# Documents on one topic share many of their terms, but seldom with the same counts.
_ALIKE_IN_COUNTS = 0.7
# Short documents are nearly the same by chance.
_FEWEST_PIECES = 10
# With 16 pairs of hashes, documents that share half of their pieces meet with probability 0.99.
_BANDS = 16
# Below these shares of the corpus, in all and in one group, copies make no topic.
_MANY, _LARGE_GROUP = 0.1, 0.03

# A passage is made of runs of so many words, each found in this share of the documents, and in at least so many.
_RUN, _SHARE, _FEWEST_DOCUMENTS = 5, 0.02, 4
# It has so many different words besides stop words, which sets it apart from a turn of phrase. One that ends a
# document needs fewer.
_FEWEST_WORDS, _FEWEST_AT_THE_END = 7, 3
# It can make a topic once it is in this share of the documents, and missing from as many.
_HARMFUL = 0.05
_MOST_DOCUMENTS, _MOST_WORDS, _MOST_QUOTED, _WORDS_QUOTED = 3000, 2_000_000, 3, 10


class Copies(NamedTuple):
    """For each document, the first of its group, and whether it counts towards a warning."""

    originals: np.ndarray
    harmful: np.ndarray


def _mixed(values: np.ndarray) -> np.ndarray:
    """The last steps of SplitMix64, which spread any difference over all bits."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def _hashed(words: list[str]) -> np.ndarray:
    """A number for each word, which is the same in any corpus."""
    return _mixed(np.array([zlib.crc32(word.encode(errors="replace")) for word in words], dtype=np.uint64))


def _runs_of(single: np.ndarray, length: int) -> np.ndarray:
    """A number for the run of so many words that begins at each of these hashed ones, but for the last few."""
    n_runs, runs = max(len(single) - length + 1, 0), np.ones(1, np.uint64)
    for offset in range(length - 1):
        runs = _mixed(runs + single[offset : offset + n_runs])
    return runs ^ single[length - 1 :]


def copies_among_texts(tokens: np.ndarray, starts: np.ndarray, words: list[str]) -> Copies:
    """Compare runs of three words. `tokens[starts[i] : starts[i + 1]]` numbers its words in order."""
    runs = _runs_of(_hashed(words)[tokens], 3)
    pieces, keys = [], []
    for start, stop in pairwise(starts):
        distinct = np.unique(runs[start : max(stop - 2, start)])
        # Text that keeps repeating a few words has few runs, and shares them with any other such text.
        pieces.append(distinct if 2 * len(distinct) > stop - start else distinct[:0])
        keys.append(tokens[start:stop].tobytes())
    originals = _originals(pieces, keys, _ALIKE_IN_WORDING)[0]
    return Copies(originals, originals != np.arange(len(originals)))


def copies_among_counts(counts: sparse.csr_matrix) -> Copies:
    """Compare terms with their counts. Equal rows need no warning, since the ranking itself allows for them."""
    cells = _mixed(_mixed(counts.indices.astype(np.uint64)) + counts.data.astype(np.float64).view(np.uint64))
    pieces = [np.sort(cells[start:stop]) for start, stop in pairwise(counts.indptr)]
    originals, same = _originals(pieces, [each.tobytes() for each in pieces], _ALIKE_IN_COUNTS)
    return Copies(originals, originals != same)


def _originals(pieces: list[np.ndarray], keys: list[bytes], alike: float) -> tuple[np.ndarray, np.ndarray]:
    """For each document, the first that is like it, and the first with the same key. Empty ones are like none."""
    first: dict[bytes, int] = {}
    same = [first.setdefault(key, i) if key else i for i, key in enumerate(keys)]
    pairs = list(enumerate(same))
    distinct = [i for i, each in enumerate(pieces) if same[i] == i and len(each) >= _FEWEST_PIECES]
    for a, b in _proposed([pieces[i] for i in distinct]):
        one, other = pieces[distinct[a]], pieces[distinct[b]]
        shared = len(np.intersect1d(one, other, assume_unique=True))
        if shared >= alike * (len(one) + len(other) - shared):
            pairs.append((distinct[a], distinct[b]))
    links = sparse.coo_array((np.ones(len(pairs)), tuple(np.array(pairs).T)), shape=(len(keys), len(keys)))
    groups = connected_components(links, directed=False)[1]
    return np.unique(groups, return_index=True)[1][groups], np.array(same)


def _proposed(pieces: list[np.ndarray]) -> set[tuple[int, int]]:
    if len(pieces) < 2:
        return set()
    flat, starts = _mixed(np.concatenate(pieces)), np.cumsum([0, *map(len, pieces[:-1])])
    odd = _mixed(np.arange(1, 2 * _BANDS + 1, dtype=np.uint64)) | np.uint64(1)
    pairs: set[tuple[int, int]] = set()
    for band in odd.reshape(_BANDS, 2):
        one, other = (np.minimum.reduceat(flat * factor, starts) for factor in band)
        _, leader, bucket = np.unique(_mixed(one) + other, return_index=True, return_inverse=True)
        followers = np.flatnonzero(leader[bucket] != np.arange(len(pieces)))
        pairs.update(zip(leader[bucket[followers]].tolist(), followers.tolist(), strict=True))
    return pairs


def kept_documents(found: Copies, names: Sequence[str], *, drop: bool) -> tuple[np.ndarray, list[Notice]]:
    """Which documents to keep, and what to say about the copies."""
    originals = found.originals
    is_copy = originals != np.arange(len(originals))
    keep = ~is_copy if drop else np.ones(len(originals), dtype=bool)
    if not is_copy.any():
        return keep, []
    copies = [str(name) for name, each in zip(names, is_copy, strict=True) if each]
    if drop:
        return keep, [remark("left_out", f"Left out {count(len(copies), 'copied document')}.", concerns=copies)]
    group_sizes = np.bincount(originals[found.harmful], minlength=1)
    matters = group_sizes.sum() >= max(_MANY * len(names), 5) or group_sizes.max() >= max(_LARGE_GROUP * len(names), 7)
    text = (
        f"{len(copies):,} of {len(names):,} documents are copies or near copies of others ({some(copies, 3)}), and a "
        "group of copies passes for a topic. To keep one of each, pass drop_copies=True to bcv.text.vectorize."
    )
    return keep, [Notice("copied_documents", text, tuple(copies), urgent=bool(matters))]


class Passages(NamedTuple):
    """Their hashed `runs`; and the opening words of each, with the share of the documents that have it."""

    runs: np.ndarray
    shares: dict[str, float]


def find_passages(
    tokens: np.ndarray, starts: np.ndarray, words: list[str], stop: frozenset[str], among: np.ndarray
) -> Passages:
    """Look in the documents `among`, or in an even sample of them."""
    among = among[:: max(-(-len(among) // _MOST_DOCUMENTS), -(-len(tokens) // _MOST_WORDS), 1)]
    hashes, texts = _hashed(words), [tokens[starts[at] : starts[at + 1]] for at in among]
    runs = [_runs_of(hashes[text], _RUN) for text in texts]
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


def without_passages(
    runs: np.ndarray, tokens: np.ndarray, starts: np.ndarray, words: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The tokens and the starts, less every word that lies in one of these runs."""
    begins = np.flatnonzero(np.isin(_runs_of(_hashed(words)[tokens], _RUN), runs))
    begins = begins[begins + _RUN <= starts[np.searchsorted(starts, begins, side="right")]]
    kept = np.ones(len(tokens), bool)
    kept[begins[:, None] + np.arange(_RUN)] = False
    return tokens[kept], np.append(0, np.cumsum(kept))[starts]


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "under 1%"


def about_passages(passages: Passages, *, dropped: bool) -> list[Notice]:
    """What was found, or removed."""
    if not passages.shares:
        return []
    openings = list(passages.shares)[:_MOST_QUOTED]
    quoted = "; ".join(f'"{each} ..." in {_percent(passages.shares[each])} of the documents' for each in openings)
    quoted += f"; and {more} more" if (more := len(passages.shares) - len(openings)) else ""
    if dropped:
        text = f"Removed {count(len(passages.shares), 'repeated passage')}: {quoted}."
        return [remark("repeated_passages", text, concerns=openings)]
    text = (
        f"Some passages are repeated, as footers and licences are: {quoted}. Each can pass for a topic. To remove "
        "them, pass drop_passages=True to bcv.text.vectorize."
    )
    is_harmful = any(_HARMFUL <= share <= 1 - _HARMFUL for share in passages.shares.values())
    return [Notice("repeated_passages", text, tuple(openings), urgent=is_harmful)]
