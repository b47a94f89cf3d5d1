"""The usual ways to count topics and sources, beside ours.

Run ``python benchmarks/rivals.py topics WHEEL`` (see unseen_corpora.py) or ``python benchmarks/rivals.py sources``,
with BCVOMICS_DATA set and the `benchmark` extra.
"""

import contextlib
import io
import sys
import tempfile
import warnings
import zipfile
from collections.abc import Iterator

import anndata as ad
import numpy as np
from measuring import print_table
from scipy import sparse
from sklearn.decomposition import NMF
from sklearn.feature_extraction.text import TfidfTransformer
from sources import LABELLED
from unseen_corpora import corpora

import bcvomics as bcv

TOPIC_RANKS, LEADING_TERMS = [*range(2, 12), *range(12, 31, 2)], 10
HDP_SWEEPS, LEAST_SHARE = 300, 0.01
SOURCE_RANKS = list(range(2, 9))
MIXTURES = ("mixtures/GSE11058", "mixtures/samson", "signatures/breast21")


def coherence(occurs: sparse.csc_array, topic: np.ndarray) -> float:
    """The mean normalised pointwise mutual information of the leading terms, by the documents that they share."""
    leading = occurs[:, np.argsort(-topic)[:LEADING_TERMS]]
    joint = (leading.T @ leading).toarray() / occurs.shape[0] + 1e-12
    npmi = np.log(joint / np.outer(joint.diagonal(), joint.diagonal())) / -np.log(joint)
    return float(npmi[np.triu_indices(LEADING_TERMS, 1)].mean())


def by_coherence(counts: sparse.csr_matrix) -> int:
    """The rank whose NMF topics are the most coherent."""
    weights = TfidfTransformer(sublinear_tf=True).fit_transform(counts)
    occurs = sparse.csc_array(counts > 0, dtype=float)
    fits = (NMF(rank, random_state=0).fit(weights).components_ for rank in TOPIC_RANKS)
    return TOPIC_RANKS[np.argmax([np.mean([coherence(occurs, topic) for topic in fit]) for fit in fits])]


def by_hdp(counts: sparse.csr_matrix) -> int:
    """The topics of tomotopy's hierarchical Dirichlet process that have a hundredth of the words."""
    import tomotopy

    model = tomotopy.HDPModel(seed=0)
    for document in counts[counts.getnnz(axis=1) > 0]:
        model.add_doc(np.repeat(document.indices, document.data).astype(str).tolist())
    model.train(HDP_SWEEPS, workers=1)
    sizes = np.array(model.get_count_by_topics())
    return int(np.sum(sizes >= LEAST_SHARE * sizes.sum()))


def topic_rows(wheel: str) -> Iterator[list[object]]:
    """Each corpus, and then how many answers are within a factor of 1.5 of the classes."""
    near = np.zeros(3, int)
    with zipfile.ZipFile(wheel) as archive:
        for name, adata in corpora(archive):
            found = [bcv.cross_validate(adata.X, "nmf", aim="themes").rank, by_coherence(adata.X), by_hdp(adata.X)]
            ratios = np.array(found) / adata.uns["expected"]
            near += (ratios <= 1.5) & (1.5 * ratios >= 1)
            yield [name, adata.uns["expected"], *found]
    yield ["within a factor of 1.5", "", *near]


def by_cnmf(X: np.ndarray) -> int:
    """The rank that is the most stable over ten starts. cNMF draws this curve, and leaves the choice to the reader."""
    from cnmf import cNMF

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        run, X = cNMF(folder, "real"), X[:, X.std(axis=0) > 0]
        ad.AnnData(X).write_h5ad(path := f"{folder}/values.h5ad")
        run.prepare(path, SOURCE_RANKS, n_iter=10, seed=0, num_highvar_genes=min(2000, X.shape[1]), densify=True)
        run.factorize()
        run.combine()
        tables = [run.consensus(k, skip_density_and_return_after_stats=True) for k in SOURCE_RANKS]
    stability = np.array([table.loc["silhouette", "stats"] for table in tables])
    # Ties go to the largest rank, as a reader of the curve would have it.
    return SOURCE_RANKS[np.flatnonzero(stability >= stability.max() - 0.01)[-1]]


def source_rows() -> Iterator[list[object]]:
    """Three of the real sets, which all had a part in our rule."""
    for name in MIXTURES:
        adata = ad.read_h5ad(LABELLED / f"{name}.h5ad")
        X = adata.to_df().to_numpy(float)
        yield [name, adata.uns["expected"], bcv.cross_validate(X, aim="sources").rank, by_cnmf(X)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    match sys.argv[1:]:
        case ["topics", wheel]:
            print_table("Topics", ["corpus", "classes", "bcvomics", "coherence", "HDP"], topic_rows(wheel))
        case ["sources"]:
            print_table("Sources", ["set", "expected", "bcvomics", "cNMF"], source_rows())
        case _:
            sys.exit(__doc__)
