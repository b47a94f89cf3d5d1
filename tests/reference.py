"""Slow, literal versions of the paper's formulas, and planted matrices, for the tests to compare with."""

import numpy as np
from scipy import sparse


def truncated(matrix, k):
    u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    return (u[:, :k] * s[:k]) @ vt[:k]


def partition(X, rows, columns):
    """A, B, C and D of equation (3.1)."""
    r, c = np.isin(np.arange(X.shape[0]), rows), np.isin(np.arange(X.shape[1]), columns)
    return X[r][:, c], X[r][:, ~c], X[~r][:, c], X[~r][:, ~c]


def literal_errors(X, holdouts, ranks, *, centred=False, residual="I"):
    """Equations (3.3) and (3.4) per entry, and the naive error: two tables, hold-outs x ranks."""
    held, train = [], []
    for rows, columns in holdouts:
        a, b, c, d = partition(X - centred * np.delete(X, rows, axis=0).mean(axis=0), rows, columns)
        for k in ranks:
            left, right = (b, c) if residual == "I" else (truncated(b, k), truncated(c, k))
            fit = truncated(d, k)
            held.append(np.mean((a - left @ np.linalg.pinv(fit, rtol=1e-11) @ right) ** 2))
            train.append(np.mean((d - fit) ** 2))
    return np.reshape([held, train], (2, len(holdouts), len(ranks)))


def random_holdouts(shape, count, rng):
    return [tuple(rng.choice(n, rng.integers(1, n - 2), replace=False) for n in shape) for _ in range(count)]


def planted(shape, rank, seed=0, noise=1.0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1])) + noise * rng.normal(size=shape)


def planted_counts(shape, rank, seed=0, depth=1.0):
    rng = np.random.default_rng(seed)
    mean = rng.dirichlet(np.full(rank, 0.2), shape[0]) @ rng.gamma(0.4, 2.5 * depth, (rank, shape[1]))
    return rng.poisson(mean).astype(float)


def exact_nmf(shape, rank, seed=0):
    """A product of factors with enough zeros that it is unique in any large block."""
    rng = np.random.default_rng(seed)
    w, h = (rng.uniform(0.5, 2, (n, rank)) * (rng.random((n, rank)) < 0.4) for n in shape)
    return w @ h.T


def cell_types(n_cells, n_genes, n_types, seed=0):
    """Sparse log-normalised counts of cells that fall into types: rank n_types - 1 once centred."""
    rng = np.random.default_rng(seed)
    profiles = np.exp(rng.normal(-2, 1, n_genes) + rng.normal(0, 0.9, (n_types, n_genes)))
    profiles *= profiles.sum(axis=1).mean() / profiles.sum(axis=1, keepdims=True)
    parts = []
    for start in range(0, n_cells, 5000):
        counts = rng.poisson(profiles[rng.integers(n_types, size=min(5000, n_cells - start))])
        totals = np.maximum(counts.sum(axis=1, keepdims=True), 1)
        parts.append(sparse.csr_array(np.log1p(counts * profiles[0].sum() / totals).astype(np.float32)))
    return sparse.vstack(parts, format="csr")


GAP_PATTERNS = ("panel", "pages", "drop-out", "heavy drop-out", "booklets")


def gaps_in_blocks(pattern, shape, rng):
    """Which cells are missing: under a tenth in the first three patterns, and a third in the last two."""
    (m, n), rows, columns = shape, rng.permutation(shape[0])[:, None], np.arange(shape[1])
    if pattern == "panel":
        return (rows < m / 4) & (columns >= 2 * n / 3)
    if pattern == "pages":
        return (rng.random((m, 5)) < 0.09)[:, columns * 5 // n]
    if pattern == "booklets":
        return rows % 3 == columns * 3 // n
    return (rows < m * (0.2 if pattern == "drop-out" else 0.8)) & (columns >= rng.integers(n // 5, n, (m, 1)))
