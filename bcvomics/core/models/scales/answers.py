"""Answers as deviations from what the covariates, or else the means, lead one to expect."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ...matrix import blocks
from ...matrix.blocks import Block, as_csr
from ...matrix.source import Source
from ...prepare.survey import Surveyed
from ...runtime.workers import Workers

# An effect that an item's gaps leave without any answer gets a coefficient of zero from this ridge.
_RIDGE = 1e-12
_BINARY_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Answers:
    """People x items, with the `design` to remove (people x effects) and its `coefficients` (effects x items).

    `upper_shares` has, for each item that `is_binary`, the share of its answers at the higher of its two values.
    """

    source: Source
    design: sparse.csr_array
    coefficients: np.ndarray
    variance: np.ndarray
    varies: np.ndarray
    has_gaps: bool
    is_binary: np.ndarray
    upper_shares: np.ndarray

    @classmethod
    def of(cls, data: Surveyed, workers: Workers) -> "Answers":
        """Fit each item to the design, on the people who answered it."""
        source, found = data.shifted(), data.found
        n_people, covariates = source.shape[0], source.transform.covariates
        design = sparse.csr_array(np.ones((n_people, 1))) if covariates is None else covariates
        sums, squares, products, gaps = source.reduce(partial(_totals, design), workers, "Taking the means")
        n_answers = np.maximum(n_people - found.missing, 1)
        mean, varies = sums / n_answers, ~found.constant
        coefficients = mean[None, :] if covariates is None else _coefficients(design, products, sparse.vstack(gaps))
        variance = squares / n_answers - mean**2
        if source.transform.shift is not None:
            mean = mean + source.transform.shift
        low, span = found.low[varies], (found.high - found.low)[varies]
        shares = np.full(len(mean), 0.5)
        shares[varies] = (mean[varies] - low) / span
        # Only an item with nothing between its two ends has this much variance.
        binary = varies.copy()
        binary[varies] = np.isclose(variance[varies] / span**2, (shares * (1 - shares))[varies], rtol=_BINARY_TOLERANCE)
        return cls(
            source, design, coefficients, variance, varies, data.has_missing, binary, np.where(binary, shares, 0.5)
        )

    @property
    def measure(self) -> str:
        """The kind of correlations that these items get."""
        if not self.is_binary.any():
            return "correlations"
        return (
            "tetrachoric correlations"
            if self.is_binary[self.varies].all()
            else "tetrachoric, biserial and Pearson correlations"
        )

    def inflation(self, workers: Workers) -> np.ndarray | float:
        """How many times the variance of each correlation exceeds that among as many independent rows.

        With groups of size s, and intraclass correlations r, that is 1 + (s - 1) r_i r_j (Kish 1965).
        """
        if (groups := self.source.groups) is None:
            return 1.0
        members, sizes = sparse.csr_array((np.ones(len(groups)), (np.arange(len(groups)), groups))), np.bincount(groups)
        sums, counts, squares = self.source.reduce(partial(_by_group, self, members), workers, "Comparing the groups")
        # The mean product of two answers from one group, over the mean square.
        alike = (np.sum(sums**2, axis=0) - squares) / np.maximum(np.sum(counts * (counts - 1), axis=0), 1)
        intraclass = np.clip(alike * counts.sum(axis=0) / np.where(squares > 0, squares, np.inf), 0, 1)
        return 1 + (sizes @ sizes / len(groups) - 1) * np.outer(intraclass, intraclass)

    def deviations(self, block: Block, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A few rows less the fit, with zero in the gaps, and which cells were answered."""
        residuals = blocks.dense(block) - self.design[rows] @ self.coefficients
        answered = ~np.isnan(residuals)
        return np.where(answered, residuals, 0.0), answered


def _by_group(answers: Answers, members: sparse.csr_array, start: int, block: Block) -> tuple[np.ndarray, ...]:
    rows = np.arange(start, start + block.shape[0])
    deviations, answered = answers.deviations(block, rows)
    return members[rows].T @ deviations, members[rows].T @ answered.astype(float), np.sum(deviations**2, axis=0)


def _totals(design: sparse.csr_array, start: int, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray, list]:
    block = as_csr(block)
    gaps = blocks.with_values(block, np.isnan(block.data)).copy()
    gaps.eliminate_zeros()
    filled = blocks.with_values(block, np.nan_to_num(block.data))
    products = blocks.dense(design[start : start + block.shape[0]].T @ filled)
    return filled.sum(axis=0), blocks.squared(filled).sum(axis=0), products, [gaps]


def _coefficients(design: sparse.csr_array, products: np.ndarray, gaps: sparse.sparray) -> np.ndarray:
    """Solve the normal equations, from which an item with gaps takes the rows that it lacks."""
    gram, gaps = design.T @ design, gaps.tocsc()
    gram = sparse.csc_array(gram + sparse.diags_array(_RIDGE * gram.diagonal()))
    coefficients = spsolve(gram, products).reshape(products.shape)
    for item in np.flatnonzero(np.diff(gaps.indptr)):
        lacking = design[gaps.indices[gaps.indptr[item] : gaps.indptr[item + 1]]]
        coefficients[:, item] = spsolve(gram - lacking.T @ lacking, products[:, item])
    return coefficients
