"""The correlations between items, from answers that may have gaps and covariates."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import pinvh
from scipy.sparse.linalg import spsolve

from ...linalg.eigen import top_eigenpairs
from ...matrix import blocks
from ...matrix.blocks import Block, as_csr
from ...matrix.source import Source
from ...prepare.survey import Surveyed
from ...runtime.limits import require_memory
from ...runtime.workers import Workers
from .polychoric import Ratings

# An effect that an item's gaps leave without any answer gets a coefficient of zero from this ridge.
_RIDGE = 1e-12
# A variance below this share of the sum of squares that it was taken from is rounding.
_RESOLUTION = 1e-11
_FEWEST_PAIRS = 10
_FILLING_ROUNDS = 10
# The sums of a block, those so far, and their total.
_COPIES = 3
WORKING_MATRICES = 12


@dataclass(frozen=True)
class Answers:
    """People x items, with the `design` to remove (people x effects) and its `coefficients` (effects x items).

    With `ratings`, the source has their scores in place of the answers.
    """

    source: Source
    design: sparse.csr_array
    coefficients: np.ndarray
    variance: np.ndarray
    varies: np.ndarray
    has_gaps: bool
    ratings: Ratings | None

    @classmethod
    def of(cls, data: Surveyed, workers: Workers, *, scored: bool = False) -> "Answers":
        """Fit each item to the design, on the people who answered it. Any ratings are first `scored`, if asked."""
        source, found = data.shifted(), data.found
        if ratings := Ratings.of(source, workers) if scored else None:
            source = source.changed(fill=ratings.scored)
        n_people, covariates = source.shape[0], source.transform.covariates
        design = sparse.csr_array(np.ones((n_people, 1))) if covariates is None else covariates
        sums, squares, products, gaps = source.reduce(partial(_totals, design), workers, "Taking the means")
        n_answers = np.maximum(n_people - found.missing, 1)
        mean, varies = sums / n_answers, ~found.constant
        coefficients = mean[None, :] if covariates is None else _coefficients(design, products, sparse.vstack(gaps))
        return cls(source, design, coefficients, squares / n_answers - mean**2, varies, data.has_missing, ratings)

    @property
    def measure(self) -> str:
        """The kind of correlations that these items get."""
        return "correlations" if self.ratings is None else self.ratings.measure(self.varies)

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


class Correlations(NamedTuple):
    """Items x items.

    `pearson` is as measured, and `degrees` its degrees of freedom: zero for a pair that too few people answered.
    `latent` is what factors are fitted to: polychoric if there are ratings, and with no pair left out.
    """

    pearson: np.ndarray
    degrees: np.ndarray
    latent: np.ndarray
    std: np.ndarray
    n_unseen_pairs: int


@dataclass(frozen=True)
class Moments:
    """For each part of the sample, the cross products of the items, those with the design, and the counts of pairs.

    With gaps, `among_pairs` has the sum of each row's item over those who answered the column's too, and its squares.
    """

    answers: Answers
    part_of: np.ndarray
    products: np.ndarray
    with_design: np.ndarray
    pairs: np.ndarray
    among_pairs: np.ndarray

    @classmethod
    def of(cls, answers: Answers, part_of: np.ndarray, n_parts: int, workers: Workers) -> "Moments":
        """Make the pass."""
        n_items = answers.source.shape[1]
        n_tables = 4 * n_parts if answers.has_gaps else n_parts
        table_bytes = np.dtype(np.float64).itemsize * n_items**2
        spare = require_memory(
            (_COPIES * n_tables + WORKING_MATRICES) * table_bytes,
            f"Correlating {n_items:,} variables",
            'Choose fewer with mask_var. For the topics of a corpus use model="nmf".',
        )
        task = partial(_part_sums, answers, part_of, n_parts)
        sums = answers.source.reduce(task, workers.within(spare, 2 * n_tables * table_bytes), "Correlating")
        return cls(answers, part_of, *sums)

    def correlations(self, parts: np.ndarray) -> Correlations:
        """Among the people of these parts. The design is fitted to them alone, so that other parts share no noise."""
        design = self.answers.design[np.flatnonzero(np.isin(self.part_of, parts))]
        products, with_design, pairs = (
            sums[parts].sum(axis=0) for sums in (self.products, self.with_design, self.pairs)
        )
        gram, n_people = blocks.dense(design.T @ design), design.shape[0]
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))[:, None]
        inverse, n_effects = pinvh(gram / lengths / lengths.T, rtol=_RESOLUTION, return_rank=True)
        with_design = with_design / lengths
        centred = products - with_design.T @ inverse @ with_design
        pairs = np.broadcast_to(pairs, centred.shape)
        covariance = centred / np.maximum(pairs, 1)
        varies = self.answers.varies & (centred.diagonal() > _RESOLUTION * products.diagonal())
        varies &= covariance.diagonal() > _RESOLUTION * self.answers.variance
        std = np.sqrt(np.where(varies, covariance.diagonal(), 0))
        scale = 1 / np.where(varies, std, np.inf)
        usable = np.outer(varies, varies)
        seen = usable & (pairs >= min(_FEWEST_PAIRS, n_people / 4))
        pearson, lean, ratings = covariance * scale * scale[:, None], None, self.answers.ratings
        if self.answers.has_gaps:
            pearson, lean = _pairwise(products, centred, pairs, self.among_pairs[parts].sum(axis=0), n_people)
            seen &= np.isfinite(pearson)
        pearson = np.where(seen, np.clip(pearson, -1, 1), 0)
        degrees = np.where(seen, pairs * (1 - n_effects / max(n_people, 1)), 0)
        latent = pearson.copy() if ratings is None else ratings.latent(pearson, degrees, lean)
        np.fill_diagonal(latent, varies)
        unseen = usable & ~seen & ~np.eye(len(std), dtype=bool)
        return Correlations(pearson, degrees, _filled(latent, unseen), std, int(unseen.sum()) // 2)


def _pairwise(
    products: np.ndarray, centred: np.ndarray, pairs: np.ndarray, among_pairs: np.ndarray, n_people: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's correlation about its own means, NaN if an item is constant there; and the row item's mean there.

    Under skip logic those who answered both are not like all who answered one.
    """
    sums, squares = among_pairs
    # Both the design and the pairs' means hold the constant, which must be taken out only once.
    of_covariates = products - centred - np.outer(sums.diagonal(), sums.diagonal()) / max(n_people, 1)
    means, reach = sums / np.maximum(pairs, 1), pairs / np.maximum(pairs.diagonal(), 1)[:, None]
    spread = squares - sums * means - of_covariates.diagonal()[:, None] * reach
    spread = np.where(spread > _RESOLUTION * squares, spread, np.nan)
    return (products - of_covariates - sums * means.T) / np.sqrt(spread * spread.T), means


