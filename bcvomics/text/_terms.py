"""From a matrix of counts to an AnnData: document frequency limits and annotations."""

import math
from numbers import Integral, Real

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..core.notices import alert, named, some, use, warn


def check_limits(min_df: float, max_df: float) -> None:
    """Refuse a limit that is neither a number of documents nor a share of them."""
    for name, limit in (("min_df", min_df), ("max_df", max_df)):
        most = math.inf if isinstance(limit, Integral) else 1
        if isinstance(limit, bool) or not isinstance(limit, Real) or not 0 <= float(limit) <= most:
            raise ValueError(
                f"{named(name)} must be a number of documents (an integer) or a share of them (a float from 0 to 1); "
                f"got {limit!r}."
            )


def terms_within(counts: sparse.csr_matrix, min_df: float, max_df: float) -> tuple[np.ndarray, np.ndarray, str]:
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
    counts.sum_duplicates()
    counts.eliminate_zeros()
    keep, frequency, phrase = terms_within(counts, min_df, max_df)
    counts = counts[:, keep].astype(np.float32)
    adata = AnnData(
        counts, obs=obs, var=var[keep].assign(n_documents=frequency[keep]), layers={"counts": counts.copy()}
    )
    empty = adata.obs_names[np.diff(counts.indptr) == 0]
    if len(empty):
        warn(
            alert(
                "documents_without_terms",
                f"{len(empty):,} of {adata.n_obs:,} documents have no terms and are kept as rows of zeros: "
                f"{some(list(empty))}. To drop them, call scanpy.pp.filter_cells(adata, min_genes=1).",
                concerns=empty,
            )
        )
    return adata, phrase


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
