"""Raw strings to a documents x terms AnnData."""

import os
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from inspect import signature
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._anndata import require_anndata
from ..core.matrix import blocks
from ..core.notices import alert, announce, named, some, warn
from ..pp._replay import matches, replay
from ..pp._steps import Step, record, recorded_steps
from . import _counts, _repeats
from ._counts import assemble, check_limits
from ._words import cleaned, find_words, in_language, is_unspaced, mixture_alerts, normalise, stem_function, stop_list

# Below this share of the words, unspaced script is a quoted name or two and will not shape a topic.
_UNSPACED_SHARE = 0.01

_FUNCTION = "a function"


def vectorize(
    documents: Iterable[str] | Mapping[str, str] | pd.DataFrame,
    *,
    stop_words: str | Iterable[str] | None = "english",
    stemmer: str | Callable[[str], str] | None = "porter",
    min_df: float = 2,
    max_df: float = 1.0,
    tfidf: bool = False,
    tokenizer: Callable[[str], Iterable[str]] | None = None,
    drop_copies: bool = False,
    drop_passages: bool = False,
    language: str | None = None,
    keep_markup: bool = False,
    like: AnnData | None = None,
) -> AnnData:
    """Count the terms of each document.

    Text is lower-cased and put in Unicode form NFKC. A word is a letter followed by at least one more letter,
    combining mark or digit. Chinese, Japanese, Thai, Lao, Khmer and Burmese, which have no spaces, are counted as
    overlapping pairs of characters. Nothing is downloaded.

    Parameters
    ----------
    documents
        One string a document: a list or other iterable, a Series or dict (whose labels name the documents), or a
        DataFrame with a ``"text"`` column.
    stop_words
        Words to leave out before stemming: ``"english"`` (scikit-learn's list), your own words, or None.
    stemmer
        ``"porter"`` (English), a Snowball language such as ``"german"``, a function of one word, or None.
    min_df, max_df
        Keep the terms found in at least ``min_df`` and at most ``max_df`` documents. An integer counts documents;
        a float is a share of them.
    tfidf
        Put :func:`tfidf` weights in ``.X`` instead of counts.
    tokenizer
        A function from a lower-cased document to its words, to use instead of the built-in rule.
    drop_copies
        Keep only the first of any documents that are the same or nearly so. Otherwise a notice counts them.
    drop_passages
        Remove footers, licences and other passages that many documents repeat. Otherwise a notice quotes them.
    language
        Keep only the documents in this language, by its code, such as ``"en"``. Otherwise a warning names a mixture.
    keep_markup
        Count the words of HTML tags and of links too, which are otherwise removed.
    like
        A corpus that this function counted earlier. Its terms, its settings and any tf-idf weights are used, as
        :func:`bcvomics.tl.project` needs. Pass a function that was its `stemmer` or `tokenizer` again.

    Returns
    -------
    AnnData
        Documents x terms, sparse, with the counts also in ``layers["counts"]``. Each term is named by the commonest
        word with its stem; ``var["stem"]`` is the stem and ``var["n_documents"]`` its document frequency. The other
        columns of a DataFrame are in ``.obs``.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.text.vectorize(["The cells divide.", "Dividing cells and dying cells", "One cell divides"])
    >>> adata.to_df()
       cells  divide
    0    1.0     1.0
    1    2.0     1.0
    2    1.0     1.0
    """
    check_limits(min_df, max_df)
    stop_words = stop_words if isinstance(stop_words, str | None) else list(stop_words)
    arguments, weighting = locals(), None
    settings: dict[str, Any] = {name: arguments[name] for name in _DEFAULTS}
    if like is not None:
        settings, weighting = _settings_of(like, settings)
    stemmer, tokenizer = settings["stemmer"], settings["tokenizer"]
    stop, stem = stop_list(settings["stop_words"]), stem_function(stemmer)
    texts, obs = _texts_and_obs(documents)

    texts, notices = (texts, []) if settings["keep_markup"] else cleaned(texts)
    if language is not None:
        chosen, about_languages = in_language(texts, language, list(obs.index))
        texts, obs = list(compress(texts, chosen)), obs[chosen]
        notices += about_languages
    elif like is None and tokenizer is None:
        notices += mixture_alerts(texts)
    tokens, starts, words = _number_words(texts, tokenizer or find_words)
    if like is None:
        _require_words(words, stop, texts, has_tokenizer=tokenizer is not None)
        # Whole copies are another matter, with a remedy of their own.
        originals = np.unique((copies := _repeats.copies_among_texts(tokens, starts, words)).originals)
        passages = _repeats.find_passages(tokens, starts, words, stop, originals)
        notices += _repeats.about_passages(passages, dropped=drop_passages)
        settings["passages"] = passages.runs if drop_passages else None
    elif drop_passages and settings.get("passages") is None:
        raise ValueError("The reference, which `like` follows, kept its passages. Leave out drop_passages.")
    if is_cut := settings.get("passages") is not None:
        tokens, starts = _repeats.without_passages(settings["passages"], tokens, starts, words)
    if like is None or drop_copies:
        copies = copies if like is None and not is_cut else _repeats.copies_among_texts(tokens, starts, words)
        keep, about_copies = _repeats.kept_documents(copies, list(obs.index), drop=drop_copies)
        notices += about_copies
    else:
        keep = np.ones(len(texts), bool)
    by_word = sparse.csr_matrix((np.ones(len(tokens), dtype=np.int64), tokens, starts), shape=(len(texts), len(words)))
    by_word, obs = by_word[keep], obs[keep].copy()
    totals = np.asarray(by_word.sum(axis=0)).ravel()
    merge, var = _group_by_stem(words, totals, stop, stem)
    if like is None:
        adata, phrase = assemble(by_word @ merge, obs, var, min_df, max_df)
    else:
        adata, phrase = _on_terms_of(like, by_word @ merge, obs, var)
    notices += _counts.about_empty_documents(adata)

    done = ["stop words removed"] if stop else []
    if stemmer is not None:
        done.append(f"{stemmer.title() if isinstance(stemmer, str) else 'custom'} stems")
    unspaced = 0 if tokenizer else totals @ [is_unspaced(word) for word in words] / max(totals.sum(), 1)
    if unspaced:
        done.append("character pairs for scripts without spaces")
    if unspaced > _UNSPACED_SHARE:
        text = (
            f"{unspaced:.0%} of the text is in a script without spaces, and was counted as overlapping pairs of "
            "characters. For real words, pass a segmenter for the language as tokenizer=, such as jieba.lcut."
        )
        warn(alert("assumed", text))
    announce(notices)
    clause = f"counted {phrase}" + (f" ({', '.join(done)})" if done else "")
    steps = [Step("vectorize", clause, "", _as_constants(settings))]
    if like is not None and weighting is not None:
        weighted, _ = replay([weighting], adata.var_names, like.var_names)
        adata.X, steps = sparse.csr_matrix(weighted(blocks.as_block(adata.X)), dtype=np.float32), [*steps, weighting]
    record(adata, steps, notices)
    if tfidf and like is None:
        _counts.tfidf(adata)
    return adata


