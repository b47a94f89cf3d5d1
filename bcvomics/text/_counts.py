"""From term counts to a documents x terms AnnData: document frequency limits and tf-idf weights."""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._anndata import RECIPE_KEY
from ..core.matrix.readers import require_valid
from ..core.notices import Notice, alert, announce, named, some, use
from ..pp._steps import Step, apply, constants_of, count_problem, layer_hint, matrix_of, record, recorded_steps
from ._repeats import copies_among_counts, kept_documents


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
    counts = _occurrences(counts)
    keep, notices = kept_documents(copies_among_counts(counts), list(obs.index), drop=drop_copies)
    adata, phrase = assemble(counts[keep], obs[keep].copy(), var, min_df, max_df)
    notices += about_empty_documents(adata)
    announce(notices)
    record(adata, [Step("from_counts", f"took the counts of {phrase}", "")], notices)
    if tfidf:
        _weight(adata)
    return adata


def narrowed(
    adata: AnnData, *, min_df: float = 0, max_df: float = 1.0, tfidf: bool = False, drop_copies: bool = False
) -> AnnData:
    """Apply the options of `from_counts` to an object, which keeps all else that it holds."""
    check_limits(min_df, max_df)
    counts = _occurrences(matrix_of(adata, "topics"))
    documents, notices = kept_documents(copies_among_counts(counts), list(adata.obs_names), drop=drop_copies)
    terms, _, phrase = _terms_within(counts[documents], min_df, max_df)
    steps, is_whole = recorded_steps(adata), documents.all() and terms.all()
    adata = adata if is_whole else adata[documents, terms].copy()
    announce(notices)
    if not steps or not is_whole:
        steps.append(Step("from_counts", f"took the counts of {phrase}", ""))
    record(adata, steps, notices)
    if tfidf:
        _weight(adata)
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


def tfidf(adata: AnnData, *, sublinear: bool = False, copy: bool = False) -> AnnData | None:
    """Weight term counts by inverse document frequency, and scale each document to unit length.

    A term found in d of n documents has weight ``1 + log((1 + n) / (1 + d))``, as in scikit-learn. The weights are
    always computed from the counts, so a second call replaces the first.

    Parameters
    ----------
    adata
        Documents x terms, with counts in ``layers["counts"]`` or, if there is no such layer, in ``.X``.
    sublinear
        Replace each nonzero count c by ``1 + log(c)`` first.
    copy
        Return a changed copy and leave ``adata`` as it is.

    Returns
    -------
    AnnData or None
        The copy, if asked for. Sets ``.X`` (sparse), ``layers["counts"]`` and ``uns["bcv_recipe"]``.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.text.vectorize(["wing flow", "blood flow"], min_df=1)
    >>> bcv.text.tfidf(adata)
    >>> list(adata.var_names)
    ['blood', 'flow', 'wing']
    >>> adata.X.toarray().round(2)
    array([[0.  , 0.58, 0.81],
           [0.81, 0.58, 0.  ]], dtype=float32)
    """
    from sklearn.feature_extraction.text import TfidfTransformer

    counts, where = matrix_of(adata, "tfidf"), "adata.X"
    if "counts" in adata.layers:
        counts, where = adata.layers["counts"], "adata.layers['counts']"
    if problem := count_problem(require_valid(counts, where)):
        raise ValueError(f"tfidf needs term counts, but {where} {problem}." + layer_hint(adata))

    weights = (weighting := TfidfTransformer(sublinear_tf=sublinear)).fit_transform(_occurrences(counts))
    constants = constants_of(adata, idf=weighting.idf_.astype(np.float64), sublinear=bool(sublinear))

    counting = [step for step in recorded_steps(adata) if not step.layer]
    clause = f"weighted by {'sublinear ' if sublinear else ''}tf-idf, with each document scaled to unit length"
    noticed = adata.uns.get(RECIPE_KEY, {}).get("notices")
    adata = apply(adata, weights, [*counting, Step("tfidf", clause, "counts", constants)], copy=copy)
    if noticed:
        adata.uns[RECIPE_KEY]["notices"] = noticed
    return adata if copy else None


