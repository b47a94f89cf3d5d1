"""Questionnaires and corpora with a known number of themes."""

import numpy as np
from scipy import sparse

LIKERT, BINARY = (-1.3, -0.45, 0.45, 1.3), (0,)


def questionnaire(k, *, n=800, per=6, rho=0.3, loading=0.7, cuts=LIKERT, spread=0.4, seed=0):
    """Answers, and the signed loadings. Every third item is reversed."""
    rng = np.random.default_rng(seed)
    pattern = np.repeat(np.eye(k), per, axis=0) * np.where(np.arange(k * per) % 3 == 2, -loading, loading)[:, None]
    factors = np.sqrt(rho) * rng.normal(size=(n, 1)) + np.sqrt(1 - rho) * rng.normal(size=(n, k))
    traits = factors @ pattern.T + np.sqrt(1 - loading**2) * rng.normal(size=(n, k * per))
    traits += rng.uniform(-spread, spread, k * per)
    return (traits if cuts is None else np.digitize(traits, cuts).astype(float)), pattern


def corpus(k, *, n=400, per=30, common=40, length=80, seed=0):
    """Counts, and each document's topic. Half of the words come from the last `common` terms, shared by all."""
    rng = np.random.default_rng(seed)
    topics = rng.integers(k, size=n)
    own = np.repeat(np.eye(k), per, axis=1) / per
    shared = 1 / np.arange(1, common + 1)
    rates = np.hstack([own, np.tile(shared / shared.sum(), (k, 1))]) * length / 2
    return sparse.csr_array(rng.poisson(rates[topics]).astype(float)), topics