# The options that `like` takes from its reference.
_DEFAULTS = {
    name: signature(vectorize).parameters[name].default
    for name in ("stop_words", "stemmer", "min_df", "max_df", "keep_markup", "tokenizer", "tfidf")
}


def _on_terms_of(like: AnnData, counts: sparse.csr_matrix, obs: pd.DataFrame, var: pd.DataFrame) -> tuple[AnnData, str]:
    own, theirs = matches(var["stem"], like.var["stem"])
    known = counts @ sparse.csr_matrix((np.ones(len(own), np.int64), (own, theirs)), shape=(len(var), like.n_vars))
    adata, phrase = assemble(known, obs, pd.DataFrame({"stem": like.var["stem"].astype(object)}), 0, 1.0)
    return adata, f"the reference's {phrase}, which are {known.sum() / max(counts.sum(), 1):.0%} of their words"


def _require_words(words: list[str], stop: frozenset[str], texts: list[str], *, has_tokenizer: bool) -> None:
    if not words:
        rule = "The tokenizer found no words" if has_tokenizer else "No words of two or more characters were found"
        raise ValueError(
            f"{rule} in the {len(texts):,} documents, the first of which begins {texts[0][:40]!r}. "
            "To count numbers, symbols or single letters, pass tokenizer=str.split."
        )
    if stop.issuperset(words):
        raise ValueError(f"stop_words emptied the vocabulary: the only words are {some(words)}. Pass stop_words=None.")


