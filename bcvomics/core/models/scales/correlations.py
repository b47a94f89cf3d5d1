"""The correlations between items in any union of a few groups of people, from one pass over the answers."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import pinvh
from scipy.special import ndtri

from ...linalg.eigen import top_eigenpairs
from ...matrix import blocks
from ...matrix.blocks import Block
from ...runtime.limits import require_memory
from ...runtime.workers import Workers
from .answers import Answers

# A variance below this share of the sum of squares that it was taken from is rounding.
_RESOLUTION = 1e-11
_FEWEST_PAIRS = 10
_FILLING_ROUNDS = 10
_PSEUDO_COUNT, _RAREST = 0.5, 1e-9
# The sums of a block, those so far, and their total.
_COPIES = 3
WORKING_MATRICES = 12


class Correlations(NamedTuple):
    """Items x items.

    `pearson` is as measured, and `degrees` its degrees of freedom: zero for a pair that too few people answered.
    `latent` is what factors are fitted to: tetrachoric or biserial for two-valued items, and with no pair left out.
    """

    pearson: np.ndarray
    degrees: np.ndarray
    latent: np.ndarray
    std: np.ndarray
    n_unseen_pairs: int


@dataclass(frozen=True)
class Moments:
    """For each group of people, the cross products of the items, those with the design, and the counts of pairs.

    With gaps, `among_pairs` has the sum of each row's item over those who answered the column's too, and its squares.
    """

    answers: Answers
    group_of: np.ndarray
    products: np.ndarray
    with_design: np.ndarray
    pairs: np.ndarray
    among_pairs: np.ndarray

    @classmethod
    def of(cls, answers: Answers, group_of: np.ndarray, n_groups: int, workers: Workers) -> "Moments":
        """Make the pass."""
        n_items = answers.source.shape[1]
        n_tables = 4 * n_groups if answers.has_gaps else n_groups
        table_bytes = np.dtype(np.float64).itemsize * n_items**2
        spare = require_memory(
            (_COPIES * n_tables + WORKING_MATRICES) * table_bytes,
            f"Correlating {n_items:,} variables",
            'Choose fewer with mask_var. For the topics of a corpus use model="nmf".',
        )
        task = partial(_group_sums, answers, group_of, n_groups)
        sums = answers.source.reduce(task, workers.within(spare, 2 * n_tables * table_bytes), "Correlating")
        return cls(answers, group_of, *sums)

    def correlations(self, groups: np.ndarray) -> Correlations:
        """Among the people of these groups. The design is fitted to them alone, so that other groups share no noise."""
        design = self.answers.design[np.flatnonzero(np.isin(self.group_of, groups))]
        products, with_design, pairs = (
            sums[groups].sum(axis=0) for sums in (self.products, self.with_design, self.pairs)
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
        pearson, shares = covariance * scale * scale[:, None], self.answers.upper_shares
        if self.answers.has_gaps:
            pearson, lean = _pairwise(products, centred, pairs, self.among_pairs[groups].sum(axis=0), n_people)
            seen &= np.isfinite(pearson)
            if self.answers.is_binary.any():
                # A two-valued item's range is its standard deviation over the root of p (1 - p).
                per_unit = np.sqrt(shares * (1 - shares) / np.where(varies, self.answers.variance, np.inf))
                shares = np.where(seen, np.clip(shares[:, None] + lean * per_unit[:, None], _RAREST, 1 - _RAREST), 0.5)
        pearson = np.where(seen, np.clip(pearson, -1, 1), 0)
        degrees = np.where(seen, pairs * (1 - n_effects / max(n_people, 1)), 0)
        latent = _latent(pearson, self.answers.is_binary, shares, degrees)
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


def _group_sums(
    answers: Answers, group_of: np.ndarray, n_groups: int, start: int, block: Block
) -> tuple[np.ndarray, ...]:
    n_items = block.shape[1]
    products, with_design = np.zeros((n_groups, n_items, n_items)), np.zeros((n_groups, *answers.coefficients.shape))
    pairs = np.zeros(products.shape if answers.has_gaps else n_groups)
    among_pairs = np.zeros((n_groups, 2, n_items, n_items if answers.has_gaps else 0))
    for group in range(n_groups):
        members = np.flatnonzero(group_of[start : start + block.shape[0]] == group)
        # Without gaps the design can be removed from the sums, so a sparse block is multiplied as it is.
        for slab in blocks.slabs((len(members), n_items)) if answers.has_gaps else [slice(None)]:
            values, rows = block[members[slab]], start + members[slab]
            if answers.has_gaps:
                values, answered = answers.deviations(values, rows)
                pairs[group] += blocks.gram(answered.astype(np.float32))
                among_pairs[group] += np.stack((values.T, values.T**2)) @ answered.astype(np.float64)
            else:
                pairs[group] += len(rows)
            products[group] += blocks.gram(values)
            with_design[group] += blocks.dense(answers.design[rows].T @ values)
    return products, with_design, pairs, among_pairs


def _latent(pearson: np.ndarray, is_binary: np.ndarray, shares: np.ndarray, n_pairs: np.ndarray) -> np.ndarray:
    """Tetrachoric between two-valued items, biserial between one of those and another, and Pearson's for the rest."""
    if not is_binary.any():
        return pearson.copy()
    p = shares.reshape(len(shares), -1)
    # Cutting a normal trait at z shrinks its correlations by phi(z) / sqrt(p (1 - p)).
    shrunk = np.where(is_binary[:, None], np.exp(-(ndtri(p) ** 2) / 2) / np.sqrt(2 * np.pi * p * (1 - p)), 1.0)
    biserial = np.clip(pearson / shrunk / shrunk.T, -1, 1)
    return np.where(np.outer(is_binary, is_binary), tetrachoric(pearson, shares, n_pairs), biserial)


def tetrachoric(pearson: np.ndarray, shares: np.ndarray, n_pairs: np.ndarray) -> np.ndarray:
    """The correlations of the normal traits behind two-valued items, by Bonett and Price's (2005) approximation.

    Pearson's correlation is highest between items of like difficulty, and so finds "easy" and "hard" as themes.
    `shares` has each item's share of higher answers, or a row of them: among those who answered each other item.
    """
    p = np.broadcast_to(shares.reshape(len(shares), -1), pearson.shape)
    q, rarer = p.T, np.minimum(p, 1 - p)
    chance = np.array([p * q, (1 - p) * (1 - q), p * (1 - q), (1 - p) * q])
    excess = pearson * np.sqrt(chance[0] * chance[1])
    excess = np.clip(excess, -chance[:2].min(axis=0), chance[2:].min(axis=0))
    # Half a person in the rarest cell, and others in proportion, keeps the odds finite and leaves chance at chance.
    expected = n_pairs * rarer * rarer.T
    excess *= expected / (expected + _PSEUDO_COUNT)
    odds = np.prod(chance[:2] + excess, axis=0) / np.prod(chance[2:] - excess, axis=0)
    # Scoring an item the other way round must change only the sign, so the margins are those of the rarer answers.
    power = (1 - np.abs(rarer - rarer.T) / 5 - (0.5 - np.minimum(rarer, rarer.T)) ** 2) / 2
    return np.sign(excess) * np.cos(np.pi / (1 + np.maximum(odds, 1 / odds) ** power))


def _filled(correlations: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """Pairs that were never asked together get what one factor predicts, which favours no grouping."""
    for _ in range(_FILLING_ROUNDS if unseen.any() else 0):
        values, vectors = top_eigenpairs(correlations, 1)
        correlations = np.where(unseen, np.clip(values[0] * vectors @ vectors.T, -1, 1), correlations)
    return correlations
