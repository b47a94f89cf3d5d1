"""Counts made by other tools to a documents x terms AnnData."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..core.matrix.validity import require_valid
from ..core.notices import announce
from ..pp._steps import Step, count_problem, matrix_of, record, recorded_steps
from . import _tfidf
from ._copies import copies_among_counts, judged
from ._terms import assemble, check_limits, terms_within


def from_counts(
    counts: Any,
    vocabulary: Any = None,
    *,
    min_df: float = 0,
    max_df: float = 1.0,
    tfidf: bool = False,
    drop_copies: bool = False,
) -> AnnData:
    """Wrap existing term counts, from scikit-learn or gensim for instance.

    Parameters
    ----------
    counts
        A documents x terms sparse matrix, NumPy array or DataFrame; or bags of words, that is an iterable with a
        list of ``(term number, count)`` pairs for each document.
    vocabulary
        The terms: a fitted ``CountVectorizer``, a gensim ``Dictionary``, a dict from term to number or from number
        to term, or a list in column order. By default, a DataFrame's columns or else the term numbers.
    min_df, max_df
        Document frequency limits, as in :func:`vectorize`. The defaults keep every term.
    tfidf
        Put :func:`tfidf` weights in ``.X`` instead of counts.
    drop_copies
        Keep only the first of any documents whose counts are the same or nearly so. Otherwise a notice counts them.

    Returns
    -------
    AnnData
        Documents x terms, sparse, with ``layers["counts"]`` and ``var["n_documents"]``.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> bags = [[(0, 2), (1, 1)], [(1, 3)]]
    >>> bcv.text.from_counts(bags, {0: "wing", 1: "flow"}).to_df()
       wing  flow
    0   2.0   1.0
    1   0.0   3.0
    """
    check_limits(min_df, max_df)
    terms, names = _terms_in_order(vocabulary), None
    if isinstance(counts, pd.DataFrame):
        terms = [str(term) for term in counts.columns] if terms is None else terms
        names, counts = [str(label) for label in counts.index], counts.to_numpy()
    if not (sparse.issparse(counts) or isinstance(counts, np.ndarray)):
        counts = _matrix_from_bags(counts, 0 if terms is None else len(terms))
    if counts.ndim != 2 or 0 in counts.shape:
        raise ValueError(f"counts must be documents x terms, with at least one of each; its shape is {counts.shape}.")
    if sparse.issparse(counts):
        counts = require_valid(counts, "counts").tocsr()
    if problem := count_problem(counts):
        raise ValueError(
            f"from_counts needs term counts, but this matrix {problem}. Pass the raw counts; "
            "weights can go straight into anndata.AnnData(...)."
        )
    n_documents, n_terms = counts.shape
    if terms is not None and len(terms) != n_terms:
        remedy = "Transpose counts." if len(terms) == n_documents else "Pass the vocabulary that made these counts."
        raise ValueError(f"The vocabulary has {len(terms):,} terms, but counts has {n_terms:,} columns. {remedy}")

    obs = pd.DataFrame(index=names or [str(number) for number in range(n_documents)])
    var = pd.DataFrame(index=terms or [str(number) for number in range(n_terms)])
    counts = sparse.csr_matrix(counts, dtype=np.float32, copy=True)
    counts.sum_duplicates()
    counts.eliminate_zeros()
    keep, notices = judged(copies_among_counts(counts), list(obs.index), drop=drop_copies)
    adata, phrase = assemble(counts[keep], obs[keep].copy(), var, min_df, max_df)
    announce(notices)
    record(adata, [Step("from_counts", f"took the counts of {phrase}", "")], notices)
    if tfidf:
        _tfidf.tfidf(adata)
    return adata


def narrowed(
    adata: AnnData, *, min_df: float = 0, max_df: float = 1.0, tfidf: bool = False, drop_copies: bool = False
) -> AnnData:
    """Apply the options of `from_counts` to an object, which keeps all else that it holds."""
    check_limits(min_df, max_df)
    counts = sparse.csr_matrix(matrix_of(adata, "topics"), copy=True)
    counts.sum_duplicates()
    counts.eliminate_zeros()
    documents, notices = judged(copies_among_counts(counts), list(adata.obs_names), drop=drop_copies)
    terms, _, phrase = terms_within(counts[documents], min_df, max_df)
    if not (documents.all() and terms.all()):
        adata = adata[documents, terms].copy()
    announce(notices)
    steps = recorded_steps(adata)
    if not steps or not (documents.all() and terms.all()):
        steps.append(Step("from_counts", f"took the counts of {phrase}", ""))
    record(adata, steps, notices)
    if tfidf:
        _tfidf.tfidf(adata)
    return adata


def _terms_in_order(vocabulary: Any) -> list[str] | None:
    if vocabulary is None:
        return None
    if hasattr(vocabulary, "get_feature_names_out"):
        vocabulary = vocabulary.get_feature_names_out()
    if isinstance(vocabulary, str) or not isinstance(vocabulary, Iterable):
        raise TypeError(f"vocabulary must be a list, dict or fitted vectorizer, not {type(vocabulary).__name__}.")
    if not isinstance(vocabulary, Mapping):
        return [str(term) for term in vocabulary]
    pairs = list(vocabulary.items())
    by_number = dict(pairs) if all(isinstance(key, Integral) for key, _ in pairs) else {b: a for a, b in pairs}
    if set(by_number) != set(range(len(pairs))):
        raise ValueError(
            f"The vocabulary must number its {len(pairs):,} terms from 0 without gaps or repeats. "
            "Pass the one that made these counts, or a list of the terms in column order."
        )
    return [str(by_number[number]) for number in range(len(pairs))]


def _matrix_from_bags(bags: Any, n_terms: int) -> sparse.csr_matrix:
    try:
        rows = [[(term, count) for term, count in (bag.items() if isinstance(bag, Mapping) else bag)] for bag in bags]
        terms = np.array([term for row in rows for term, _ in row])
        values = np.array([count for row in rows for _, count in row], dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "counts must be a sparse matrix, NumPy array or DataFrame, or hold a list of (term number, count) pairs "
            "for each document. For raw strings use bcvomics.text.vectorize."
        ) from error
    if terms.size and (terms.dtype.kind not in "iu" or terms.min() < 0):
        raise ValueError("Bags of words must give terms as integers from 0. Pass their names as vocabulary.")
    starts = np.cumsum([0, *map(len, rows)])
    shape = (len(rows), max(n_terms, int(terms.max()) + 1 if terms.size else 0))
    return sparse.csr_matrix((values, terms.astype(np.int64), starts), shape=shape)