def _texts_and_obs(documents: Iterable[str] | Mapping[str, str] | pd.DataFrame) -> tuple[list[str], pd.DataFrame]:
    if isinstance(documents, str | bytes | os.PathLike) or not isinstance(documents, Iterable):
        raise TypeError(
            f"documents must hold one string for each document; got a single {type(documents).__name__}. "
            "Pass a list of strings, or read files with bcvomics.text.read_corpus(path)."
        )
    if not isinstance(documents, pd.Series | pd.DataFrame):
        documents = pd.Series(dict(documents) if isinstance(documents, Mapping) else list(documents), dtype=object)
    if isinstance(documents, pd.Series):
        documents = documents.to_frame("text")
    if list(documents.columns).count("text") != 1:
        raise ValueError(
            f"The DataFrame needs one column named 'text'; its columns are {some(list(documents.columns), 10)}. "
            "Rename the column that holds the documents."
        )
    texts = documents["text"].tolist()
    if not texts:
        raise ValueError("There are no documents. If they came from a generator, it may have been used up.")
    obs = documents.drop(columns="text").rename(columns=str)
    # An index named like a column with other values cannot be written to h5ad.
    obs.index = pd.Index([str(label) for label in obs.index])
    if wrong := [position for position, text in enumerate(texts) if not isinstance(text, str)]:
        raise TypeError(
            f"Documents must be strings, unlike {some(list(obs.index[wrong]))} (the first is a "
            f"{type(texts[wrong[0]]).__name__}). Drop missing ones, decode bytes, and join lists of words with spaces."
        )
    return texts, obs


def _number_words(texts: list[str], split: Callable[[str], Iterable[str]]) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Every word as its number among the distinct words, where each document starts, and those words."""
    number: defaultdict[str, int] = defaultdict(lambda: len(number))
    tokens, starts = array("i"), [0]
    for text in texts:
        found = split(normalise(text))
        if isinstance(found, str):
            raise TypeError("tokenizer must return a list of words, not one string.")
        # Segmenters return the spaces between words as well.
        tokens.extend(map(number.__getitem__, filter(str.strip, found)))
        starts.append(len(tokens))
    return np.asarray(tokens), np.array(starts), list(number)


def _group_by_stem(
    words: list[str], totals: np.ndarray, stop: frozenset[str], stem: Callable[[str], str]
) -> tuple[sparse.csr_matrix, pd.DataFrame]:
    """The words x stems matrix that adds up each stem's words, and the stems in the order of their names."""
    stems = {index: stem(word) or word for index, word in enumerate(words) if word not in stop}
    names: dict[str, str] = {}
    # Ties go to the shorter word, then the alphabet, so that names do not depend on the order of the documents.
    for index in sorted(stems, key=lambda i: (-totals[i], len(words[i]), words[i])):
        names.setdefault(stems[index], words[index])
    ordered = sorted(names, key=names.__getitem__)
    column = {root: position for position, root in enumerate(ordered)}
    cells = (list(stems), [column[root] for root in stems.values()])
    merge = sparse.csr_matrix((np.ones(len(stems), dtype=np.int64), cells), shape=(len(words), len(ordered)))
    return merge, pd.DataFrame({"stem": ordered}, index=[names[root] for root in ordered])


def _as_constants(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings in types that a file can hold. Of a function it can hold only that there was one."""
    words = np.array(sorted(stop_list(settings["stop_words"])), dtype=object)
    functions = {
        name: _FUNCTION if callable(each := settings[name]) else each or "" for name in ("stemmer", "tokenizer")
    }
    passages = {} if settings.get("passages") is None else {"passages": settings["passages"]}
    return {
        **{name: settings[name] for name in _DEFAULTS if name != "tfidf"},
        **functions,
        "stop_words": words,
        **passages,
    }


def _settings_of(reference: AnnData, given: Mapping[str, Any]) -> tuple[dict[str, Any], Step | None]:
    """The reference's settings, which any that were `given` must agree with; and its tf-idf step, if it has one."""
    require_anndata(reference)
    steps = {step.name: step for step in recorded_steps(reference)}
    if "vectorize" not in steps or "stem" not in reference.var.columns:
        raise ValueError(
            "The reference was not counted by bcv.text.vectorize, so its rule for words is unknown. Count the new "
            "documents with the same tool, and wrap them with bcv.text.from_counts."
        )
    if not (stored := steps["vectorize"].constants):
        again = "Run bcv.text.vectorize on its documents again, and refit."
        raise ValueError(f"An earlier release counted the reference, and kept none of its settings. {again}")
    asked, settings = _as_constants(given), dict(stored)
    for name in ("stemmer", "tokenizer"):
        if stored[name] == _FUNCTION and not callable(given[name]):
            raise ValueError(f"The reference was counted with a function as {named(name)}. Pass it again.")
        settings[name] = given[name] if stored[name] == _FUNCTION else stored[name] or None
    for name, default in _DEFAULTS.items():
        agrees = "tfidf" in steps if name == "tfidf" else np.array_equal(asked[name], stored[name])
        if not agrees and not np.array_equal(given[name], default):
            raise ValueError(f"{name} differs from the reference's, which `like` uses. Leave it out.")
    return settings, steps.get("tfidf")
