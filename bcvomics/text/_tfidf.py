"""Tf-idf weights."""

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._anndata import RECIPE_KEY
from ..core.matrix.validity import require_valid
from ..pp._steps import Step, apply, constants_of, count_problem, layer_hint, matrix_of, recorded_steps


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

    counts = sparse.csr_matrix(counts, dtype=np.float32, copy=True)
    # scikit-learn takes every stored entry for an occurrence.
    counts.sum_duplicates()
    counts.eliminate_zeros()
    weights = (weighting := TfidfTransformer(sublinear_tf=sublinear)).fit_transform(counts)
    constants = constants_of(adata, idf=weighting.idf_.astype(np.float64), sublinear=bool(sublinear))

    counting = [step for step in recorded_steps(adata) if not step.layer]
    clause = f"weighted by {'sublinear ' if sublinear else ''}tf-idf, with each document scaled to unit length"
    noticed = adata.uns.get(RECIPE_KEY, {}).get("notices")
    adata = apply(adata, weights, [*counting, Step("tfidf", clause, "counts", constants)], copy=copy)
    if noticed:
        adata.uns[RECIPE_KEY]["notices"] = noticed
    return adata if copy else None