# Within `from_counts` the name is an argument's.
_weight = tfidf


def _occurrences(counts: Any) -> sparse.csr_matrix:
    """A float32 copy in which each stored entry is one term that occurs in one document."""
    counts = sparse.csr_matrix(counts, dtype=np.float32, copy=True)
    counts.sum_duplicates()
    counts.eliminate_zeros()
    return counts


def check_limits(min_df: float, max_df: float) -> None:
    """Refuse a limit that is neither a number of documents nor a share of them."""
    for name, limit in (("min_df", min_df), ("max_df", max_df)):
        most = math.inf if isinstance(limit, Integral) else 1
        if isinstance(limit, bool) or not isinstance(limit, Real) or not 0 <= float(limit) <= most:
            raise ValueError(
                f"{named(name)} must be a number of documents (an integer) or a share of them (a float from 0 to 1); "
                f"got {limit!r}."
            )


def _terms_within(counts: sparse.csr_matrix, min_df: float, max_df: float) -> tuple[np.ndarray, np.ndarray, str]:
    """Which terms are within the limits, how many documents have each term, and a phrase that says so."""
    n_documents, n_terms = counts.shape
    frequency = np.bincount(counts.indices, minlength=n_terms)
    # Rounding first keeps 0.07 of 100 documents at 7, where the product is 7.000000000000001.
    low = min_df if isinstance(min_df, Integral) else math.ceil(round(min_df * n_documents, 9))
    high = max_df if isinstance(max_df, Integral) else math.floor(round(max_df * n_documents, 9))
    rare, common = frequency < low, frequency > high
    keep = ~(rare | common)
    if not keep.any():
        raise ValueError(_why_empty(frequency, rare, common, n_documents, min_df, max_df))

    phrase = f"{keep.sum():,} terms in {n_documents:,} documents"
    left_out = [f"{rare.sum():,} found in fewer than {low:,} documents"] if rare.any() else []
    left_out += [f"{common.sum():,} found in more than {high:,} documents"] if common.any() else []
    return keep, frequency, f"{phrase}, leaving out {' and '.join(left_out)}" if left_out else phrase


def assemble(
    counts: sparse.csr_matrix, obs: pd.DataFrame, var: pd.DataFrame, min_df: float, max_df: float
) -> tuple[AnnData, str]:
    """The AnnData of the terms within the limits, and a phrase that says which those are."""
    counts = _occurrences(counts)
    keep, frequency, phrase = _terms_within(counts, min_df, max_df)
    counts = counts[:, keep]
    adata = AnnData(
        counts, obs=obs, var=var[keep].assign(n_documents=frequency[keep]), layers={"counts": counts.copy()}
    )
    return adata, phrase


def about_empty_documents(adata: AnnData) -> list[Notice]:
    """A warning of any that have none of the terms."""
    empty = adata.obs_names[np.diff(sparse.csr_array(adata.X).indptr) == 0]
    text = (
        f"{len(empty):,} of {adata.n_obs:,} documents have no terms and are kept as rows of zeros: "
        f"{some(list(empty))}. To drop them, call scanpy.pp.filter_cells(adata, min_genes=1)."
    )
    return [alert("empty_rows", text, concerns=empty)] if len(empty) else []


def _why_empty(
    frequency: np.ndarray, rare: np.ndarray, common: np.ndarray, n_documents: int, min_df: float, max_df: float
) -> str:
    spread = f"each of the {frequency.size:,} terms is in {frequency.min():,} to {frequency.max():,} documents"
    spread += f" of {n_documents:,}"
    if rare.all():
        return f"{use(min_df=min_df)} emptied the vocabulary: {spread}. Lower min_df."
    units = "an integer counts documents; a float is a share"
    if common.all():
        return f"{use(max_df=max_df)} emptied the vocabulary: {spread}. Raise max_df ({units})."
    return (
        f"{use(min_df=min_df)} and {use(max_df=max_df)} together emptied the vocabulary: {rare.sum():,} terms are too "
        f"rare and the others too common. Widen the limits ({units})."
    )
