"""Matrices without structure. The columns differ in their means, and the rows at most in their size."""

import numpy as np
from scipy import sparse


def gaussian(rng, m, n):
    """Positive values with independent noise of 20%."""
    return rng.lognormal(0, 1, n) * np.maximum(1 + 0.2 * rng.normal(size=(m, n)), 0)


def poisson(rng, m, n):
    return rng.poisson(rng.lognormal(0.5, 1, n), (m, n)).astype(float)


def negative_binomial(rng, m, n):
    """Each column has its own dispersion, from 0.1 to 1."""
    dispersion = 10 ** rng.uniform(-1, 0, n)
    return rng.poisson(rng.lognormal(0.5, 1, n) * rng.gamma(1 / dispersion, dispersion, (m, n))).astype(float)


def ratings(rng, m, n):
    """From 1 to 5, with some items near the floor or the ceiling."""
    return 1.0 + np.digitize(rng.normal(rng.uniform(-1.2, 1.2, n), 1, (m, n)), (-1.3, -0.45, 0.45, 1.3))


def binary(rng, m, n):
    return (rng.random((m, n)) < rng.uniform(0.05, 0.95, n)).astype(float)


FORMS = {form.__name__: form for form in (gaussian, poisson, negative_binomial, ratings, binary)}


def documents(rng, m, n, length):
    """Words from one Zipf law, in documents whose lengths vary around this median."""
    rates = 1 / (np.arange(n) + 2.0)
    lengths = np.ceil(rng.lognormal(np.log(length), 0.6, m)).astype(int)
    words = rng.choice(n, lengths.sum(), p=rates / rates.sum())
    return sparse.csr_array((np.ones(len(words)), (np.repeat(np.arange(m), lengths), words)), (m, n))


def shuffled(rng, X):
    """Each column in an order of its own."""
    if not sparse.issparse(X):
        return rng.permuted(X, axis=0)
    X = sparse.csc_array(X)
    rows = np.concatenate([rng.choice(X.shape[0], size, replace=False) for size in np.diff(X.indptr)])
    return sparse.csc_array((X.data, rows, X.indptr), X.shape).tocsr()
