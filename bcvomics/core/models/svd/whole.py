"""Decompositions of the whole matrix, by the route that its shape and container allow."""

from functools import partial

import numpy as np

from ...linalg.operators import Centred
from ...linalg.singular import all_eigenvalues, exact_eigenvalues, leading_spectrum, with_fixed_signs
from ...matrix import blocks
from ...matrix.blocks import Block
from ...matrix.source import Source, Transform
from ...runtime.limits import require_memory
from ...runtime.workers import Workers
from .gram_pass import GramPass, pass_bytes
from .sides import Moments

# In memory, a Gram matrix wider than this costs more than iterating on the data.
LARGEST_GRAM_SIDE = 4096
_SMALL_SVD_OPERATIONS = 3e7
_EIGENSOLVER_COPIES = 3
_LISTED_VALUES, _PROBES = 120, 64


def is_small(source: Source) -> bool:
    """Whether a dense SVD takes only milliseconds."""
    m, n = source.shape
    return source.in_memory and m * n * min(m, n) <= _SMALL_SVD_OPERATIONS


def is_tall(source: Source) -> bool:
    """Whether X'X is the economical summary. Out of core it is the only one, unless it is larger than the data."""
    m, n = source.shape
    return m >= 2 * n and n <= LARGEST_GRAM_SIDE if source.in_memory else m >= n


def whole_operator(source: Source, workers: Workers, *, centred: bool) -> Centred:
    """The whole matrix in memory, less its column means if `centred`."""
    block = source.loaded(workers, "The matrix has more columns than rows").whole(workers)
    return Centred.of(block, source.transform.design(slice(0, source.shape[0])) if centred else None)


def _gram_pass(source: Source, workers: Workers) -> GramPass:
    shared, per_thread = pass_bytes(source, [])
    spare = require_memory(
        shared + per_thread,
        f"The covariance matrix of {source.shape[1]:,} variables",
        "Choose fewer variables with mask_var.",
        free=source.reader.free_memory(),
    )
    return GramPass.run(source, [], workers.within(spare, per_thread))


def singular_values(source: Source, workers: Workers, *, centred: bool) -> np.ndarray:
    """All min(m, n) of them, descending. Those lost in the rounding of a Gram matrix are zero."""
    if is_small(source):
        return np.linalg.svd(whole_operator(source, workers, centred=centred).toarray(), compute_uv=False)
    return np.sqrt(exact_eigenvalues(_smaller_gram(source, workers, centred=centred)))


def _smaller_gram(source: Source, workers: Workers, *, centred: bool) -> np.ndarray:
    m, n = source.shape
    if m >= n:
        return _gram_pass(source, workers).total.side(centred=centred).gram(np.arange(n))
    require_memory(
        _EIGENSOLVER_COPIES * blocks.FLOAT * m * m,
        f"The spectrum of {m:,} observations",
        "Use a subset of the observations.",
    )
    return whole_operator(source, workers, centred=centred).gram(of_rows=True)


def eigenvalues(
    source: Source, workers: Workers, total: Moments | None, *, centred: bool
) -> tuple[np.ndarray, tuple[float, float]]:
    """Squared singular values, descending; and the sum and the sum of squares of any that are too many to list.

    `total` saves a pass if the moments of all rows are known.
    """
    if total is not None:
        return all_eigenvalues(total.side(centred=centred).gram(np.arange(source.shape[1]))), (0.0, 0.0)
    if is_small(source):
        return singular_values(source, workers, centred=centred) ** 2, (0.0, 0.0)
    if min(source.shape) <= LARGEST_GRAM_SIDE:
        return all_eigenvalues(_smaller_gram(source, workers, centred=centred)), (0.0, 0.0)
    matrix = whole_operator(source, workers, centred=centred)
    values, vectors = leading_spectrum(matrix, _LISTED_VALUES)
    # Hutchinson's estimate of ||Y'Y||^2, off the leading vectors.
    probes = np.random.default_rng(0).choice((-1.0, 1.0), (source.shape[1], _PROBES))
    images = matrix.tdot(matrix.dot(probes - vectors @ (vectors.T @ probes)))
    return values, (matrix.squares() - values.sum(), float(np.sum(images**2)) / _PROBES)


def _project(transform: Transform, mean: np.ndarray, vectors: np.ndarray, start: int, block: Block) -> list[np.ndarray]:
    return [Centred(block, transform.design(slice(start, start + block.shape[0])), mean).dot(vectors)]


def principal_components(
    source: Source, rank: int, workers: Workers, *, centred: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scores, orthonormal loadings, and the design's effects. Components past the matrix's own rank are zero."""
    if is_tall(source) and not is_small(source):
        side = _gram_pass(source, workers).total.side(centred=centred)
        mean, vectors = side.mean, side.spectrum(np.arange(source.shape[1]), rank).vectors
        scores = blocks.stack(source.reduce(partial(_project, source.transform, mean, vectors), workers, "Projecting"))
    else:
        matrix = whole_operator(source, workers, centred=centred)
        if is_small(source):
            vectors = np.linalg.svd(matrix.toarray(), full_matrices=False)[2][:rank].T
        else:
            vectors = leading_spectrum(matrix, rank).vectors
        mean, scores = matrix.mean, matrix.dot(vectors)
    padding = ((0, 0), (0, rank - vectors.shape[1]))
    mean = np.atleast_2d(mean)
    return *with_fixed_signs(np.pad(scores, padding), np.pad(vectors, padding)), mean[
        0
    ] if source.transform.covariates is None else mean
