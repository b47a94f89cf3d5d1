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


def faceted(n_domains=3, n_facets=3, *, per=4, n=1200, seed=0):
    """Ratings, and each item's domain and facet. A domain's facets correlate 0.55; every third item is reversed."""
    rng = np.random.default_rng(seed)
    facet = np.repeat(np.arange(n_domains * n_facets), per)
    domains = np.repeat(rng.normal(size=(n, n_domains)), n_facets, axis=1)
    facets = np.sqrt(0.55) * domains + np.sqrt(0.45) * rng.normal(size=domains.shape)
    signs = np.where(np.arange(len(facet)) % 3 == 2, -1, 1)
    traits = 0.7 * signs * facets[:, facet] + np.sqrt(0.51) * rng.normal(size=(n, len(facet)))
    return np.digitize(traits, LIKERT).astype(float), facet // n_facets, facet


def nested_corpus(children=(3, 2, 1), *, n=900, length=90, seed=0):
    """Counts, and each document's topic and subtopic. A subtopic favours its own 15 terms beside its topic's 30."""
    rng, parents = np.random.default_rng(seed), np.repeat(np.arange(len(children)), children)
    own, broad = np.repeat(np.eye(len(parents)), 15, axis=1), np.repeat(np.eye(len(children)), 30, axis=1)[parents]
    rates = np.hstack([0.5 * own, broad, np.ones((len(parents), 30))])
    subtopics = rng.integers(len(parents), size=n)
    counts = rng.poisson(rates[subtopics] * length / rates[0].sum())
    return sparse.csr_array(counts.astype(float)), parents[subtopics], subtopics


def inventory(k, seed, flaw=None, skew=0.0):
    """Ratings on scales of unlike lengths and strengths, which correlate unevenly.

    The `flaw` is "cross" loadings, "minor" factors, "facets" within each scale, or a factor of "wording". With `skew`,
    each item's answers pile up at the floor or the ceiling.
    """
    rng = np.random.default_rng([seed, k])
    n, scale = int(rng.choice([300, 600, 1500, 4000])), np.repeat(np.arange(k), rng.integers(4, 11, k) + 2 * (k < 3))
    n_items, broad = len(scale), rng.uniform(-0.2, 0.7, (k, 2))
    broad *= np.minimum(1, 0.8 / np.linalg.norm(broad, axis=1, keepdims=True))
    root = np.hstack([broad, np.diag(np.sqrt(1 - np.sum(broad**2, axis=1)))])
    pattern = np.eye(k)[scale] * rng.uniform(0.45, 0.8, (n_items, 1))
    if flaw == "cross":
        pattern += (pattern == 0) * rng.normal(0, 0.12, pattern.shape)
    others = {
        "minor": rng.normal(0, 0.16, (n_items, 20)) * 0.85 ** np.arange(20),
        "facets": 0.35 * np.eye(2 * k)[2 * scale + np.arange(n_items) % 2],
        "wording": 0.3 * (rng.random((n_items, 1)) < 0.4),
    }
    loadings = np.hstack([pattern @ root, others.get(flaw, np.zeros((n_items, 0)))])
    noise = np.sqrt(np.maximum(1 - np.sum(loadings**2, axis=1), 0.15)) * rng.normal(size=(n, n_items))
    traits = (rng.normal(size=(n, loadings.shape[1])) @ loadings.T + noise) * rng.choice([-1, 1, 1], n_items)
    traits += rng.uniform(-0.4, 0.4, n_items) + skew * rng.choice([-1, 1], n_items)
    return np.digitize(traits, LIKERT).astype(float)
