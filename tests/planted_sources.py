"""Mixtures whose sources are known. Each function returns the matrix, the shares and the profiles."""

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist


def _unit_rows(values):
    return values / values.sum(axis=1, keepdims=True)


def programs(k, seed, n_cells=3000, n_genes=2000):
    """Cell types of unequal size, and for every four of them an activity that some cells of several types share."""
    rng = np.random.default_rng(seed)
    n_types = k - max(k // 5, 1)
    base = rng.lognormal(0, 1.5, n_genes)
    changes = (rng.random((k, n_genes)) < 0.06) * rng.normal(1.5, 0.6, (k, n_genes))
    changes[n_types:] *= 1.4
    profiles = _unit_rows(base * np.exp(changes))
    types = rng.choice(n_types, n_cells, p=rng.dirichlet(np.full(n_types, 5)))
    shares = np.eye(k)[types]
    for activity in range(n_types, k):
        active = np.isin(types, rng.choice(n_types, max(n_types // 2, 2), replace=False)) & (rng.random(n_cells) < 0.3)
        used = active * rng.uniform(0.1, 0.7, n_cells)
        shares *= 1 - used[:, None]
        shares[:, activity] = used
    means = rng.lognormal(7.3, 0.5, (n_cells, 1)) * shares @ profiles
    counts = rng.poisson(means * rng.gamma(5, 1 / 5, means.shape))
    return sparse.csr_matrix(counts.astype(np.float32)), shares, profiles


def tissues(k, seed, n_samples=40, n_genes=2000, counted=False):
    """Bulk samples, with three technical effects of 2% to 6% on every gene, and independent noise of 5% to 15%."""
    rng = np.random.default_rng(seed)
    specific = rng.random((k, n_genes)) < 0.25
    profiles = _unit_rows(rng.lognormal(0, 1.5, n_genes) * rng.lognormal(0, np.where(specific, 1.2, 0.2)))
    shares = rng.dirichlet(np.full(k, 0.8), n_samples)
    technical = rng.normal(size=(n_samples, 3)) * rng.uniform(0.02, 0.06, 3) @ rng.normal(size=(3, n_genes))
    noise = rng.normal(0, rng.uniform(0.05, 0.15), technical.shape)
    values = rng.lognormal(13, 0.4, (n_samples, 1)) * shares @ profiles * np.exp(technical + noise)
    return rng.poisson(values).astype(float) if counted else values, shares, profiles


def catalogue(k, seed, n_tumours=150):
    """Flat and peaked signatures, each active in some tumours. In 3% of them one is fifty times as strong."""
    rng = np.random.default_rng(seed)
    profiles = np.array([rng.dirichlet(np.full(96, each)) for each in rng.permutation(np.geomspace(0.08, 1.5, k))])
    active = rng.random((n_tumours, k)) < np.append(1, rng.uniform(0.25, 0.8, k - 1))
    exposures = active * rng.lognormal(rng.normal(6, 0.4, k), 0.9, (n_tumours, k))
    hypermutated = rng.choice(n_tumours, max(n_tumours // 30, 1), replace=False)
    exposures[hypermutated, rng.integers(k, size=len(hypermutated))] += 50 * np.median(exposures.sum(axis=1))
    means = exposures @ profiles
    return rng.poisson(means * rng.gamma(100, 1 / 100, means.shape)).astype(float), _unit_rows(exposures), profiles


def spectra(k, seed, n_samples=60, n_bands=400):
    """Overlapping peaks with a subtracted baseline, so that the noise leaves values below zero."""
    rng = np.random.default_rng(seed)
    centres, widths = rng.uniform(0.15, 0.85, (k, 4, 1)), rng.uniform(0.005, 0.04, (k, 4, 1))
    peaks = np.exp(-(((np.linspace(0, 1, n_bands) - centres) / widths) ** 2) / 2)
    profiles = _unit_rows(np.sum(rng.uniform(0.2, 1, (k, 4, 1)) * peaks, axis=1))
    shares = rng.dirichlet(np.full(k, 0.8), n_samples)
    values = rng.lognormal(0, 0.5, (n_samples, 1)) * shares @ profiles
    return values + rng.normal(0, 0.005 * values.max(), values.shape), shares, profiles


def matched_cosines(truth, found, centred=False):
    """Of each row of `truth` with its own row of `found`. Centred, they are correlations."""
    truth, found = (each - each.mean(axis=1, keepdims=True) if centred else each for each in (truth, found))
    table = 1 - cdist(truth, found, "cosine")
    return table[linear_sum_assignment(np.nan_to_num(table), maximize=True)]