def among_all(answers: Answers, workers: Workers) -> Correlations:
    """The correlations among all of the people."""
    return Moments.of(answers, np.zeros(answers.source.shape[0], np.int64), 1, workers).correlations(np.arange(1))


def _part_sums(answers: Answers, part_of: np.ndarray, n_parts: int, start: int, block: Block) -> tuple[np.ndarray, ...]:
    n_items = block.shape[1]
    products, with_design = np.zeros((n_parts, n_items, n_items)), np.zeros((n_parts, *answers.coefficients.shape))
    pairs = np.zeros(products.shape if answers.has_gaps else n_parts)
    among_pairs = np.zeros((n_parts, 2, n_items, n_items if answers.has_gaps else 0))
    for part in range(n_parts):
        members = np.flatnonzero(part_of[start : start + block.shape[0]] == part)
        # Without gaps the design can be removed from the sums, so a sparse block is multiplied as it is.
        for slab in blocks.slabs((len(members), n_items)) if answers.has_gaps else [slice(None)]:
            values, rows = block[members[slab]], start + members[slab]
            if answers.has_gaps:
                values, answered = answers.deviations(values, rows)
                pairs[part] += blocks.gram(answered.astype(np.float32))
                among_pairs[part] += np.stack((values.T, values.T**2)) @ answered.astype(np.float64)
            else:
                pairs[part] += len(rows)
            products[part] += blocks.gram(values)
            with_design[part] += blocks.dense(answers.design[rows].T @ values)
    return products, with_design, pairs, among_pairs


def _filled(correlations: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """Pairs that were never asked together get what one factor predicts, which favours no grouping."""
    for _ in range(_FILLING_ROUNDS if unseen.any() else 0):
        values, vectors = top_eigenpairs(correlations, 1)
        correlations = np.where(unseen, np.clip(values[0] * vectors @ vectors.T, -1, 1), correlations)
    return correlations
