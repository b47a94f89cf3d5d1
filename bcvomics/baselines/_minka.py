"""Minka's (2000) Laplace approximation to the evidence for probabilistic PCA."""

import numpy as np
from scipy.special import gammaln

from ._scree import Choice, Scree, leading

_SMALLEST_GAP = 1e-12


def log_evidence(variances: np.ndarray, n_obs: int, top: int) -> np.ndarray:
    """The log evidence at ranks 0 to `top`, for positive variances of which the first `top + 1` are distinct.

    The Hessian's determinant has a factor for each pair of components. Rank k reuses the pairs of rank k - 1, so
    all ranks take O(d^2) operations where the formula as written takes O(d^3).
    """
    d, ranks = len(variances), np.arange(top + 1)
    noise = np.cumsum(variances[::-1])[::-1][ranks] / (d - ranks)
    log_hessian, settled = np.zeros(top + 1), 0.0
    for k in ranks[1:]:
        kept, newest = variances[:k], variances[k - 1]
        settled += np.log(newest - variances[k:]).sum() + np.log(1 / newest - 1 / kept[:-1]).sum()
        log_hessian[k] = settled + (d - k) * np.log(1 / noise[k] - 1 / kept).sum()

    halves = (d - ranks[:-1]) / 2
    log_prior = np.append(0, np.cumsum(gammaln(halves) - halves * np.log(np.pi) - np.log(2)))
    log_determinant = np.append(0, np.cumsum(np.log(variances[:top]))) + (d - ranks) * np.log(noise)
    n_parameters = d * ranks - ranks * (ranks - 1) / 2
    return log_prior - (n_obs * log_determinant + log_hessian + n_parameters * np.log(n_obs / (2 * np.pi))) / 2


def minka(scree: Scree) -> Choice:
    """The choice of scikit-learn's `PCA(n_components="mle")`, which starts at rank 1."""
    m, n = scree.shape
    if m - scree.centred < n:
        return Choice(None, f"Needs more observations than variables, and the matrix is {m:,} x {n:,}.")
    if scree.noiseless:
        return scree.exact()
    if scree.n_nonzero < n:
        return Choice(
            None,
            f"The {n:,} variables span only {scree.n_nonzero:,} dimensions, where the evidence is infinite. Drop the "
            "variables that are copies or combinations of others.",
        )
    variances = (scree.values / scree.values[0]) ** 2
    top = leading(-np.diff(variances) > _SMALLEST_GAP * variances[:-1])
    evidence = log_evidence(variances, m, top)
    if top == 0 or (np.argmax(evidence) == top and top < n - 1):
        return Choice(None, f"Singular values {top + 1} and {top + 2} are equal, where the approximation is undefined.")
    rank = 1 + int(np.argmax(evidence[1:]))
    if evidence[0] > evidence[rank]:
        return scree.capped(rank, "Rank 0 has more evidence, but scikit-learn's rule starts at 1.")
    return scree.capped(rank, "" if scree.centred else "From the uncentred spectrum; scikit-learn always centres.")
